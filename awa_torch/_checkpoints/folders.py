"""Tell a run's folder from a checkpoint's, and sort the files of a checkpoint by what they are."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from awa_torch._checkpoints.distributed import INDEX
from awa_torch._checkpoints.own_files import holds_snapshots, is_result

TORCH_SUFFIXES = (".pt", ".pth", ".ckpt", ".bin", ".pth.tar", ".pt.tar", ".ckpt.tar")
SUFFIXES = (".safetensors", *TORCH_SUFFIXES)
MAIN_NAMES = ("model", "diffusion_model", "adapter_model", "lora_weights")

_EXPORTS = (".h5", ".msgpack", ".onnx", ".onnx_data", ".onnx.data", ".gguf", ".tflite", ".ot", ".mlmodel")
_EXPORT_FOLDERS = ("onnx", "openvino", "coreml")
_TRAINING_STATE = re.compile(
    r"optim|(lr_)?sched|scaler|rng_state|random_states|sampler|dl_state", re.IGNORECASE
)
SNAPSHOT = re.compile(r"(checkpoint|ckpt|epoch|(global_)?step|iter(ation)?)s?[-_=]?\d", re.IGNORECASE)
ALIAS = re.compile(r"last|latest|final|best", re.IGNORECASE)
_SHARD = re.compile(r"-\d+-of-\d+")
_INDEX_ENDING = re.compile(r"\.(safetensors|bin)\.index(\.\w+)?\.json$")
_PIECE = re.compile(r"(rank|shard|part|consolidated)[-_.]?\d", re.IGNORECASE)
_MARKS = (INDEX, "model_index.json", "modules.json")


def part_name(path: Path) -> str:
    """What a file of weights is called whatever its format and however it is split.

    >>> part_name(Path("pytorch_model_1.bin")), part_name(Path("model.safetensors.index.fp16.json"))
    ('model_1', 'model.fp16')
    """
    name = _INDEX_ENDING.sub(r"\2", path.name)
    suffix = max((suffix for suffix in (*SUFFIXES, ".pkl") if name.endswith(suffix)), key=len, default="")
    return _SHARD.sub("", name.removesuffix(suffix)).replace("pytorch_", "")


def is_index(path: Path) -> bool:
    return bool(_INDEX_ENDING.search(path.name))


def _may_hold_weights(path: Path) -> bool:
    if path.name.endswith((".safetensors", ".pt", ".pth", ".ckpt")) or is_index(path):
        return True
    if not path.name.endswith((*SUFFIXES, ".pkl", ".tar")) or path.name == "training_args.bin":
        return False
    # Other programs use these suffixes too. torch writes a zip file, or once a pickle of its magic number.
    with path.open("rb") as file:
        start = file.read(32)
    is_torch = start.startswith(b"PK\x03\x04") or b"\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19" in start
    return is_torch or (path.suffix == ".bin" and part_name(path) in MAIN_NAMES)


def _listing(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not (path.is_dir() and path.name.startswith(".")))


@dataclass
class Layout:
    weights: list[Path] = field(default_factory=list)  # files, indexes of shards and distributed folders
    training: list[Path] = field(default_factory=list)
    stale: list[Path] = field(default_factory=list)  # the weights in forms that cannot be averaged
    others: list[Path] = field(default_factory=list)


def layout_of(folder: Path, layout: Layout | None = None) -> Layout:
    layout = layout or Layout()
    is_distributed = (folder / INDEX).is_file()
    if is_distributed:
        layout.weights.append(folder)
    for path in _listing(folder):
        if path.name == INDEX or path.suffix == ".distcp":
            if not is_distributed:
                raise ValueError(f"{folder}: has no {INDEX}, so it was not saved to the end.")
        elif path.is_dir():
            is_deepspeed = any(path.glob("*optim_states.pt"))
            is_loop = folder.resolve().is_relative_to(path.resolve())
            is_other_model = path.name in _EXPORT_FOLDERS or SNAPSHOT.match(path.name)
            if is_deepspeed or is_loop or is_other_model or holds_snapshots(path):
                layout.stale.append(path)
            elif _TRAINING_STATE.match(path.name) and (path / INDEX).is_file():
                layout.training.append(path)
            else:
                layout_of(path, layout)
        elif path.name.endswith((*_EXPORTS, "optim_states.pt")):
            layout.stale.append(path)
        elif _TRAINING_STATE.match(path.name) and (
            path.name.endswith(TORCH_SUFFIXES) or _may_hold_weights(path)
        ):
            layout.training.append(path)
        elif not path.is_file() and not path.name.endswith(SUFFIXES):
            layout.stale.append(path)  # a broken link, as loggers leave
        else:
            (layout.weights if _may_hold_weights(path) else layout.others).append(path)
    return layout


def _is_model(folder: Path) -> bool:
    """Whether the folder bears the marks that some library leaves on one model."""
    files = [path for path in _listing(folder) if path.is_file()]
    weights = [path for path in files if path.suffix in (".safetensors", ".bin") or is_index(path)]
    has_main = any(part_name(path).split(".")[0] in MAIN_NAMES for path in weights)
    return has_main or any(path.name in _MARKS for path in files)


def _saved_things(folder: Path) -> list[Path]:
    return [
        path
        for path in _listing(folder)
        if not path.name.startswith((".", "tmp"))
        and not _TRAINING_STATE.match(path.name)
        and not holds_snapshots(path)
        and (bool(layout_of(path).weights) if path.is_dir() else _may_hold_weights(path))
    ]


def is_average(path: Path) -> bool:
    """Whether we wrote this checkpoint."""
    weights = layout_of(path).weights if path.is_dir() else []
    return any(map(is_result, [path, *(file / INDEX if file.is_dir() else file for file in weights)]))


def _series(things: list[Path], any_name: bool) -> dict[str, list[Path]]:
    """Things that differ in their numbers, by pattern. Names such as model_1 may as well number parts."""
    series = defaultdict(list)
    for thing in things:
        if re.search(r"\d", thing.name) and not _SHARD.search(thing.name) and not _PIECE.search(thing.name):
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
        SNAPSHOT.match(inner.name) for inner in _listing(path)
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
