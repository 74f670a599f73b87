"""The formats that hold weights, each read a few entries at a time and written again with new values."""

import json
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from awa_torch._checkpoints.files.own_files import METADATA, mark
from awa_torch._checkpoints.libraries import record_of_file
from awa_torch._checkpoints.libraries.base import Record
from awa_torch._model.mixing import is_averaged
from awa_torch._storage.files.contents import Place, at, children, replaced, survey
from awa_torch._storage.files.counters import counters
from awa_torch._storage.files.pickles import NeedsCodeError, Sealed, blaming, load_torch, save_torch
from awa_torch._storage.format.tensors import bytes_of, layout_of

Spot = tuple[Place, Any]  # a set of weights, and a name in it


class Slot(NamedTuple):
    shape: tuple[int, ...] | None  # None for what is not a tensor
    itemsize: int = 0
    is_averaged: bool = False
    identity: Hashable = None  # shared by tied tensors

    @property
    def elements(self) -> int:
        return math.prod(self.shape or ())


class WeightFile(ABC):
    """A list of what a file holds. Nothing stays open or in memory between reads."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.slots: dict[Spot, Slot] = {}
        self.main: Place | None = ()
        self.rest: list[str] = []
        self.record = Record()
        self.metadata: dict[str, str] = {}

    def _survey(self, content: Any, key: str | None) -> None:
        self.record = record_of_file(content, self.path)
        sets, self.main, self.rest = survey(content, key, self.record.main_key)
        for place, values in sets.items():
            for name, value in values.items():
                if isinstance(value, Sealed) and str(name).endswith(("weight", "bias")):
                    raise NeedsCodeError(f"{name!r} is made by {type(value).dotted}")
                self.slots[place, name] = _slot(name, value)

    @abstractmethod
    def read(self, spots: Sequence[Spot]) -> list[Any]: ...

    @abstractmethod
    def write(self, target: Path, values: Mapping[Spot, Any], metadata: Mapping[str, str]) -> None:
        """A copy of this file with `values` in place of its own, and `metadata` if the format has such."""


def _slot(name: str, value: object) -> Slot:
    if not isinstance(value, Tensor):
        return Slot(None)
    shape, identity = tuple(value.shape), None
    if value.layout == torch.strided and not value.is_meta and value.numel():
        identity = value.data_ptr(), value.dtype, shape, value.stride()
    return Slot(shape, value.element_size(), is_averaged(name, value), identity)


class TorchFile(WeightFile):
    def __init__(self, path: Path, key: str | None) -> None:
        super().__init__(path)
        with blaming(path):
            self._survey(self._load(), key)

    def _load(self) -> Any:
        return load_torch(self.path)

    def _save(self, target: Path, content: Any) -> None:
        write_torch(target, content)

    def read(self, spots: Sequence[Spot]) -> list[Any]:
        with blaming(self.path):
            content = self._load()
            sets = {place: children(at(content, place)) for place in {place for place, _ in spots}}
            return [sets[place][name] for place, name in spots]

    def write(self, target: Path, values: Mapping[Spot, Any], metadata: Mapping[str, str]) -> None:
        content = self._load()
        for place in dict.fromkeys(place for place, _ in values):
            content = replaced(content, place, {name: v for (p, name), v in values.items() if p == place})
        self._save(target, content)


def _slot_in_header(name: str, header: Any) -> Slot:
    dtype = header.get_dtype()  # such as BF16, F8_E4M3 or BOOL
    bits = re.search(r"\d+", dtype)
    is_floating = dtype.startswith(("F", "BF", "C")) and not name.endswith("_extra_state")
    return Slot(tuple(header.get_shape()), int(bits[0]) // 8 if bits else 1, is_floating)


class SafetensorsFile(WeightFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with blaming(path), safe_open(path, framework="pt") as opened:
            names = opened.keys()
            self.slots = {((), name): _slot_in_header(name, opened.get_slice(name)) for name in names}
            self.metadata = opened.metadata() or {}
        self.record = Record(counters(self.metadata))

    def read(self, spots: Sequence[Spot]) -> list[Any]:
        with blaming(self.path), safe_open(self.path, framework="pt") as opened:
            return [opened.get_tensor(name) for _, name in spots]

    def write(self, target: Path, values: Mapping[Spot, Any], metadata: Mapping[str, str]) -> None:
        kept = [spot for spot in self.slots if spot not in values]
        whole = dict(zip(kept, self.read(kept), strict=True)) | dict(values)
        write_safetensors(target, {name: value for (_, name), value in whole.items()}, metadata)


def write_torch(target: Path, content: Any) -> None:
    save_torch(content, target)
    mark(target)


def write_safetensors(target: Path, state: Mapping[Any, Any], metadata: Mapping[str, str]) -> None:
    tensors, seen = {}, set()
    for name, value in state.items():
        if not isinstance(value, Tensor):
            raise ValueError(f"{name!r} is not a tensor, so safetensors cannot hold it. Write a .pt.")
        # The format cannot tie tensors.
        is_tied = value.data_ptr() in seen
        tensors[str(name)] = (
            value.clone(memory_format=torch.contiguous_format) if is_tied else value.contiguous()
        )
        seen.add(value.data_ptr())
    save_file(tensors, target, {**(metadata or {"format": "pt"}), **METADATA})


def stream_safetensors(
    target: Path, outlines: Mapping[str, Tensor], values: Iterable[tuple[str, Tensor]]
) -> None:
    """Write each value as it comes. The `outlines` have their shapes and dtypes."""
    layout = layout_of(outlines)
    header = json.dumps({"__metadata__": {"format": "pt", **METADATA}, **layout}).encode()
    header += b" " * (-len(header) % 8)
    with target.open("wb") as file:
        file.write(len(header).to_bytes(8, "little") + header)
        for name, value in values:
            if value.shape != outlines[name].shape:
                raise ValueError(f"{name!r} changes its shape in the course of the run. Write a .pt.")
            file.seek(8 + len(header) + layout[name]["data_offsets"][0])
            file.writelines(bytes_of(value.contiguous()))
