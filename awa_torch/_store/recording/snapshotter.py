"""Follow a model through training and keep its snapshots. Nothing here changes the model or ends a run."""

import threading
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch._messages import warn
from awa_torch._model.batches import is_plain, moved
from awa_torch._model.folding import refolded
from awa_torch._model.mixing import Shapes, is_averaged, mismatch, shapes_of
from awa_torch._model.state import ModelState, staged
from awa_torch._store.format.ledger import Snapshot
from awa_torch._store.format.manifest import Manifest
from awa_torch._store.format.tensors import open_if_whole, write_tensors
from awa_torch._store.recording.base import Base
from awa_torch._store.recording.changes import WeightFingerprint, before_optimizer_steps
from awa_torch._store.recording.means import Means
from awa_torch._store.recording.running_sum import RunningSum, reserve_sum
from awa_torch._store.recording.writer import Job, Writer
from awa_torch._store.space import trim_base

_Entries = Mapping[str, Tensor]


class Snapshotter:
    def __init__(
        self, folder: Path, manifest: Manifest, state: ModelState, device: str | torch.device | None
    ) -> None:
        self.ledger, self._pins = manifest.ledger, manifest.pins
        self.writer = Writer(folder)
        # Batches of classes that `weights_only` loading refuses stay here instead of on disk.
        self.unsaved_batches: dict[str, Any] = {}
        self._folder, self._state = folder, state
        self._reserved = reserve_sum(state, device if self.ledger.kind == "means" else "cpu")
        self._shapes: Shapes = {}
        self._parameters: set[str] = set()
        self._base = Base(folder, state, ())
        self._means: Means | None = None
        self._fingerprint: WeightFingerprint | None = None
        self._staging: dict[str, Tensor] = {}
        self._batch: Any = None
        self._lock = threading.RLock()
        self._busy_with: int | None = None
        self._owes_pin = False
        self._work(self.ledger.step, self._open)

    def _work(self, step: int, work: Callable[..., None], *arguments: Any) -> None:
        """It runs at every step, where torch's context managers would cost as much as the work."""
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):  # or the tensors made here could not be updated outside it
                return self._work(step, work, *arguments)
        with self._lock, torch.set_grad_enabled(False):
            try:
                self._busy_with = step
                work(*arguments)
            finally:
                self._busy_with = None
        if self._owes_pin:
            self._owes_pin = False
            self.pin()
        return None

    def _open(self) -> None:
        if self.ledger.base:
            with self.writer.guard():
                self._restore(self.ledger.base)
        self._commit([])
        self.writer.wait()

    def step(self, step: int, batch: Any = None) -> None:
        """Note the iterate just after optimizer step `step`, and the batch it trained on if that is wanted."""
        if step > self.ledger.step:
            self._work(step, self._step, step, batch)

    def _step(self, step: int, batch: Any) -> None:
        previous = self.ledger.step
        due = self.ledger.advance(step)
        self._batch = batch
        with self.writer.guard():
            self._add(previous)
        if due or (self._means and self._means.full):
            with self.writer.guard():
                self._snapshot(previous, due)
        if self._fingerprint:
            with self.writer.guard():
                self._fingerprint.note()

    def pin(self) -> int:
        """Make the present state resumable, and return its step. Its files outlive the next checkpoint.

        A signal handler can call this in the middle of any other method. Then it is done once that returns,
        and resuming finds it in the manifest.
        """
        if (step := self._busy_with) is not None:
            self._owes_pin = True
            return step
        self._work(self.ledger.step, self._pin)
        return self.ledger.step

    def _pin(self) -> None:
        self.writer.wait()
        if self._means and not self.ledger.partial:
            with self.writer.guard():
                entries = self._state.entries()
                if not mismatch(self._shapes, shapes_of(entries)):
                    self._base.compare(entries)
                    if not self._base.lost:
                        self._means.save(entries)
        pin = self.ledger.pin()
        # The checkpoint that asks for this is not on disk yet, so the one before it stays pinned.
        self._pins = [*[old for old in self._pins if old["step"] != pin["step"]][-1:], pin]
        self._commit([])
        self.writer.wait()

    def save_ending(self) -> None:
        """Store the present weights as the final ones, although training may still go on."""
        self._work(self.ledger.step, self._end, False)

    def _end(self, closing: bool) -> None:
        self.writer.wait()
        jobs: list[Job] = []
        with self.writer.guard():
            jobs = self._save_ending(closing)
        self._commit(jobs)
        self.writer.wait()

    def close(self, keep_final: bool) -> None:
        if not (keep_final and self.ledger.final):
            self._work(self.ledger.step, self._end, True)
        self._means, self._fingerprint, self._staging, self._base.frozen = None, None, {}, {}
        if self.ledger.kind == "means":
            files = Manifest(self.ledger, self._pins).files
            self.writer.submit([partial(trim_base, self._folder, self.ledger, files)])
        self.writer.close()

    def _store_thawed(self) -> None:
        """An optimizer is about to change them."""
        if self._base.thawed and self._busy_with is None:
            with self.writer.guard():
                self._work(self.ledger.step, lambda: self._base.store_thawed(self._state.entries()))

    def _describe_model(self, base: str, entries: _Entries) -> None:
        variables = self._state.variables()
        self._shapes = shapes_of(entries)
        self._parameters = {name for name in entries if isinstance(variables[name], nn.Parameter)}
        self._base = Base(self._folder / base, self._state, self._parameters)
        if self.ledger.kind == "means":
            device = self._reserved.device
            self._reserved = RunningSum(self._state, device)  # the real sum takes its place
            self._means = Means(self._folder, self.ledger, self._state, self._base, self._parameters, device)
        self._fingerprint = WeightFingerprint(self._state, variables, entries)
        self._fingerprint.note()

    def _begin(self, entries: _Entries) -> None:
        self.writer.wait()
        name, frozen = self.ledger.file_name("base", self.ledger.step), self._state.frozen_base()
        if self.ledger.base:  # what has moved is no longer the pretrained tensor
            intact = self._base.frozen.keys() - self._base.lost
            frozen = {key: value for key, value in frozen.items() if key in intact or key not in entries}
        self._describe_model(name, entries)
        self.ledger.base = name
        with self.writer.guard():
            self._base.write(entries, frozen)
        if self._base.frozen:
            before_optimizer_steps(self, Snapshotter._store_thawed)

    def _restore(self, base: str) -> None:
        """Continue a resumed run: relearn what has moved, and put the means back."""
        ledger, entries = self.ledger, self._state.entries()
        self._describe_model(base, entries)
        newest = filter(None, (*ledger.snapshots[-1:], ledger.carry, ledger.partial))
        files = [file for record in newest if (file := open_if_whole(self._folder, record.file))]
        self._base.restore(entries, {name for file in files for name in file.shapes} if files else None)
        if self._base.frozen:
            before_optimizer_steps(self, Snapshotter._store_thawed)
        if self._means:
            self._means.restore(entries)

    def _restart_if_changed(self, entries: _Entries, origin: int) -> bool:
        problem = mismatch(self._shapes, shapes_of(entries))
        if not problem and (lost := self._base.lost):
            problem = f"{lost[0]!r} has moved, and as part of a frozen base it was not stored"
        if problem:
            warn(f"The model changed by step {self.ledger.step} ({problem}); earlier snapshots are left out.")
            self.ledger.forget_snapshots()
            self.ledger.origin = max(origin, 0)
            self._begin(entries)
        return bool(problem)

    def _add(self, previous: int) -> None:
        if self.ledger.base is None:
            self._begin(self._state.entries())
        if self._base.thawed:  # since the optimizer's step, or with no optimizer to give notice
            with self.writer.guard():
                self._base.store_thawed(self._state.entries())
            self._restart_if_changed(self._state.entries(), previous)
        if self._means:
            try:
                self._means.add(self.ledger.step)
            except Exception:
                if not self._restart_if_changed(self._state.entries(), previous):
                    raise
                self._means.add(self.ledger.step)

    def _snapshot(self, previous: int, due: bool) -> None:
        self.writer.wait()  # for the memory that it writes from
        ledger, entries = self.ledger, self._state.entries()
        self._base.compare(entries)
        if self._restart_if_changed(entries, previous) and self._means:
            self._means.add(ledger.step)
        if self._means:
            jobs = self._means.snapshot(entries, due)
        else:
            record, jobs = self._iterate("step", self._stage(self._base.moving(entries)))
            ledger.add(record)
        if due:
            # Training has moved on, so the newest checkpoint is on disk.
            self._pins = self._pins[-1:]
            self._commit(jobs)

    def _stage(self, tensors: _Entries) -> dict[str, Tensor]:
        """Copy into the memory of the last write. So there is only ever one copy."""
        spare, self._staging = self._staging, {}
        for name, tensor in tensors.items():
            room = spare.pop(name, None)
            if room is not None and (room.shape, room.dtype) == (tensor.shape, tensor.dtype):
                self._staging[name] = room.copy_(tensor)
            else:
                self._staging[name] = staged(tensor)
        return self._staging

    def _iterate(self, prefix: str, tensors: _Entries) -> tuple[Snapshot, list[Job]]:
        """The record of the present iterate, and the jobs that write first it and then its batch."""
        ledger, step = self.ledger, self.ledger.step
        file, batch_file = ledger.file_name(prefix, step), None
        header: dict[str, Any] = {"first": step, "last": step, "size": 1}
        jobs: list[Job] = [partial(write_tensors, self._folder / file, tensors, self._parameters, **header)]
        if self._batch is not None:
            batch_file = ledger.file_name("batch", step, suffix="pt")
            if is_plain(self._batch):
                batch = moved(self._batch, torch.device("cpu"))
                jobs.append(partial(self.writer.write_batch, batch_file, batch))
            else:
                self.unsaved_batches[batch_file] = self._batch
        return Snapshot(step, step, ledger.attempt, file, batch_file), jobs

    def _save_ending(self, closing: bool) -> list[Job]:
        ledger, entries = self.ledger, self._state.entries()
        if ledger.base is None:
            self._begin(entries)
        if closing:
            # Pruning that has been made permanent since the last step is stored as training had it.
            entries = refolded(entries, {name: shape or () for name, shape in self._shapes.items()})
        newly_moved = self._base.compare(entries)
        if self._restart_if_changed(entries, ledger.step - 1):
            ledger.final_differs, newly_moved = True, []
        elif self._fingerprint and self._fingerprint.sees_a_change():
            ledger.final_differs = True
        with self.writer.guard():
            self._base.rebuild_if_lost(entries)
        # The final weights come first, as they matter most when the disk is nearly full.
        record, (write, *jobs) = self._iterate("final", self._base.moving(entries))
        with self.writer.guard():
            write()
        ledger.final = record
        if means := self._means:
            if ledger.final_differs:
                # Frozen weights that were only changed after the last step are no part of any iterate.
                late = [n for n in newly_moved if is_averaged(n, entries[n]) and not means.sums(n)]
                entries = {**entries, **dict(self._base.read(late))}
            with self.writer.guard():
                means.save(entries)
            with self.writer.guard():
                try:
                    means.save_ending(entries)
                finally:
                    if not closing:
                        means.restore(entries)
        return jobs

    def _commit(self, jobs: list[Job]) -> None:
        manifest = Manifest(self.ledger.copy(), list(self._pins))
        if self.unsaved_batches:
            kept = manifest.files
            self.unsaved_batches = {name: b for name, b in self.unsaved_batches.items() if name in kept}
        self.writer.submit([*jobs, partial(self.writer.commit, manifest)])
