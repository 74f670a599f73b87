"""Tell a run's folder from a checkpoint's, and list the checkpoints in it."""

import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from awa_torch._checkpoints.files.distributed import INDEX
from awa_torch._checkpoints.files.layout import (
    MAIN_NAMES,
    SHARD,
    TRAINING_STATE,
    is_index,
    layout_of,
    listing,
    may_hold_weights,
    part_name,
)
from awa_torch._checkpoints.files.names import SNAPSHOT
from awa_torch._checkpoints.files.own_files import holds_snapshots, is_result
from awa_torch._checkpoints.libraries import LIBRARIES
from awa_torch._checkpoints.libraries.base import OTHER_AVERAGE, OWN_RESULT
from awa_torch._directions import hints_at_a_direction, words

ALIAS = re.compile(r"last|latest|final|best", re.IGNORECASE)
BEST = re.compile(r"(?<![a-z])best|Best|BEST")
_AVERAGE = re.compile(r"(?<![a-z])(?:ave|avg|averaged?|swa|soup)(?![a-z])(.*)", re.IGNORECASE)
_PIECE = re.compile(r"(rank|shard|part|consolidated)[-_.]?\d", re.IGNORECASE)
_MARKS = (INDEX, "model_index.json", "modules.json")


def _is_model(folder: Path) -> bool:
    """Whether the folder bears the marks that some library leaves on one model."""
    files = [path for path in listing(folder) if path.is_file()]
    weights = [path for path in files if path.suffix in (".safetensors", ".bin") or is_index(path)]
    has_main = any(part_name(path).split(".")[0] in MAIN_NAMES for path in weights)
    return has_main or any(path.name in _MARKS for path in files)


def _saved_things(folder: Path) -> list[Path]:
    return [
        path
        for path in listing(folder)
        if not path.name.startswith((".", "tmp"))
        and not TRAINING_STATE.match(path.name)
        and not holds_snapshots(path)
        and (path.exists() or not ALIAS.search(path.name))  # a link to a checkpoint that was deleted
        and (bool(layout_of(path).weights) if path.is_dir() else may_hold_weights(path))
    ]


def _is_own_result(path: Path) -> bool:
    weights = layout_of(path).weights if path.is_dir() else []
    return any(map(is_result, [path, *(file / INDEX if file.is_dir() else file for file in weights)]))


def _library_series(name: str) -> re.Pattern[str] | None:
    return next((lib.series for lib in LIBRARIES if lib.series and lib.series.fullmatch(name)), None)


def _is_called_an_average(name: str) -> bool:
    """
    >>> [_is_called_an_average(name) for name in ("valid.acc.ave_10best.pth", "epoch3-avg_val_loss0.2.pt")]
    [True, False]
    """
    found = _AVERAGE.search(name)
    if not found or "=" in name or _library_series(name):
        return False
    is_of_a_metric = re.match(r"\W?_?\d+\.\d", found[1]) or hints_at_a_direction(
        "_".join(words(found[1])[:2])
    )
    return not is_of_a_metric


def averages_among(paths: Collection[Path]) -> dict[Path, str]:
    """Those that no training wrote, with what each is. Names tell only beside a series that is not so named."""
    called = [path for path in paths if _is_called_an_average(path.name)]
    numbered = [path for path in paths if path not in called and re.search(r"\d", path.name)]
    others = dict.fromkeys(called if len(numbered) > 1 else (), OTHER_AVERAGE)
    return others | dict.fromkeys(filter(_is_own_result, paths), OWN_RESULT)


def form_of(name: str) -> str:
    return re.sub(r"\d+(\.\d+)?", "*", name)


def _series(things: list[Path], any_name: bool) -> dict[str, list[Path]]:
    """Things that differ in their numbers, by pattern. Names such as model_1 may as well number parts."""
    groups = defaultdict(list)
    for thing in things:
        if re.search(r"\d", thing.name) and not SHARD.search(thing.name) and not _PIECE.search(thing.name):
            groups[_library_series(thing.name) or form_of(thing.name)].append(thing)
    series = {
        form_of(found[0].name): found
        for found in groups.values()
        if any(SNAPSHOT.search(thing.name) for thing in found) or (any_name and len(found) > 1)
    }
    # A run's best files may be numbered too.
    plain = {form: found for form, found in series.items() if not all(BEST.search(t.name) for t in found)}
    return plain or series


def expand(path: Path, alone: bool) -> list[Path]:
    """The checkpoints that a path stands for: those in it if it is a run's folder, and otherwise itself.

    Averages are among them, but have no say in what kind of folder it is.
    A folder of files with unlike names is one checkpoint in parts, unless it is all that was given (`alone`).
    """
    if not path.is_dir():
        return [path]
    if holds_snapshots(path):
        raise ValueError(
            f"{path}: holds the snapshots of awa-torch, which are no whole checkpoints. "
            "Average them with finish(run_dir=...), or name the folder of training's checkpoints."
        )
    for library in LIBRARIES:
        if inner := library.checkpoints_in(path):
            return inner
    # An output called model.safetensors does not make one model of a run's folder.
    has_output = any(map(is_result, path.glob("*model.*"))) and any(
        SNAPSHOT.match(inner.name) for inner in listing(path)
    )
    if _is_model(path) and not has_output:
        return [path]
    for library in LIBRARIES:
        if folder := library.checkpoint_folder(path):
            return expand(folder, alone)
    saved = _saved_things(path)
    averages = averages_among(saved)
    things = [thing for thing in saved if thing not in averages] or saved
    if things and all(thing.suffix == ".ckpt" for thing in things) and not (path / "optimizer.ckpt").exists():
        return saved
    runs = _series(things, any_name=alone and not SNAPSHOT.match(path.absolute().name))
    if len(runs) > 1:
        forms = " and ".join(runs)
        raise ValueError(
            f"{path}: holds several series of checkpoints ({forms}). Name the ones that you want."
        )
    if runs:
        (numbered,) = runs.values()
        return [t for t in saved if t in numbered or ALIAS.search(t.name) or t not in things]
    if alone and len(saved) > 1:
        raise ValueError(
            f"{path}: {saved[0].name} and {saved[1].name} may be two checkpoints or parts of one. "
            "Name the checkpoints themselves."
        )
    return [path]
