"""Tell several runs from one, and find the checkpoint that stands for each."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.layout import is_model, listing
from awa_torch._checkpoints.files.names import HOLDS_CHECKPOINTS, is_checkpoints_folder
from awa_torch._checkpoints.files.own_files import holds_snapshots, is_run
from awa_torch._checkpoints.finding.folders import NO_WEIGHTS, averages_among, expand, why_no_checkpoint
from awa_torch._checkpoints.finding.runs import are_several_runs, homes_of
from awa_torch._checkpoints.finding.selection import Request, select_checkpoints
from awa_torch._report.result import ROWS, Result
from awa_torch._storage import address, is_staged, runs_under

_OUR_FOLDERS = re.compile(r"(^|/)(_?awa/)?run-\d{8}-\d{6}-[0-9a-f]{8}$")


@dataclass
class Sweep:
    """By the names that their user knows them under.

    Attributes:
        members: For each run, one of its checkpoints, or the folder of a finished run of ours.
        left_out: The reason for each other.
    """

    members: dict[str, Path] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)


def is_ours(path: Path) -> bool:
    return is_staged(path) or is_run(path)


def _is_one_run(folder: Path) -> bool:
    """Or one checkpoint."""
    if is_model(folder) or is_checkpoints_folder(folder) or is_run(folder):
        return True
    saved = _saved_in(folder)
    return any(
        path.is_file() or is_checkpoints_folder(path) or HOLDS_CHECKPOINTS.fullmatch(path.name)
        for path in saved
    )


def _is_empty_of_weights(path: Path) -> bool:
    with suppress(ValueError):  # whoever opens it says what is wrong
        if (reason := why_no_checkpoint(path)) == NO_WEIGHTS and path.is_dir():  # but it may hold checkpoints
            return all(map(_is_empty_of_weights, filter(is_checkpoints_folder, path.rglob("*"))))
        return reason is not None
    return False


def _saved_in(folder: Path) -> list[Path]:
    saved = [path for path in listing(folder) if not _is_empty_of_weights(path)]
    averages = averages_among(saved)
    return [path for path in saved if path not in averages]


def runs_in(folder: Path) -> list[Path]:
    """The folder of each run at any depth. Runs of ours stand for their trials, as they hold the results."""
    if is_staged(folder) or (holds_snapshots(folder) and not is_run(folder)):
        return runs_under(folder)
    if is_run(folder) or not folder.is_dir() or _is_one_run(folder):
        return [folder]
    return runs_under(folder) or [run for path in _saved_in(folder) for run in runs_in(path)]


def _standing_for(run: Path) -> Path:
    """Its best checkpoint, by its record or its log, or else its newest."""
    if not run.is_dir() or (is_model(run) and not any(run.glob("checkpoint-*"))):
        return run
    if is_checkpoints_folder(run) and expand(run, alone=False).checkpoints == [run]:
        return run
    selection = select_checkpoints(request := Request([run], searches=True))
    if len(selection.rivals) == 1:
        return next(iter(selection.rivals)).path
    if len(selection.checkpoints) > 1:
        with suppress(ValueError):
            selection = select_checkpoints(replace(request, searches=False, best=1, needs_scores=True))
    return selection.checkpoints[-1].path


def _names(paths: Sequence[Path], recorded: Mapping[Path, str]) -> list[str]:
    """The shortest kind of name that tells all of them apart."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    shared = os.path.commonpath([path.parent for path in whole]) if whole else ""
    relative = [path.relative_to(shared).as_posix() for path in whole]
    kinds = (
        [_OUR_FOLDERS.sub("", text) for text in relative],
        [recorded.get(path, "") for path in paths],
        [
            f"{recorded[path]} ({text})" if path in recorded else text
            for path, text in zip(paths, relative, strict=True)
        ],
    )
    names = next((names for names in kinds if all(names) and len(set(names)) == len(paths)), relative)
    return [f"./{name}" if name in ROWS else name for name in names]


def sweep_of(runs: Sequence[Path]) -> Sweep:
    runs = list({path.resolve(): path for path in runs}.values())
    members, reasons, recorded = {}, {}, {}
    for run in runs:
        try:
            if is_ours(run) and (name := Result._without_checkpoint(run).details.get("name")):
                recorded[run] = str(name)
            members[run] = run if is_ours(run) else _standing_for(run)
        except FileNotFoundError:
            reasons[run] = "it has no result, so it is still training, or was stopped before its end"
        except (OSError, ValueError, KeyError, TypeError) as error:
            reasons[run] = str(error).rstrip(".")
    names = dict(zip(runs, _names(runs, recorded), strict=True))
    return Sweep(
        {names[run]: path for run, path in members.items()}, {names[run]: why for run, why in reasons.items()}
    )


def _opened(paths: Sequence[Path], key: str | None) -> list[Checkpoint]:
    opened = []
    for path in paths:
        with suppress(ValueError):
            opened += [Checkpoint(inner, key) for inner in expand(path, alone=False).checkpoints]
    return opened


def find_sweep(request: Request) -> Sweep | None:
    """None if the paths are of one run."""
    paths = list(request.paths)
    if request.as_typed or not paths:
        return None
    if len(paths) > 1:
        is_several = request.soup or any(map(is_ours, paths))
        if is_several or (len(homes_of(paths)) > 1 and are_several_runs(_opened(paths, request.key), paths)):
            return sweep_of(paths)
        return None
    runs = runs_in(paths[0])
    if request.soup and runs == paths and paths[0].is_dir() and not is_ours(paths[0]):
        runs = _saved_in(paths[0])
    return sweep_of(runs) if len(runs) > 1 or (runs and request.soup) else None


def with_result_files(sweep: Sweep) -> Sweep:
    """Each run of ours is replaced by the checkpoint of its result."""
    found = Sweep({}, dict(sweep.left_out))
    for name, path in sweep.members.items():
        checkpoint = Result.read(address(path)).checkpoint_path if is_ours(path) else path
        if checkpoint is None:
            found.left_out[name] = "its result has no checkpoint"
        else:
            found.members[name] = checkpoint
    return found
