"""Open checkpoints without running them: safetensors, torch files and Hugging Face folders."""

import json
import pickle
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import safe_open
from torch import Tensor

TORCH_SUFFIXES = (".pt", ".pth", ".ckpt", ".bin")
_WEIGHT_FILES = (
    "model.safetensors",
    "pytorch_model.bin",
    "diffusion_pytorch_model.safetensors",
    "adapter_model.safetensors",
    "adapter_model.bin",
)
_USUAL_KEYS = ("state_dict", "model_state_dict", "model", "model_state", "module", "net")


class Entry(NamedTuple):
    file: Path
    shape: tuple[int, ...] | None  # None for what is not a tensor
    same_as: str  # the first name under which this very tensor appears


def natural_key(path: Path) -> list[tuple[str, int]]:
    return [(text.casefold(), int(number or -1)) for text, number in re.findall(r"(\D*)(\d*)", str(path))]


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except pickle.UnpicklingError as error:
        if needs := re.search(r"GLOBAL (\S+)", str(error)):
            raise ValueError(
                f"{path}: loading it would run code ({needs[1]}). If you trust it, save its state_dict alone."
            ) from error
        raise ValueError(f"{path}: damaged, or not a checkpoint that loads without running code.") from error
    except FileNotFoundError as error:
        raise ValueError(f"{path}: no such file.") from error
    except PermissionError as error:
        raise ValueError(f"{path}: permission denied.") from error
    except Exception as error:
        raise ValueError(
            f"{path}: truncated, damaged or not a checkpoint ({str(error).split('. ')[0]})."
        ) from error


def load_torch_file(path: Path) -> Any:
    with blaming(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))


def _holds_tensors(value: object) -> bool:
    return isinstance(value, Mapping) and any(isinstance(item, Tensor) for item in value.values())


def state_key(content: Any, path: Path, wanted: str | None) -> str | None:
    """The key under which a torch file keeps its model; None if the file is the state dict itself."""
    nested = (
        [key for key, value in content.items() if _holds_tensors(value)]
        if isinstance(content, Mapping)
        else []
    )
    nested = [key for key in nested if not str(key).endswith("_extra_state")]
    if wanted is not None:
        if wanted not in nested:
            raise ValueError(f"{path}: no state dict under the key {wanted!r}; it has {nested or 'none'}.")
        return wanted
    if likely := [key for key in _USUAL_KEYS if key in nested] or (nested if len(nested) == 1 else []):
        return str(likely[0])
    if nested:
        raise ValueError(
            f"{path}: several state dicts ({', '.join(map(repr, nested))}). Choose one with --key."
        )
    if not _holds_tensors(content):
        raise ValueError(f"{path}: holds no state dict.")
    return None


def weights_file(folder: Path) -> Path | None:
    """A model folder's index of shards, or its one file of weights."""
    candidates = (folder / f"{name}{index}" for name in _WEIGHT_FILES for index in ("", ".index.json"))
    return next((path for path in candidates if path.is_file()), None)


def expand(path: Path) -> list[Path]:
    """A Trainer's output folder stands for the checkpoint-N folders in it."""
    inner = [folder for folder in path.glob("checkpoint-*") if folder.is_dir()] if path.is_dir() else []
    return inner or [path]


class Checkpoint:
    """A list of what a checkpoint holds. Nothing stays open or in memory between reads."""

    def __init__(self, path: Path, key: str | None) -> None:
        self.path, self._key = path, key
        self.index: Path | None = None
        self.entries: dict[str, Entry] = {}
        if not path.is_dir():
            self._list(path)
        elif (found := weights_file(path)) is None:
            raise ValueError(
                f"{path}: a folder with neither model.safetensors, pytorch_model.bin nor an index of shards."
            )
        elif found.suffix == ".json":
            self._list_shards(found)
        else:
            self._list(found)

    def _list_shards(self, index: Path) -> None:
        self.index = index
        with blaming(index):
            places = {
                name: index.with_name(shard)
                for name, shard in json.loads(index.read_bytes())["weight_map"].items()
            }
        for shard in dict.fromkeys(places.values()):
            if not shard.is_file():
                raise ValueError(f"{shard}: this shard is missing, though {index.name} lists it.")
            self._list(shard)
        if absent := [name for name in places if name not in self.entries]:
            raise ValueError(
                f"{places[absent[0]]}: lacks {absent[0]!r}, though {index.name} places it there."
            )

    def _list(self, file: Path) -> None:
        if file.suffix == ".safetensors":
            with blaming(file), safe_open(file, framework="pt") as opened:
                names = opened.keys()
                self.entries |= {
                    name: Entry(file, tuple(opened.get_slice(name).get_shape()), name) for name in names
                }
            return
        first_names: dict[Any, str] = {}
        for name, value in self._state(file).items():
            dense = isinstance(value, Tensor) and value.layout == torch.strided
            identity = (value.data_ptr(), value.dtype, value.shape, value.stride()) if dense else name
            shape = tuple(value.shape) if isinstance(value, Tensor) else None
            self.entries[name] = Entry(file, shape, first_names.setdefault(identity, name))

    def _state(self, file: Path) -> Mapping[str, Any]:
        content = load_torch_file(file)
        key = state_key(content, file, self._key)
        state: Mapping[str, Any] = content if key is None else content[key]
        return state

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(entry.file for entry in self.entries.values()))

    def read(self, names: Collection[str]) -> Iterator[tuple[str, Any]]:
        for file in dict.fromkeys(self.entries[name].file for name in names):
            wanted = [name for name in names if self.entries[name].file == file]
            if file.suffix == ".safetensors":
                with blaming(file), safe_open(file, framework="pt") as opened:
                    state: Mapping[str, Any] = {name: opened.get_tensor(name) for name in wanted}
            else:
                state = self._state(file)
            yield from ((name, state[name]) for name in wanted)
