"""Tell a run's folder from a checkpoint's, and list the checkpoints in it."""

import re
from collections import defaultdict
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

ALIAS = re.compile(r"last|latest|final|best", re.IGNORECASE)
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
        and (bool(layout_of(path).weights) if path.is_dir() else may_hold_weights(path))
    ]


def is_average(path: Path) -> bool:
    """Whether we wrote this checkpoint."""
    weights = layout_of(path).weights if path.is_dir() else []
    return any(map(is_result, [path, *(file / INDEX if file.is_dir() else file for file in weights)]))


def _series(things: list[Path], any_name: bool) -> dict[str, list[Path]]:
    """Things that differ in their numbers, by pattern. Names such as model_1 may as well number parts."""
    series = defaultdict(list)
    for thing in things:
        if re.search(r"\d", thing.name) and not SHARD.search(thing.name) and not _PIECE.search(thing.name):
            series[re.sub(r"\d+(\.\d+)?", "*", thing.name)].append(thing)
    return {
        form: found
        for form, found in series.items()
        if SNAPSHOT.search(found[0].name) or (any_name and len(found) > 1)
    }


def expand(path: Path, alone: bool) -> list[Path]:
    """The checkpoints that a path stands for: those in it if it is a run's folder, and otherwise itself.

    Our own averages are among them, but have no say in what kind of folder it is.
    A folder of files with unlike names is one checkpoint in parts, unless it is all that was given (`alone`).
    """
    if not path.is_dir():
        return [path]
    if holds_snapshots(path):
        raise ValueError(
            f"{path}: holds the snapshots of awa-torch, which are no whole checkpoints. "
            "Average them with finish(run_dir=...), or name the folder of training's checkpoints."
        )
    if inner := [folder for folder in sorted(path.glob("checkpoint-*")) if folder.is_dir()]:
        return inner
    # An output called model.safetensors does not make one model of a run's folder.
    has_output = any(map(is_result, path.glob("*model.*"))) and any(
        SNAPSHOT.match(inner.name) for inner in listing(path)
    )
    if _is_model(path) and not has_output:
        return [path]
    if (path / "checkpoints").is_dir():
        return expand(path / "checkpoints", alone)
    if versions := [folder for folder in sorted(path.glob("version_*")) if (folder / "checkpoints").is_dir()]:
        if len(versions) > 1:
            raise ValueError(f"{path}: holds {len(versions)} runs. Name one, such as {versions[-1]}.")
        return expand(versions[0], alone)
    saved = _saved_things(path)
    things = [thing for thing in saved if not is_average(thing)] or saved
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
