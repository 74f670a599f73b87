"""The interface behind which a library's habits are kept."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from awa_torch._directions import Mode

LogRecords = dict[int, dict[str, Any]]  # by their number in the file; numbers in them are still text


class Score(NamedTuple):
    value: float
    mode: Mode | None


@dataclass
class Record:
    """What a checkpoint says of itself and of its run.

    Attributes:
        counters: Any of 'global_step', 'step' and 'epoch'. Where the run's log counts otherwise, also the
            'logged_step' or 'logged_epoch' under which it has this checkpoint.
        scores: Its own, by the metrics that the run ranked its checkpoints by.
        monitors: Those metrics, with the way that was better.
        best: The names of the run's best checkpoints so far.
        facts: Two checkpoints of one run agree on every key that both have.
        started: When its training loop started from nothing. Running that loop again changes it.
        kept: For each saver that wrote it, the names of the checkpoints that this saver then kept.
        log: The run's log, relative to the folder that the checkpoint is in.
        main_key: The set of weights that the library loads, if that is not the one under the usual key.
        made_by: For an average, who made it.
    """

    counters: dict[str, int] = field(default_factory=dict)
    scores: dict[str, Score] = field(default_factory=dict)
    monitors: dict[str, Mode | None] = field(default_factory=dict)
    best: list[str] = field(default_factory=list)
    facts: dict[Hashable, object] = field(default_factory=dict)
    started: int | None = None
    kept: dict[str, frozenset[str]] = field(default_factory=dict)
    log: str | None = None
    main_key: str | None = None
    made_by: str | None = None

    def __or__(self, other: "Record") -> "Record":
        """Both together. Where they differ, `other` counts."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        merged: list[Any] = [own | new if isinstance(own, dict) else new or own for own, new in pairs]
        return Record(*merged)


class Library:
    """Each method is asked of every library, so one that overrides it must recognise its own files.

    Attributes:
        series: Names of unlike forms that are all checkpoints of one run.
    """

    series: re.Pattern[str] | None = None

    def read_file(self, content: Any, path: Path, record: Record) -> None:
        """Add to `record` what the file's `content` says. Objects in it are `Sealed`."""

    def read_folder(self, folder: Path, record: Record) -> None:
        """Add to `record` what a checkpoint that is a folder says, apart from its files of weights."""

    def checkpoints_in(self, run: Path) -> list[Path]:
        """The checkpoints of a run's folder that may look like a model itself."""
        return []

    def checkpoint_folder(self, run: Path) -> Path | None:
        """The folder within a run's that has its checkpoints."""
        return None

    def logs(self, checkpoint: Path) -> list[Path]:
        """Where the log of a checkpoint's run may be."""
        return []

    def mend_log(self, records: LogRecords) -> LogRecords:
        """A JSON log, without what would be misread in it."""
        return records


OWN_RESULT = "a result of awa-torch"
OTHER_AVERAGE = "another tool's average"


def finite_number(value: Any) -> float | None:
    if isinstance(value, Tensor) and value.numel() == 1 and not (value.is_meta or value.is_complex()):
        value = value.item()
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def file_name(path: object) -> str:
    """Of a path that may have been written on another system."""
    return re.split(r"[/\\]", str(path))[-1]


def run_of(checkpoint: Path) -> Path:
    folder = checkpoint.absolute().parent
    return folder.parent if folder.name == "checkpoints" else folder
