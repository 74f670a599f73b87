"""The plain way to make a snapshot: copy the iterate. `Means` adds a running sum to it."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from torch import Tensor

from awa_torch._model.state import staged
from awa_torch._storage.format.ledger import Ledger, Snapshot
from awa_torch._storage.format.tensors import write_tensors
from awa_torch._storage.recording.base import Base
from awa_torch._storage.recording.writer import Job, Writer

Entries = Mapping[str, Tensor]


class Iterates:
    """The writer reads this object's own memory, so it must be idle for every call but `add`."""

    def __init__(self, ledger: Ledger, base: Base, writer: Writer) -> None:
        self._ledger, self._base, self._writer = ledger, base, writer
        self._staging: dict[str, Tensor] = {}

    def reset(self) -> None:
        """Forget the steps so far, and free their memory."""
        self._staging = {}

    def add(self, step: int, weight: int) -> bool:
        """Take in the present iterate, and say whether `snapshot` must be called even if none is due."""
        return False

    def save(self) -> None:
        """Write what resuming needs besides the snapshots."""

    def restore(self, entries: Entries) -> None:
        """Put back what `save` wrote, bit for bit."""

    def save_ending(self, entries: Entries, newly_moved: Collection[str], closing: bool) -> None:
        """Write what finishing needs besides the snapshots and the final iterate."""

    def close(self, files: Collection[str]) -> None:
        """Recording has stopped, and these are the run's files."""
        self.reset()

    def snapshot(self, entries: Entries, batch: Any, due: bool) -> list[Job]:
        """If a snapshot is `due`, enter it in the ledger and return the jobs that write it."""
        # Copy into the memory of the last write. So there is only ever one copy.
        spare, self._staging = self._staging, {}
        for name, tensor in self._base.moving(entries).items():
            room = spare.pop(name, None)
            if room is not None and (room.shape, room.dtype) == (tensor.shape, tensor.dtype):
                self._staging[name] = room.copy_(tensor)
            else:
                self._staging[name] = staged(tensor)
        record, jobs = self.iterate("step", self._staging, batch)
        self._ledger.add(record)
        return jobs

    def iterate(self, prefix: str, tensors: Entries, batch: Any) -> tuple[Snapshot, list[Job]]:
        """The record of the present iterate, and the jobs that write first it and then its batch."""
        ledger, step = self._ledger, self._ledger.step
        file = ledger.file_name(prefix, step)
        path, parameters = self._writer.folder / file, self._base.parameters
        jobs: list[Job] = [partial(write_tensors, path, tensors, parameters, first=step, last=step, size=1)]
        batch_file = None if batch is None else ledger.file_name("batch", step, suffix="pt")
        if batch_file:
            jobs += self._writer.keep_batch(batch_file, batch)
        return Snapshot(step, step, ledger.attempt, file, batch_file), jobs
