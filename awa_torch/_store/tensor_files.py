"""Snapshot files: safetensors holding the entries of a model that differ from the run's base file."""

import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from awa_torch._model.mixing import in_groups, mix
from awa_torch._store.files import atomically

# Files are mapped a group of entries at a time, and the pages given back before the next. Each group costs
# an opening of the file, so there are few and none is tiny.
_MOST_GROUPS = 32
_LEAST_GROUP_ELEMENTS = 1 << 18

READ_ERRORS = (OSError, SafetensorError, ValueError, KeyError)


def write_tensors(path: Path, tensors: Mapping[str, Tensor], **header: Any) -> None:
    with atomically(path) as scratch:
        save_file(dict(tensors), scratch, metadata={"awa": json.dumps(header)})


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
                with safe_open(self.path, framework="pt") as file:
                    tensors.update({name: file.get_tensor(name) for name in unread})
            yield from ((name, tensors[name]) for name in group)


def mix_files(
    terms: Sequence[tuple[TensorFile, float]], base: TensorFile | None, names: Collection[str]
) -> Iterator[tuple[str, Tensor]]:
    """The weighted sum of files, entry by entry. Entries that a file leaves out come from `base`."""

    def values(file: TensorFile, group: list[str]) -> Iterator[tuple[str, Tensor]]:
        for name, value in file.read([name for name in group if name in file.shapes]):
            yield name, value / file.size if name in file.sums else value
        if base is not None:
            yield from base.read([name for name in group if name not in file.shapes])

    catalogue = TensorFile(Path(), (base.shapes if base else {}) | terms[0][0].shapes)
    for group in catalogue.groups(names):
        yield from mix((values(file, group), weight) for file, weight in terms).items()
