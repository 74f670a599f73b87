"""Snapshot files: safetensors holding the entries of a model that differ from the run's base file."""

import json
import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from awa_torch._model.mixing import in_groups, is_sound
from awa_torch._store.format.atomic import atomically

# Files are mapped a group of entries at a time, and the pages given back before the next. Each group costs
# an opening of the file, so there are few and none is tiny.
_MOST_GROUPS = 32
_LEAST_GROUP_ELEMENTS = 1 << 18

READ_ERRORS = (OSError, SafetensorError, ValueError, KeyError, TypeError)


@cache
def _dtype_code(dtype: torch.dtype) -> str:
    sample = save({"sample": torch.empty(0, dtype=dtype, device="cpu")})
    code: str = json.loads(sample[8:])["sample"]["dtype"]
    return code


def write_tensors(
    path: Path,
    tensors: Mapping[str, Tensor],
    parameters: Collection[str] | None = None,
    flushed: bool = False,
    **header: Any,
) -> set[str]:
    """Write one tensor at a time, where `save_file` would need a copy of them all on the CPU.

    Given the names of the `parameters`, the header says whether all is finite. Return the names that are not.
    """
    # The widest come first, so that every tensor is aligned.
    names = sorted(tensors, key=lambda name: -tensors[name].dtype.itemsize)
    layout, start = {}, 0
    for name in names:
        tensor = tensors[name]
        place = [start, start := start + tensor.nbytes]
        layout[name] = {"dtype": _dtype_code(tensor.dtype), "shape": tensor.shape, "data_offsets": place}

    def heading(finite: bool) -> bytes:
        return json.dumps(
            {"__metadata__": {"awa": json.dumps(header | {"finite": finite})}, **layout}
        ).encode()

    length, unsound = -(-len(heading(False)) // 8) * 8, set()
    with atomically(path, flushed=flushed) as scratch, scratch.open("wb") as file:
        file.seek(8 + length)
        for name in names:
            tensor = tensors[name].detach().cpu().contiguous()
            if parameters is not None and not is_sound(tensor, name in parameters):
                unsound.add(name)
            if tensor.numel():
                file.write(tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy().data)
        file.seek(0)
        file.write(length.to_bytes(8, "little") + heading(not unsound).ljust(length))
    return unsound


@dataclass(frozen=True, eq=False)
class TensorFile:
    """The header of a file that opened, and so is not truncated."""

    path: Path
    shapes: dict[str, tuple[int, ...]]
    first: int = 0  # the steps it covers
    last: int = 0
    size: int = 1  # how many iterates it is the mean of
    finite: bool = True
    sums: Collection[str] = ()  # entries stored as sums, not yet divided by `size`
    latest: Collection[str] = ()  # floating entries that a mean holds as they were at its last step
    whole: bool = True  # False for a base that was rebuilt from the entries that had not moved
    fingerprints: dict[str, str | None] = field(default_factory=dict)  # of the frozen base, in place of it
    trimmed: dict[str, list[int]] = field(default_factory=dict)  # shapes of entries that a base has given up
    mapped: dict[str, Tensor] | None = None  # given a dict, entries stay mapped in it between reads

    @classmethod
    def open(cls, path: Path) -> "TensorFile":
        with safe_open(path, framework="pt") as file:
            names = file.keys()
            shapes = {name: tuple(file.get_slice(name).get_shape()) for name in names}
            header = json.loads((file.metadata() or {})["awa"])
        return cls(path, shapes, **header | {"sums": frozenset(header.get("sums", ()))})

    @cached_property
    def _group_elements(self) -> int:
        return max(_LEAST_GROUP_ELEMENTS, sum(map(math.prod, self.shapes.values())) // _MOST_GROUPS)

    def groups(self, names: Collection[str]) -> Iterator[list[str]]:
        return in_groups({name: math.prod(self.shapes[name]) for name in names}, self._group_elements)

    def read(self, names: Collection[str]) -> Iterator[tuple[str, Tensor]]:
        """Memory-mapped entries, as stored."""
        for group in self.groups(names):
            tensors = {} if self.mapped is None else self.mapped
            if unread := [name for name in group if name not in tensors]:
                with torch.device("cpu"), safe_open(self.path, framework="pt") as file:
                    tensors.update({name: file.get_tensor(name) for name in unread})
            yield from ((name, tensors[name]) for name in group)

    def rewrite(self, added: Mapping[str, Tensor], dropped: Collection[str] = ()) -> None:
        """Change a base file. It is on the device before it replaces the old one."""
        tensors = dict(self.read([name for name in self.shapes if name not in dropped])) | dict(added)
        fingerprints = {name: value for name, value in self.fingerprints.items() if name not in added}
        trimmed = self.trimmed | {name: list(self.shapes[name]) for name in dropped}
        write_tensors(
            self.path, tensors, flushed=True, whole=self.whole, fingerprints=fingerprints, trimmed=trimmed
        )


def open_if_whole(folder: Path, name: str | None) -> TensorFile | None:
    with suppress(*READ_ERRORS):
        return TensorFile.open(folder / name) if name else None
    return None
