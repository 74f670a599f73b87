"""Write a run's files in the background, one job at a time, turning failures into warnings.

The background thread is given tensors on the CPU only, since some devices abort if two threads use them.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch

from awa_torch._messages import describe, warn
from awa_torch._model.batches import is_plain, moved
from awa_torch._storage.format.atomic import atomically, flush
from awa_torch._storage.format.manifest import Manifest
from awa_torch._storage.remote.addresses import is_staged
from awa_torch._storage.remote.uploader import Uploader

Job = Callable[[], object]


class Writer:
    def __init__(self, folder: Path, writes: bool) -> None:
        self.folder = folder
        self._uploader = Uploader(folder) if writes and is_staged(folder) else None
        self.last_failure: str | None = None
        # Batches of classes that `weights_only` loading refuses stay here instead of on disk.
        self.unsaved_batches: dict[str, Any] = {}
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="awa-writer")
        self._job: Future[None] | None = None
        self._flushed: set[str] = set()
        self._failures: list[str] = []
        self._reported: set[str] = set()

    def submit(self, steps: list[Job]) -> None:
        """Run the steps in order. A step that fails does not stop the rest."""
        self.wait()
        self._job = self._thread.submit(self._run, steps)

    def _run(self, steps: list[Job]) -> None:
        for step in steps:
            with self.guard():
                step()
        if self._uploader:
            self._uploader.request()

    def guard(self) -> "Writer":
        """Within this an exception becomes a warning at the next `wait`."""
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if isinstance(error, Exception):
            self.last_failure = describe(error)
            self._failures.append(self.last_failure)
        return isinstance(error, Exception)

    def wait(self) -> None:
        if self._job is not None:
            self._job.result()
            self._job = None
        if self._uploader:
            self._uploader.report()
        while self._failures:
            failure = self._failures.pop(0)
            if (kind := failure.partition(":")[0]) not in self._reported:
                self._reported.add(kind)
                warn(
                    f"Could not record a snapshot in {self.folder} ({failure}). Training goes on without it."
                )

    def upload(self) -> None:
        """Wait until the run's store, if it has one, holds what has been written."""
        if self._uploader:
            self._uploader.send()
            self._uploader.report()

    def close(self) -> None:
        self.wait()
        self._thread.shutdown()
        if self._uploader:
            self._uploader.close()

    def keep_batch(self, name: str, batch: Any) -> list[Job]:
        """The job that writes it, if any."""
        if is_plain(batch):
            return [partial(self._write_batch, name, moved(batch, torch.device("cpu")))]
        self.unsaved_batches[name] = batch
        return []

    def _write_batch(self, name: str, batch: Any) -> None:
        with atomically(self.folder / name, flushed=False) as scratch:
            torch.save(batch, scratch)

    def commit(self, jobs: list[Job], manifest: Manifest) -> None:
        """Run the jobs, and then write the manifest that names their files."""
        for name in self.unsaved_batches.keys() - manifest.files:
            del self.unsaved_batches[name]
        self.submit([*jobs, partial(self._write_manifest, manifest)])

    def _write_manifest(self, manifest: Manifest) -> None:
        """New files reach the device before the manifest names them, and so before older ones are deleted."""
        ledger = manifest.ledger
        for name in ledger.files.union(filter(None, [manifest.model_file])) - self._flushed:
            flush(self.folder / name)
        # These two can be written again under the same name.
        self._flushed = ledger.files - {record.file for record in (ledger.ending, ledger.final) if record}
        manifest.commit(self.folder)
