"""Sort the files in a checkpoint's folder by what they are."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from awa_torch._checkpoints.files.archives import is_archive
from awa_torch._checkpoints.files.distributed import INDEX
from awa_torch._checkpoints.files.names import SNAPSHOT
from awa_torch._checkpoints.files.own_files import holds_snapshots

TORCH_SUFFIXES = (".pt", ".pth", ".ckpt", ".bin", ".pth.tar", ".pt.tar", ".ckpt.tar")
SUFFIXES = (".safetensors", *TORCH_SUFFIXES)
MAIN_NAMES = ("model", "diffusion_model", "adapter_model", "lora_weights")

_EXPORTS = (".h5", ".msgpack", ".onnx", ".onnx_data", ".onnx.data", ".gguf", ".tflite", ".ot", ".mlmodel")
_EXPORT_FOLDERS = ("onnx", "openvino", "coreml")
TRAINING_STATE = re.compile(
    r"optim|(lr_)?sched|scaler|rng_state|random_states|sampler|dl_state", re.IGNORECASE
)
SHARD = re.compile(r"-\d+-of-\d+")
_INDEX_ENDING = re.compile(r"\.(safetensors|bin)\.index(\.\w+)?\.json$")


def part_name(path: Path) -> str:
    """What a file of weights is called whatever its format and however it is split.

    >>> part_name(Path("pytorch_model_1.bin")), part_name(Path("model.safetensors.index.fp16.json"))
    ('model_1', 'model.fp16')
    """
    name = _INDEX_ENDING.sub(r"\2", path.name)
    suffix = max((suffix for suffix in (*SUFFIXES, ".pkl") if name.endswith(suffix)), key=len, default="")
    return SHARD.sub("", name.removesuffix(suffix)).replace("pytorch_", "")


def is_index(path: Path) -> bool:
    return bool(_INDEX_ENDING.search(path.name))


def may_hold_weights(path: Path) -> bool:
    if path.name.endswith((".safetensors", ".pt", ".pth", ".ckpt")) or is_index(path):
        return True
    if path.suffix == ".zip":
        return is_archive(path)
    if not path.name.endswith((*SUFFIXES, ".pkl", ".tar")) or path.name == "training_args.bin":
        return False
    # Other programs use these suffixes too. torch writes a zip file, or once a pickle of its magic number.
    with path.open("rb") as file:
        start = file.read(32)
    is_torch = start.startswith(b"PK\x03\x04") or b"\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19" in start
    return is_torch or (path.suffix == ".bin" and part_name(path) in MAIN_NAMES)


def listing(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not (path.is_dir() and path.name.startswith(".")))


@dataclass
class FolderContents:
    weights: list[Path] = field(default_factory=list)  # files, indexes of shards and distributed folders
    training: list[Path] = field(default_factory=list)
    stale: list[Path] = field(default_factory=list)  # the weights in forms that cannot be averaged
    others: list[Path] = field(default_factory=list)


def layout_of(folder: Path, layout: FolderContents | None = None) -> FolderContents:
    layout = layout or FolderContents()
    is_distributed = (folder / INDEX).is_file()
    if is_distributed:
        layout.weights.append(folder)
    for path in listing(folder):
        if path.name == INDEX or path.suffix == ".distcp":
            if not is_distributed:
                raise ValueError(f"{folder}: has no {INDEX}, so it was not saved to the end.")
        elif path.is_dir():
            is_deepspeed = any(path.glob("*optim_states.pt"))
            is_loop = folder.resolve().is_relative_to(path.resolve())
            is_other_model = path.name in _EXPORT_FOLDERS or SNAPSHOT.match(path.name)
            if is_deepspeed or is_loop or is_other_model or holds_snapshots(path):
                layout.stale.append(path)
            elif TRAINING_STATE.match(path.name) and (path / INDEX).is_file():
                layout.training.append(path)
            else:
                layout_of(path, layout)
        elif path.name.endswith((*_EXPORTS, "optim_states.pt")):
            layout.stale.append(path)
        elif TRAINING_STATE.match(path.name) and (
            path.name.endswith(TORCH_SUFFIXES) or may_hold_weights(path)
        ):
            layout.training.append(path)
        elif not path.is_file() and not path.name.endswith(SUFFIXES):
            layout.stale.append(path)  # a broken link, as loggers leave
        else:
            (layout.weights if may_hold_weights(path) else layout.others).append(path)
    return layout
