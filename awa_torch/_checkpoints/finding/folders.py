"""Tell a run's folder from a checkpoint's, and account for everything in it."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from awa_torch._checkpoints.files.distributed import INDEX
from awa_torch._checkpoints.files.layout import (
    TRAINING_STATE,
    is_model,
    layout_of,
    listing,
    may_hold_weights,
)
from awa_torch._checkpoints.files.names import ALIAS, SNAPSHOT
from awa_torch._checkpoints.files.own_files import holds_snapshots, is_result
from awa_torch._checkpoints.finding.series import (
    is_named_after,
    library_series,
    series_by_name,
    several_series,
)
from awa_torch._checkpoints.libraries import LIBRARIES
from awa_torch._checkpoints.libraries.base import OTHER_AVERAGE, OWN_RESULT
from awa_torch._directions import hints_at_a_direction, words

NO_WEIGHTS = "no weights of a model"
_AVERAGE = re.compile(r"(?<![a-z])(?:ave|avg|averaged?|swa|soup)(?![a-z])(.*)", re.IGNORECASE)
_EMA = re.compile(r"(?<![a-z])ema(?![a-z])", re.IGNORECASE)
_COUNTED = re.compile(r"(?<!-of)-\d{4,}\.\w+$")  # no shard, and too long a number for a part
_TEMPORARY = re.compile(r"(\.|tmp).*|.*(\.(tmp|temp|part|partial|bak|old)|~)")


@dataclass
class Found:
    """What a path stands for.

    Attributes:
        uncounted: Those of the `checkpoints` that belong to the run only if they record their place in it.
        left_out: All else in a run's folder, with the reason.
    """

    checkpoints: list[Path]
    uncounted: set[Path] = field(default_factory=set)
    left_out: dict[Path, str] = field(default_factory=dict)


def why_no_checkpoint(path: Path) -> str | None:
    if _TEMPORARY.fullmatch(path.name):
        return "hidden or temporary"
    if holds_snapshots(path):
        return "the snapshots of awa-torch"
    if not path.exists():
        return "a link to nothing" if ALIAS.search(path.name) or not may_hold_weights(path) else None
    if TRAINING_STATE.match(path.name):
        return NO_WEIGHTS
    return None if (layout_of(path).weights if path.is_dir() else may_hold_weights(path)) else NO_WEIGHTS


def _is_own_result(path: Path) -> bool:
    weights = layout_of(path).weights if path.is_dir() else []
    return any(map(is_result, [path, *(file / INDEX if file.is_dir() else file for file in weights)]))


def _is_called_an_average(name: str) -> bool:
    """
    >>> [_is_called_an_average(name) for name in ("valid.acc.ave_10best.pth", "epoch3-avg_val_loss0.2.pt")]
    [True, False]
    """
    found = _AVERAGE.search(name)
    if not found or "=" in name or library_series(name):
        return False
    is_of_a_metric = re.match(r"\W?_?\d+\.\d", found[1]) or hints_at_a_direction(
        "_".join(words(found[1])[:2])
    )
    return not is_of_a_metric


def averages_among(paths: Collection[Path]) -> dict[Path, str]:
    """Those that no training wrote, with what each is. Names tell only beside a series that is not so named."""
    called = {path for path in paths if _is_called_an_average(path.name)}
    numbered = {path for path in paths if path not in called and re.search(r"\d", path.name)}
    if not any(_EMA.search(path.name) for path in numbered):
        called |= {path for path in paths if _EMA.search(path.name)}
    others = {path: OTHER_AVERAGE for path in paths if path in called and len(numbered) > 1}
    return others | dict.fromkeys(filter(_is_own_result, paths), OWN_RESULT)


def _accounting_for(folder: Path, found: Found, reasons: dict[Path, str | None]) -> Found:
    taken = {place for path in found.checkpoints for place in (path, *path.parents)}
    for path in listing(folder):
        if path not in taken:
            reason = reasons[path] if path in reasons else why_no_checkpoint(path)
            found.left_out[path] = reason or "not of the run's series; name it to include it"
    return found


def _in_run(folder: Path, reasons: dict[Path, str | None], alone: bool) -> Found | None:
    saved = [path for path, reason in reasons.items() if reason is None]
    averages = averages_among(saved)
    things = [thing for thing in saved if thing not in averages] or saved
    # Each ModelCheckpoint of one Lightning run has names of its own, so only the files can tell.
    if things and all(t.suffix == ".ckpt" for t in things) and not (folder / "optimizer.ckpt").exists():
        plain = {t for t in things if not (re.search(r"\d", t.name) or ALIAS.search(t.name))}
        return Found(saved, plain if len(plain) < len(things) - 1 else set())
    runs = series_by_name(things, any_name=alone and not SNAPSHOT.match(folder.absolute().name))
    if len(runs) > 1:
        raise several_series(runs)
    if runs:
        sure = {*runs[0], *averages, *(thing for thing in things if ALIAS.search(thing.name))}
        uncounted = {t for t in things if t not in sure and is_named_after(t.name, runs[0][0].name)}
        return Found([thing for thing in saved if thing in sure or thing in uncounted], uncounted)
    if alone and len(things) > 1 and len({ALIAS.sub("", thing.name) for thing in things}) == 1:
        return Found(saved)  # such as best.pt and last.pt
    if alone and len(saved) > 1:
        raise ValueError(
            f"{folder}: {saved[0].name} and {saved[1].name} may be two checkpoints or parts of one. "
            "Name the checkpoints themselves."
        )
    return None


def expand(path: Path, alone: bool) -> Found:
    """The checkpoints that a path stands for: those in it if it is a run's folder, and otherwise itself.

    Averages are among them, but have no say in what kind of folder it is.
    A folder of files with unlike names is one checkpoint in parts, unless it is all that was given (`alone`).
    """
    if not path.is_dir():
        return Found([path])
    if holds_snapshots(path):
        raise ValueError(
            f"{path}: holds the snapshots of awa-torch, which are no whole checkpoints. "
            "Name one run alone to export an average of it, or name the folder of training's checkpoints."
        )
    for library in LIBRARIES:
        if inner := library.checkpoints_in(path):
            return _accounting_for(path, Found(inner), {})
    # A file called model.safetensors does not make one model of a run's folder.
    counted = [inner for inner in listing(path) if SNAPSHOT.search(inner.name) or _COUNTED.search(inner.name)]
    if is_model(path) and not (alone and sum(why_no_checkpoint(inner) is None for inner in counted) > 1):
        return Found([path])
    for library in LIBRARIES:
        if folder := library.checkpoint_folder(path):
            return _accounting_for(path, expand(folder, alone), {})
    reasons = {inner: why_no_checkpoint(inner) for inner in listing(path)}
    found = _in_run(path, reasons, alone)
    return _accounting_for(path, found, reasons) if found else Found([path])
