"""Snapshot files: safetensors holding the entries of a model that differ from the run's base file.

Each file has its own checksum in its header, so it can be checked wherever it is copied or linked to.
"""

import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import torch
import xxhash
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from awa_torch._model.mixing import in_groups, is_sound
from awa_torch._storage.format.atomic import atomically

# Files are mapped a group of entries at a time, and the pages given back before the next. Each group costs
# an opening of the file, so there are few and none is tiny.
_MOST_GROUPS = 32
_LEAST_GROUP_ELEMENTS = 1 << 18

# The checksum is of the data and then the header, with this in its own place.
_BLANK_CHECKSUM = "0" * 16
# Hashing and copying a piece of this size share one trip through the processor's cache.
_PIECE_BYTES = 1 << 19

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
    **header: Any,
) -> set[str]:
    """Write one tensor at a time, where `save_file` would need a copy of them all on the CPU.

    Given the names of the `parameters`, the header says whether all is finite. Return the names that are not.
    """
    with atomically(path, flushed=False) as scratch:
        return _write(scratch, tensors, parameters, header)


def layout_of(tensors: Mapping[str, Tensor]) -> dict[str, dict[str, Any]]:
    """A header's entries, in the order of the data. The widest come first, so that every tensor is aligned."""
    layout, start = {}, 0
    for name in sorted(tensors, key=lambda name: -tensors[name].dtype.itemsize):
        tensor = tensors[name]
        place = [start, start := start + tensor.nbytes]
        layout[name] = {"dtype": _dtype_code(tensor.dtype), "shape": tensor.shape, "data_offsets": place}
    return layout


def _write(
    path: Path, tensors: Mapping[str, Tensor], parameters: Collection[str] | None, header: Mapping[str, Any]
) -> set[str]:
    layout = layout_of(tensors)

    def heading(finite: bool, checksum: str) -> bytes:
        ours = json.dumps({"checksum": checksum, **header, "finite": finite})
        return json.dumps({"__metadata__": {"awa": ours}, **layout}).encode()

    length, unsound, digest = -(-len(heading(False, _BLANK_CHECKSUM)) // 8) * 8, set(), xxhash.xxh3_64()
    with path.open("wb") as file:
        file.seek(8 + length)
        for name in layout:
            tensor = tensors[name].detach().cpu().contiguous()
            if parameters is not None and not is_sound(tensor, name in parameters):
                unsound.add(name)
            for piece in bytes_of(tensor):
                digest.update(piece)
                file.write(piece)
        digest.update(heading(not unsound, _BLANK_CHECKSUM).ljust(length))
        file.seek(0)
        file.write(length.to_bytes(8, "little") + heading(not unsound, digest.hexdigest()).ljust(length))
    return unsound


def bytes_of(tensor: Tensor) -> Iterator[memoryview]:
    """Of a contiguous one, in pieces."""
    if tensor.numel():
        data = tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy().data
        yield from (data[start : start + _PIECE_BYTES] for start in range(0, len(data), _PIECE_BYTES))


def _checksum_of(path: Path, recorded: str) -> str:
    digest, piece = xxhash.xxh3_64(), memoryview(bytearray(_PIECE_BYTES))
    with path.open("rb") as file:
        heading = file.read(int.from_bytes(file.read(8), "little"))
        while count := file.readinto(piece):
            digest.update(piece[:count])
    digest.update(heading.replace(recorded.encode(), _BLANK_CHECKSUM.encode(), 1))
    return digest.hexdigest()


def _opened(path: Path, mapped: bool) -> Any:
    if mapped:
        with suppress(OSError, RuntimeError):  # some mounts have no mmap
            return safe_open(path, framework="pt")
    return safe_open(path, framework="pt", backend="pread")


@dataclass(frozen=True, eq=False)
class TensorFile:
    """The header of a file that opened, and so is not truncated. No entry is read from a damaged one."""

    path: Path
    shapes: dict[str, tuple[int, ...]]
    first: int = 0  # the steps it covers
    last: int = 0
    size: int = 1  # how many iterates it is the mean of
    finite: bool = True
    sums: Collection[str] = ()  # entries stored as sums, not yet divided by `size`
    weights: Sequence[int] = ()  # those of the iterates in the sums, unless all are 1
    latest: Collection[str] = ()  # floating entries that a mean holds as they were at its last step
    whole: bool = True  # False for a base that was rebuilt from the entries that had not moved
    fingerprints: dict[str, str | None] = field(default_factory=dict)  # of the frozen base, in place of it
    trimmed: dict[str, list[int]] = field(default_factory=dict)  # shapes of entries that a base has given up
    checksum: str | None = None  # files of versions 1 to 3 have none
    model: dict[str, Any] = field(default_factory=dict)  # what a state or layout file says of it
    kept: dict[str, Tensor] | None = None  # given a dict, entries stay in it between reads

    @classmethod
    def open(cls, path: Path, kept: bool = False) -> "TensorFile":
        with _opened(path, mapped=False) as file:
            names = file.keys()
            shapes = {name: tuple(file.get_slice(name).get_shape()) for name in names}
            header = cls.parse_header(file.metadata() or {})
        return cls(path, shapes, **header, kept={} if kept else None)

    @staticmethod
    def parse_header(metadata: Mapping[str, str]) -> dict[str, Any]:
        header = json.loads(metadata["awa"])
        return {**header, "sums": frozenset(header.get("sums", ()))}

    @cached_property
    def _group_elements(self) -> int:
        return max(_LEAST_GROUP_ELEMENTS, sum(map(math.prod, self.shapes.values())) // _MOST_GROUPS)

    def groups(self, names: Collection[str]) -> Iterator[list[str]]:
        return in_groups({name: math.prod(self.shapes[name]) for name in names}, self._group_elements)

    @cached_property
    def _is_intact(self) -> bool:
        return self.checksum is None or _checksum_of(self.path, str(self.checksum)) == self.checksum

    def checked(self) -> "TensorFile":
        """Raise if the file is damaged. The first call reads all of it."""
        if not self._is_intact:
            raise OSError(f"{self.path.name} does not match its checksum")
        return self

    def read(self, names: Collection[str]) -> Iterator[tuple[str, Tensor]]:
        """Entries as stored. Unless they are `kept` they are mapped, and Windows cannot delete the file meanwhile."""
        for group in self.groups(names):
            tensors = {} if self.kept is None else self.kept
            if unread := [name for name in group if name not in tensors]:
                with torch.device("cpu"), _opened(self.checked().path, mapped=self.kept is None) as file:
                    tensors.update({name: file.get_tensor(name) for name in unread})
            yield from ((name, tensors[name]) for name in group)

    def rewrite(self, added: Mapping[str, Tensor], dropped: Collection[str] = ()) -> None:
        """Change a base file. It is on the device before it replaces the old one."""
        names = [name for name in self.shapes if name not in dropped]
        fingerprints = {name: value for name, value in self.fingerprints.items() if name not in added}
        trimmed = self.trimmed | {name: list(self.shapes[name]) for name in dropped}
        header = {"whole": self.whole, "fingerprints": fingerprints, "trimmed": trimmed}
        with atomically(self.path) as scratch:  # so the old file is no longer mapped when it is replaced
            _write(scratch, {**dict(self.read(names)), **added}, None, header)


def open_if_whole(folder: Path, name: str | None, checked: bool = False) -> TensorFile | None:
    """None if it is missing or truncated, or if it is `checked` and damaged."""
    with suppress(*READ_ERRORS):
        file = TensorFile.open(folder / name) if name else None
        return file.checked() if file and checked else file
    return None
