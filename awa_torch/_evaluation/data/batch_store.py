"""Batches that are read once and used many times."""

import io
import tempfile
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import IO, Any, NamedTuple

import torch

from awa_torch._model.batches import cloned, is_plain, moved, size_in_bytes
from awa_torch._storage import SCRATCH_PREFIX


class _Spooled(NamedTuple):
    start: int
    size: int


class BatchStore:
    """Beyond `budget` bytes they wait in a file with no name under `scratch`, so a killed process leaves none behind.

    Each read is a copy, as a model may edit its batch.
    """

    def __init__(self, budget: int, scratch: Path | None = None) -> None:
        self._room, self._scratch = budget, scratch
        self._file: IO[bytes] | None = None
        self._batches: list[Any] = []

    def append(self, batch: Any) -> None:
        self._room -= size_in_bytes(batch)
        if self._room >= 0 or not is_plain(batch):
            self._batches.append(cloned(batch))
            return
        self._file = self._file or tempfile.TemporaryFile(prefix=SCRATCH_PREFIX, dir=self._scratch)  # noqa: SIM115
        start = self._file.seek(0, io.SEEK_END)
        torch.save(moved(batch, torch.device("cpu")), self._file)
        self._batches.append(_Spooled(start, self._file.tell() - start))

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, number: int) -> Any:
        kept = self._batches[number]
        if self._file is None or not isinstance(kept, _Spooled):
            return cloned(kept)
        self._file.seek(kept.start)
        return torch.load(io.BytesIO(self._file.read(kept.size)), weights_only=True)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


class Rereadable:
    """An iterator of batches, such as a generator, that can be read from its start again."""

    def __init__(self, batches: Iterator[Any]) -> None:
        self._unread, self._read = batches, BatchStore(64 << 20)

    def __iter__(self) -> Iterator[Any]:
        for number in count():
            if number == len(self._read):
                try:
                    self._read.append(next(self._unread))
                except StopIteration:
                    return
            yield self._read[number]
