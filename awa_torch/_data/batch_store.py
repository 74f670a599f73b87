"""Batches that are read once and used many times."""

import tempfile
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import torch

from awa_torch._model.batches import cloned, is_plain, moved, size_in_bytes
from awa_torch._store import SCRATCH_PREFIX


class BatchStore:
    """Beyond `budget` bytes they wait on disk, under `scratch`. Each read is a copy, as a model may edit its batch."""

    def __init__(self, budget: int, scratch: Path | None = None) -> None:
        self._room, self._scratch = budget, scratch
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._batches: list[Any] = []

    def append(self, batch: Any) -> None:
        self._room -= size_in_bytes(batch)
        if self._room >= 0 or not is_plain(batch):
            self._batches.append(cloned(batch))
            return
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=self._scratch)
        path = Path(self._folder.name) / f"{len(self)}.pt"
        torch.save(moved(batch, torch.device("cpu")), path)
        self._batches.append(path)

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, number: int) -> Any:
        kept = self._batches[number]
        return torch.load(kept, weights_only=True) if isinstance(kept, Path) else cloned(kept)

    def close(self) -> None:
        if self._folder is not None:
            self._folder.cleanup()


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
