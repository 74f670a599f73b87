"""Follow a model through training and keep its snapshots. Nothing here changes the model or ends a run."""

import math
import shutil
import threading
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from awa_torch._messages import warn
from awa_torch._model.folding import refolded
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._storage.format.ledger import GROWING, Ledger
from awa_torch._storage.format.manifest import LOCK, MANIFEST, Manifest, shard_dir
from awa_torch._storage.format.tensors import open_if_whole
from awa_torch._storage.format.versions import stamped
from awa_torch._storage.recording.base import Base
from awa_torch._storage.recording.changes import WeightFingerprint, before_optimizer_steps
from awa_torch._storage.recording.cpu_copy import CpuCopy
from awa_torch._storage.recording.iterates import Entries, Iterates
from awa_torch._storage.recording.means import Means
from awa_torch._storage.recording.model_file import model_file_name, write_model_file
from awa_torch._storage.recording.resume import rewind
from awa_torch._storage.recording.start import claim_folder, find_source
from awa_torch._storage.recording.unsaved import note_if_unsaved
from awa_torch._storage.recording.writer import Job, Writer
from awa_torch._storage.remote.addresses import address, is_staged
from awa_torch._storage.remote.store import RemoteFolder


@torch.no_grad()
def _outside_autograd(work: Callable[..., None], *arguments: Any) -> None:
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False):  # or the tensors made here could not be updated outside it
            _outside_autograd(work, *arguments)
    else:
        work(*arguments)


class Recording:
    """Starting is a collective. Stepping, saving and closing are local, so they are safe in a crash.

    Replicas leave the writing to the leader. With a sharded model each rank records its own shard.
    """

    saves_in_background = False  # the host's checkpoints exist only once it begins one at a later step

    def __init__(
        self,
        state: ModelState,
        ranks: Ranks,
        dirpath: Path,
        ledger: Ledger,
        sum_device: torch.device,
        saved: Mapping[str, Any] | None = None,
        checkpoint: Path | None = None,
        last_step: float = math.inf,
        may_stop: bool = False,
        rules: Mapping[str, str] | None = None,
    ) -> None:
        """`ledger` is for a fresh start, which is also what a `saved` state that cannot be used leads to."""
        ranks.together(state.check_recordable)
        source = None if saved is None else find_source(saved, ledger.kind, state, ranks, dirpath, checkpoint)
        self._state, self._ranks, self.resumed, self.open = state, ranks, source is not None, True
        self._fingerprint: WeightFingerprint | None = None
        self._batch: Any = None
        self._mutex = threading.RLock()
        self._busy_with: int | None = None
        self._owes_pin = False
        self.cpu_copy, self._rules = CpuCopy(), rules or {}
        self._model_file: str | None = None
        with ExitStack() as locks:
            self.run_dir = claim_folder(source, dirpath, saved is not None, ranks, locks)
            self.folder, manifest = shard_dir(self.run_dir, ranks), Manifest(ledger)
            if source is not None:
                settings = ledger.every, ledger.limit, last_step, may_stop
                manifest = ranks.together(lambda: rewind(*source, self.folder, ranks, settings))
            self.ledger, self._pins = manifest.ledger, manifest.pins
            if ledger.sum_every != GROWING:  # otherwise a resumed run keeps its own
                self.ledger.sum_every = ledger.sum_every
            self._writer, self._base = Writer(self.folder, ranks.writes), Base(self.folder, state)
            self.unsaved_batches = self._writer.unsaved_batches
            parts = self.ledger, self._base, self._writer
            sums = ledger.kind == "means" and ranks.writes
            self._snapshots = Means(*parts, state, sum_device, self.cpu_copy) if sums else Iterates(*parts)
            self._work(self._open)
            self._locks = locks.pop_all()

    @property
    def last_failure(self) -> str | None:
        return self._writer.last_failure

    @property
    def changed_since_last_step(self) -> bool:
        """Whether `close` found other weights than the last step left. Only ranks that write can tell."""
        return self._ranks.writes and not self.open and self.ledger.final_differs

    def step(self, step: int, batch: Any = None) -> None:
        """Note the iterate just after optimizer step `step`, and the batch it trained on if that is wanted."""
        if not self._ranks.writes:
            self.ledger.step = step
        elif step > self.ledger.step:
            self._exclusively(step, self._step, step, batch if self._ranks.leads else None)

    def state_dict(self, holds_result: bool = False) -> dict[str, Any]:
        """Plain data that refers to the snapshots, so checkpoints stay small and load weights-only.

        A signal handler can call this in the middle of any other method. Then the files are pinned once that
        returns, and resuming finds the pin in the manifest.
        """
        if (step := self._busy_with) is not None:
            self._owes_pin = True
        elif self.open:
            self._work(self._pin)
        ledger = self.ledger.to_dict() | ({} if step is None else {"step": step})
        content = {
            "run_dir": address(self.run_dir),
            "shards": self._ranks.shards,
            "holds_result": holds_result,
        }
        return stamped("state", content | {"ledger": ledger})

    def stored(self, names: Collection[str]) -> dict[str, Tensor]:
        """The newest values that the folder has of those entries."""
        self._writer.wait()
        files = (
            open_if_whole(self.folder, name, checked=True)
            for name in (self.ledger.base, *self.ledger.newest_files)
        )
        return {
            name: entry
            for file in files
            if file
            for name, entry in file.read([n for n in names if n in file.shapes])
        }

    def save_ending(self) -> None:
        """Store the present weights as the final ones, although training may still go on."""
        self.ledger.paused = True
        self._work(self._end, False)

    def close(self, paused: bool, keep_final: bool = False) -> None:
        """`paused` if training has stopped short of its plan, so that the run must stay fit to resume."""
        if not self.open:
            return
        self.open, self.ledger.paused = False, paused
        with self._locks:
            if keep_final and self.ledger.final:
                self._work(self._commit, [], True)
            else:
                self._work(self._end, True)
                with self._writer.guard():
                    self._work(note_if_unsaved, self.folder, self._manifest(), self._state, self._base)
            self._fingerprint, self._base.frozen = None, {}
            self.cpu_copy.release()
            self._snapshots.close(self._manifest().files)
            self._writer.close()

    def discard(self) -> None:
        """Stop, and delete the folder of a run that has nothing in it."""
        self.open = False
        with self._locks:
            self._writer.close()
        if self._ranks.writes:
            shutil.rmtree(self.folder, ignore_errors=True)
            if is_staged(self.folder):
                with suppress(Exception):
                    RemoteFolder(address(self.folder)).delete(MANIFEST)
            with suppress(OSError):  # the last rank to get here succeeds
                (self.run_dir / LOCK).unlink(missing_ok=True)
                self.run_dir.rmdir()

    @property
    def is_empty(self) -> bool:
        return not (self.resumed or self._pins or self.ledger.step > self.ledger.origin or self.ledger.base)

    def _work(self, work: Callable[..., None], *arguments: Any) -> None:
        if self._ranks.writes:
            self._exclusively(self.ledger.step, _outside_autograd, work, *arguments)

    def _exclusively(self, step: int, work: Callable[..., None], *arguments: Any) -> None:
        with self._mutex:
            try:
                self._busy_with = step
                work(*arguments)
            finally:
                self._busy_with = None
        if self._owes_pin:
            self._owes_pin = False
            self._work(self._pin)

    def _open(self) -> None:
        """Continue a resumed run: relearn what has moved, and put back what was saved."""
        if self.ledger.base:
            with self._writer.guard():
                entries = self._state.entries()
                self._base.restore(self.ledger.base, entries, self.ledger.newest_files)
                self._watch(entries)
                self._snapshots.restore(entries)
        self._commit([], wait=True)
        self._writer.upload()

    def _begin(self, entries: Entries) -> None:
        self._writer.wait()
        self._snapshots.reset()
        self.ledger.base = self.ledger.file_name("base", self.ledger.step)
        with self._writer.guard():
            self._base.write(self.ledger.base, entries)
        self._watch(entries)

    def _watch(self, entries: Entries) -> None:
        self._fingerprint = WeightFingerprint(self._state, entries)
        if self._base.frozen:
            before_optimizer_steps(self, Recording._store_thawed)

    def _store_thawed(self) -> None:
        """An optimizer is about to change them."""
        if self._base.thawed and self._busy_with is None:
            with self._writer.guard():
                self._work(self._base.store_thawed)

    def _restart_if_changed(self, entries: Entries, origin: int) -> bool:
        if problem := self._base.misfit(entries):
            warn(f"The model changed by step {self.ledger.step} ({problem}); earlier snapshots are left out.")
            self.ledger.forget_snapshots()
            self.ledger.origin, self.ledger.unsummed = max(origin, 0), 0
            self._begin(entries)
        return bool(problem)

    def _step(self, step: int, batch: Any) -> None:
        ledger, previous, self._batch = self.ledger, self.ledger.step, batch
        due = ledger.advance(step)
        weight = ledger.weigh(previous, due) if ledger.kind == "means" else 0
        if due or weight or ledger.base is None or self._base.frozen:
            _outside_autograd(self._record, previous, due, weight)
        if self._fingerprint:
            with self._writer.guard():
                self._fingerprint.note()

    def _record(self, previous: int, due: bool, weight: int) -> None:
        full = False
        with self._writer.guard():
            full = self._add(previous, weight)
        if due or full:
            with self._writer.guard():
                self._snapshot(previous, due)

    def _add(self, previous: int, weight: int) -> bool:
        if self.ledger.base is None:
            self._begin(self._state.entries())
        if self._base.thawed:  # since the optimizer's step, or with no optimizer to give notice
            with self._writer.guard():
                self._base.store_thawed()
            weight = 1 if self._restart_if_changed(self._state.entries(), previous) else weight
        try:
            return self._snapshots.add(self.ledger.step, weight)
        except Exception:
            if not self._restart_if_changed(self._state.entries(), previous):
                raise
            return self._snapshots.add(self.ledger.step, 1)

    def _snapshot(self, previous: int, due: bool) -> None:
        self._writer.wait()  # for the memory that it writes from
        entries = self._state.entries()
        self._base.compare(entries)
        if self._restart_if_changed(entries, previous):
            self._snapshots.add(self.ledger.step, 1)
        jobs = self._snapshots.snapshot(entries, self._batch, due)
        if due:
            if not self.saves_in_background:  # training has moved on, so the newest checkpoint is on disk
                self._pins = self._pins[-1:]
            self._commit(jobs)

    def _pin(self) -> None:
        """Make the present state resumable. Its files outlive the next checkpoint."""
        self._writer.wait()
        with self._writer.guard():
            self._snapshots.save()
        pin = self.ledger.pin()
        # The checkpoint that asks for this is not on disk yet, so the one before it stays pinned.
        self._pins = [*[old for old in self._pins if old["step"] != pin["step"]][-1:], pin]
        self._commit([], wait=True)
        self._writer.upload()

    def _end(self, closing: bool) -> None:
        self._writer.wait()
        jobs: list[Job] = []
        with self._writer.guard():
            jobs = self._save_final(closing)
        self._commit(jobs, wait=True)

    def _save_final(self, closing: bool) -> list[Job]:
        ledger, entries = self.ledger, self._state.entries()
        if ledger.base is None:
            self._begin(entries)
        if closing:
            # Pruning that has been made permanent since the last step is stored as training had it.
            entries = refolded(entries, {name: shape or () for name, shape in self._base.shapes.items()})
        newly_moved = self._base.compare(entries)
        if self._restart_if_changed(entries, ledger.step - 1):
            ledger.final_differs, newly_moved = True, []
        elif self._fingerprint and self._fingerprint.sees_a_change():
            ledger.final_differs = True
        with self._writer.guard():
            self._base.rebuild_if_lost(entries)
        # The final weights come first, as they matter most when the disk is nearly full.
        record, (write, *jobs) = self._snapshots.iterate("final", self._base.moving(entries), self._batch)
        with self._writer.guard():
            write()
        ledger.final = record
        with self._writer.guard():
            self._snapshots.save_ending(entries, newly_moved, closing)
        return jobs

    def _manifest(self) -> Manifest:
        return Manifest(self.ledger.copy(), list(self._pins), model_file=self._model_file)

    def _commit(self, jobs: list[Job], wait: bool = False) -> None:
        if self.ledger.base and self._model_file != (name := model_file_name(self.ledger)):
            self._model_file = None
            with self._writer.guard():
                write_model_file(self.folder / name, self._state, self._base, self._rules)
                self._model_file = name
        self._writer.commit(jobs, self._manifest())
        if wait:
            self._writer.wait()
