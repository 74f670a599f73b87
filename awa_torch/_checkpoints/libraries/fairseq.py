"""fairseq: files by epoch, by update and by score, beside checkpoint_best.pt and checkpoint_last.pt."""

import re
from collections import OrderedDict
from pathlib import Path
from typing import Any

from awa_torch._checkpoints.libraries.base import OTHER_AVERAGE, Library, Record, Score, finite_number
from awa_torch._storage.files.contents import at, children
from awa_torch._storage.files.counters import whole_number

_NAMES = re.compile(r"checkpoint(\d+|_\d+_\d+|\.best_.+_[-\d.]+|_best|_last)\.pt")


class Fairseq(Library):
    series = _NAMES

    def read_file(self, content: Any, path: Path, record: Record) -> None:
        history = children(at(content, ("optimizer_history",)))
        if (updates := whole_number(at(history, (len(history) - 1, "num_updates")))) is None:
            return
        record.counters["global_step"] = updates
        settings = children(at(content, ("cfg", "checkpoint")) or at(content, ("args",)))
        if (score := finite_number(at(content, ("extra_state", "val_loss")))) is not None:
            is_maximised = settings.get("maximize_best_checkpoint_metric")
            name = str(settings.get("best_checkpoint_metric", "loss"))
            record.scores[name] = Score(
                score, None if is_maximised is None else "max" if is_maximised else "min"
            )
        # Its average_checkpoints.py keeps the rest of one input, and puts the mean in a dict of its own making.
        weights = at(content, ("model",))
        if (
            isinstance(weights, OrderedDict)
            and not hasattr(weights, "_metadata")
            and not _NAMES.fullmatch(path.name)
        ):
            record.made_by = OTHER_AVERAGE
