"""Sort the files in a checkpoint's folder by what they are."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from natsort import natsorted

from awa_torch._checkpoints.files.archives import is_archive
from awa_torch._checkpoints.files.distributed import INDEX
from awa_torch._checkpoints.files.names import SNAPSHOT
from awa_torch._checkpoints.files.own_files import holds_snapshots
from awa_torch._storage.files.formats import format_of

TORCH_SUFFIXES = (".pt", ".pth", ".ckpt", ".bin", ".pth.tar", ".pt.tar", ".ckpt.tar")
SUFFIXES = (".safetensors", *TORCH_SUFFIXES)
MAIN_NAMES = ("model", "diffusion_model", "adapter_model", "lora_weights")

_MARKS = (INDEX, "model_index.json", "modules.json")
_CHECKSUMS = re.compile(r"(.*\.)?(sha\d+|md5|checksum)(sums?|s)?(\.txt|\.json)?", re.IGNORECASE)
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
    if path.name == "training_args.bin":
        return False
    found = format_of(path) if path.is_file() else None
    if is_index(path) or found in ("torch", "safetensors") or (found == "zip" and is_archive(path)):
        return True
    # One that is only called so is damaged, which whoever opens it will say. Other programs use .bin too.
    is_called_so = path.name.endswith(SUFFIXES) and (path.suffix != ".bin" or part_name(path) in MAIN_NAMES)
    return is_called_so and found != "text"


def listing(folder: Path) -> list[Path]:
    paths = [path for path in folder.iterdir() if not (path.name.startswith(".") and path.is_dir())]
    return natsorted(sorted(paths), key=lambda path: path.name)


def is_model(folder: Path) -> bool:
    """Whether the folder bears the marks that some library leaves on one model."""
    files = [path for path in folder.iterdir() if path.is_file()]
    weights = [path for path in files if path.suffix in (".safetensors", ".bin") or is_index(path)]
    has_main = any(part_name(path).split(".")[0] in MAIN_NAMES for path in weights)
    return has_main or any(path.name in _MARKS for path in files)


@dataclass
class FolderContents:
    weights: list[Path] = field(default_factory=list)  # files, indexes of shards and distributed folders
    training: list[Path] = field(default_factory=list)
    stale: list[Path] = field(default_factory=list)  # other forms of the weights, and their checksums
    others: list[Path] = field(default_factory=list)


def layout_of(folder: Path, layout: FolderContents | None = None) -> FolderContents:
    layout = layout or FolderContents()
    is_distributed = (folder / INDEX).is_file()
    if is_distributed:
        layout.weights.append(folder)
    for path in listing(folder):
        if path.name == INDEX or path.suffix == ".distcp":
            if not is_distributed and any(folder.glob(f"__*{INDEX}")):
                raise ValueError(
                    f"{folder}: was saved with use_collectives=False, so only each rank knows where its own chunks "
                    "belong. Load it on those ranks, and save it again without that option."
                )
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
        elif path.name.endswith((*_EXPORTS, "optim_states.pt")) or _CHECKSUMS.fullmatch(path.name):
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
