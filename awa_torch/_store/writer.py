"""Write a run's files in the background, one job at a time, turning failures into warnings."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from awa_torch._messages import describe, warn
from awa_torch._model.batches import is_plain, moved
from awa_torch._model.mixing import is_sound
from awa_torch._model.state import staged
from awa_torch._store.files import atomically, link_or_copy
from awa_torch._store.folder import Manifest
from awa_torch._store.ledger import Snapshot
from awa_torch._store.tensor_files import READ_ERRORS, TensorFile, mix_files, write_tensors


class Writer:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        # Batches of classes that `weights_only` loading refuses stay here instead of on disk.
        self.unsaved_batches: dict[str, Any] = {}
        self.last_failure: str | None = None
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="awa-writer")
        self._job: Future[None] | None = None
        self._staging: dict[str, Tensor] = {}
        self._failures: list[str] = []
        self._reported: set[str] = set()

    def stage(self, tensors: Iterable[tuple[str, Tensor]]) -> dict[str, Tensor]:
        """Copy into the memory of the last write, which must be over. So there is only ever one copy."""
        spare, self._staging = self._staging, {}
        for name, tensor in tensors:
            room = spare.pop(name, None)
            if room is not None and (room.shape, room.dtype) == (tensor.shape, tensor.dtype):
                self._staging[name] = room.copy_(tensor)
            else:
                self._staging[name] = staged(tensor)
        return self._staging

    def submit(self, steps: list[Callable[[], None]]) -> None:
        """Run the steps in order. A step that fails does not stop the rest."""
        self.wait()
        self._job = self._thread.submit(self._run, steps)

    def _run(self, steps: list[Callable[[], None]]) -> None:
        for step in steps:
            with self.guard():
                step()

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.last_failure = describe(error)
            self._failures.append(self.last_failure)

    def wait(self) -> None:
        if self._job is not None:
            self._job.result()
            self._job = None
        while self._failures:
            failure = self._failures.pop(0)
            if (kind := failure.partition(":")[0]) not in self._reported:
                self._reported.add(kind)
                warn(
                    f"Could not record a snapshot in {self.folder} ({failure}). Training goes on without it."
                )

    def close(self) -> None:
        self.wait()
        self._thread.shutdown()
        self._staging = {}

    def write(
        self, name: str, tensors: dict[str, Tensor], parameters: Collection[str], **header: Any
    ) -> None:
        finite = all(is_sound(tensor, key in parameters) for key, tensor in tensors.items())
        write_tensors(self.folder / name, tensors, finite=finite, **header)

    def write_batch(self, name: str, batch: Any) -> None:
        if is_plain(batch):
            with atomically(self.folder / name) as scratch:
                torch.save(moved(batch, torch.device("cpu")), scratch)
        else:
            self.unsaved_batches[name] = batch

    def merge(self, group: Sequence[Snapshot], name: str, base: TensorFile | None) -> None:
        """Write the exact mean of adjoining segments, skipping any that are lost or NaN."""
        parts = []
        for snapshot in group:
            with suppress(*READ_ERRORS):
                parts.append(TensorFile.open(self.folder / snapshot.file))
        parts = [part for part in parts if part.finite] or parts[-1:]
        if not parts:
            return
        size = sum(part.size for part in parts)
        names = dict.fromkeys(key for part in parts for key in part.shapes)
        try:
            mean = self.stage(mix_files([(part, part.size / size) for part in parts], base, names))
            header = {
                "first": parts[0].first,
                "last": parts[-1].last,
                "size": size,
                "finite": parts[0].finite,
            }
            write_tensors(self.folder / name, mean, **header)
        except READ_ERRORS:
            # A link needs no space, so a full disk costs part of this stretch of the run and not all of it.
            link_or_copy(parts[-1].path, self.folder / name)
            raise

    def commit(self, manifest: Manifest) -> None:
        kept = manifest.files
        self.unsaved_batches = {name: batch for name, batch in self.unsaved_batches.items() if name in kept}
        manifest.commit(self.folder)
