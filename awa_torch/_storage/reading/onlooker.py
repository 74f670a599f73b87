"""Read a run's files while it may go on training, here or at a URL. Nothing is written or locked in its folder."""

import json
import os
import shutil
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from safetensors.torch import load
from torch import Tensor

from awa_torch._storage.format.manifest import MANIFEST, Manifest
from awa_torch._storage.format.tensors import TensorFile
from awa_torch._storage.remote.addresses import address, is_staged
from awa_torch._storage.remote.store import RemoteFolder

_USUAL_HEADER_BYTES, _MOST_HEADER_BYTES = 1 << 16, 100_000_000  # the second is safetensors' own limit
_OPENING_BYTES = 128  # they hold the header's length and the file's checksum


class DroppedError(Exception):
    """The run has deleted or replaced a file since its manifest was read."""


class Folder:
    """That of a run or of one of its shards.

    Attributes:
        scratch: Where files are held. It must be set before any is read in earnest.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.address = path, address(path)
        self.scratch: Path | None = None
        self._remote = RemoteFolder(self.address) if is_staged(path) else None

    def children(self) -> list[str]:
        return self._remote.children() if self._remote else os.listdir(self.path)

    def manifest(self) -> Manifest:
        return Manifest.parse(self.read(MANIFEST), Path(self.address, MANIFEST))

    def read(self, name: str, start: int = 0, end: int | None = None) -> bytes:
        if self._remote is None:
            with (self.path / name).open("rb") as file:
                file.seek(start)
                return file.read(None if end is None else end - start)
        content = b"" if start == end else self._remote.read(name, start, end)
        if content is None:
            raise FileNotFoundError(f"{self.address}/{name} is missing")
        return content

    def hold(self, name: str, firmly: bool) -> Path:
        """A local path to the file. Only `firmly` is it worth a copy to keep the run from taking it away."""
        assert self.scratch is not None
        held = self.scratch / name
        self.scratch.mkdir(parents=True, exist_ok=True)
        if self._remote:
            self._remote.download(name, held)
            return held
        try:
            os.link(self.path / name, held)
        except FileNotFoundError:
            raise
        except OSError:
            return Path(shutil.copyfile(self.path / name, held)) if firmly else self.path / name
        return held


@dataclass(frozen=True, eq=False)
class _Place:
    folder: Folder
    opening: bytes
    layout: dict[str, Any]
    held: list[TensorFile] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class WatchedFile(TensorFile):
    """Only its header has been read. It is fetched and checked when an entry is first asked for."""

    place: _Place = field(kw_only=True)

    @classmethod
    def of(cls, folder: Folder, name: str) -> "WatchedFile":
        start = folder.read(name, 0, _USUAL_HEADER_BYTES)
        if (end := 8 + int.from_bytes(start[:8], "little")) > _MOST_HEADER_BYTES:
            raise ValueError("its header is too long")
        start = start if end <= len(start) else folder.read(name, 0, end)
        opening, layout = start[:_OPENING_BYTES], json.loads(start[8:end])
        header = cls.parse_header(layout.pop("__metadata__"))
        shapes = {entry: tuple(facts["shape"]) for entry, facts in layout.items()}
        return cls(folder.path / name, shapes, **header, place=_Place(folder, opening, layout))

    def hold(self, firmly: bool = False) -> TensorFile:
        place = self.place
        if not place.held:
            try:
                file = TensorFile.open(place.folder.hold(self.path.name, firmly))
            except FileNotFoundError as error:
                raise DroppedError(self.path.name) from error
            if file.checksum != self.checksum:
                raise DroppedError(self.path.name)
            place.held.append(file)
        return place.held[0]

    def read(self, names: Collection[str]) -> Iterator[tuple[str, Tensor]]:
        try:
            yield from self.hold().read(names) if names else ()
        except FileNotFoundError as error:
            raise DroppedError(self.path.name) from error

    def peek(self, names: Collection[str]) -> Iterator[tuple[str, Tensor]]:
        """Fetch those entries alone. They cannot be checked, so they are for telling kinds of state, and no output."""
        place = self.place
        if place.held or not names:
            yield from self.read(names)
            return
        start, found = 8 + int.from_bytes(place.opening[:8], "little"), {}
        try:
            for name in names:
                first, end = place.layout[name]["data_offsets"]
                data = place.folder.read(self.path.name, start + first, start + end)
                found[name] = place.layout[name] | {"data_offsets": [0, end - first]}, data
            if place.folder.read(self.path.name, 0, _OPENING_BYTES) != place.opening:
                raise DroppedError(self.path.name)
        except FileNotFoundError as error:
            raise DroppedError(self.path.name) from error
        for name, (facts, data) in found.items():
            header = json.dumps({name: facts}).encode()
            yield name, load(len(header).to_bytes(8, "little") + header + data)[name]
