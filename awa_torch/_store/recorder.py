"""Follow a model through training and keep its snapshots. Nothing here changes the model or ends a run."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch._messages import warn
from awa_torch._model.mixing import Shapes, is_sound, mismatch, shapes_of
from awa_torch._model.state import ModelState
from awa_torch._store.folder import Manifest
from awa_torch._store.ledger import Snapshot
from awa_torch._store.running_sum import RunningSum
from awa_torch._store.tensor_files import READ_ERRORS, TensorFile
from awa_torch._store.writer import Writer

# Rounding error grows with the length of a float32 sum, so longer segments are folded into their file.
_LONGEST_SUM = 1024

_Job = Callable[[], None]


def _same_bits(first: Tensor, second: Tensor) -> bool:
    if (first.dtype, first.shape) != (second.dtype, second.shape):
        return False
    return torch.equal(first.cpu().reshape(-1).view(torch.uint8), second.reshape(-1).view(torch.uint8))


class Recorder:
    """The first iterate is stored whole, as the base. Later files leave out entries that still equal it."""

    def __init__(
        self, folder: Path, manifest: Manifest, state: ModelState, device: torch.device | None
    ) -> None:
        self.ledger, self._pins = manifest.ledger, manifest.pins
        self.writer = Writer(folder)
        self._state, self._device = state, device
        self._shapes: Shapes = {}
        self._parameters: set[str] = set()
        self._moving: set[str] = set()
        self._sum: RunningSum | None = None
        self._batch: Any = None
        self._mid_update = False
        if self.ledger.base:
            self._take_up()
        self._commit([])
        self.writer.wait()

    def step(self, step: int, batch: Any = None) -> None:
        """Note the iterate just after optimizer step `step`, and the batch it trained on if that is wanted."""
        if step <= self.ledger.step:
            return
        self._mid_update = True
        previous = self.ledger.step
        due = self.ledger.advance(step)
        self._batch = batch
        with self.writer.guard():
            if self.ledger.base is None:
                self._begin()
            if self._sum is not None:
                try:
                    self._add(self._sum)
                except Exception:
                    self._sum.reset()
                    if not self._restart_if_reshaped(previous):
                        raise
            if due or (self._sum is not None and self._sum.count >= _LONGEST_SUM):
                self._restart_if_reshaped(previous)
                self._snapshot()
        self._mid_update = False

    def pin(self) -> None:
        """Make the present state resumable, and keep its files until a newer checkpoint has been written."""
        with self.writer.guard():
            jobs = self._save_partial()
            pin = self.ledger.pin()
            # The checkpoint that asks for this is not on disk yet, so the one before it stays pinned.
            self._pins = [*[old for old in self._pins if old["step"] != pin["step"]][-1:], pin]
            self._commit(jobs)
        self.writer.wait()

    def save_ending(self) -> None:
        """Store the present iterate as the final one. Training may still go on."""
        with self.writer.guard():
            if self.ledger.base is None:
                self._begin()
            self._restart_if_reshaped(self.ledger.step - 1)
            self.writer.submit(self._save_partial())
            self.ledger.final, jobs = self._capture("final", None)
            self._commit(jobs)
        self.writer.wait()

    def close(self) -> None:
        self.save_ending()
        self.writer.close()
        self._sum = None

    def _describe_model(self) -> dict[str, Tensor]:
        entries = self._state.entries()
        self._shapes = shapes_of(entries)
        self._parameters = {
            name for name, v in self._state.variables().items() if isinstance(v, nn.Parameter)
        }
        # Stored with every snapshot, so that each is seen to have diverged.
        self._moving = {
            name for name in self._parameters & entries.keys() if not is_sound(entries[name], True)
        }
        if self.ledger.kind == "means":
            self._sum = RunningSum(self._state, self._device)
        return entries

    def _begin(self) -> None:
        self.writer.wait()
        entries = self.writer.stage(self._describe_model().items())
        self.ledger.base = self.ledger.file_name("base", self.ledger.step)
        self.writer.submit([partial(self.writer.write, self.ledger.base, entries, self._parameters)])
        if self._sum is not None:
            self._sum.follow(self._moving)

    def _take_up(self) -> None:
        """Continue a resumed run: relearn what has moved, and put the running sum back bit for bit."""
        entries = self._describe_model()
        # An entry can have moved and come back to its first value.
        for record in (*self.ledger.snapshots[-1:], self.ledger.partial):
            if file := record and self._open(record.file):
                self._moving.update(file.shapes.keys() & entries.keys())
        self._find_moving(entries, None)
        if self._sum is None:
            return
        saved = self.ledger.partial and self._open(self.ledger.partial.file)
        if not saved:
            self._sum.follow(self._moving)
            return
        self._sum.count, self._sum.first = saved.size, saved.first
        self._follow_from_base(self._sum, set(saved.sums))
        self._sum.fill(dict(saved.read(saved.sums)))

    def _open(self, name: str | None) -> TensorFile | None:
        self.writer.wait()
        with suppress(*READ_ERRORS):
            return TensorFile.open(self.writer.folder / str(name))
        return None

    def _follow_from_base(self, total: RunningSum, saved: set[str]) -> None:
        """Start summing further entries mid-segment. Those without a `saved` sum held their base value."""
        added = [name for name in total.follow(saved) if name not in saved]
        base = self._open(self.ledger.base)
        for name, value in base.read(added) if base else self._state.entries().items():
            if name in added:
                total.catch_up(name, value)

    def _add(self, total: RunningSum) -> None:
        if total.thawed:
            self._follow_from_base(total, set())
        total.add(self.ledger.step)

    def _restart_if_reshaped(self, origin: int) -> bool:
        problem = mismatch(self._shapes, shapes_of(self._state.entries()))
        if problem:
            warn(f"The model changed by step {self.ledger.step} ({problem}); earlier snapshots are left out.")
            self.ledger.snapshots, self.ledger.origin, self.ledger.partial = [], origin, None
            self._begin()
            if self._sum is not None:
                self._sum.add(self.ledger.step)
        return bool(problem)

    def _find_moving(self, entries: dict[str, Tensor], total: RunningSum | None) -> None:
        still = [name for name in entries if name not in self._moving]
        base = self._open(self.ledger.base) if still else None
        if base is None:
            self._moving.update(still)
            return
        for name, start in base.read(still):
            unmoved = _same_bits(entries[name], start)
            if unmoved and total is not None and name in total.sums:
                mean = total.sums[name].cpu() / total.count
                unmoved = torch.allclose(mean, start.to(mean.dtype), rtol=1e-4, atol=0)
            if not unmoved:
                self._moving.add(name)

    def _capture(self, prefix: str, total: RunningSum | None) -> tuple[Snapshot, list[_Job]]:
        """Copy the iterate, or the segment in `total`; return its record and the jobs that write it."""
        self.writer.wait()  # for the staging memory
        ledger, entries = self.ledger, self._state.entries()
        self._find_moving(entries, total)
        sums = {name: value for name, value in total.sums.items() if name in self._moving} if total else {}
        tensors = self.writer.stage(
            (name, sums.get(name, entries[name])) for name in entries if name in self._moving
        )
        first, size = (total.first, total.count) if total else (ledger.step, 1)
        header: dict[str, Any] = {"first": first, "last": ledger.step, "size": size}
        if prefix == "sum":
            header["sums"] = list(sums)
        else:
            for name in sums:
                tensors[name].div_(size)
        file = ledger.file_name(prefix, *([first] if total else []), ledger.step)
        jobs: list[_Job] = [partial(self.writer.write, file, tensors, self._parameters, **header)]
        batch_file = None
        if self._batch is not None and prefix != "sum":
            batch_file = ledger.file_name("batch", ledger.step, suffix="pt")
            jobs.append(partial(self.writer.write_batch, batch_file, self._batch))
        return Snapshot(first, ledger.step, ledger.attempt, file, batch_file), jobs

    def _save_partial(self) -> list[_Job]:
        # An interrupt in the middle of an update leaves a sum that does not match its count.
        if self._sum is None or self._sum.count == 0 or self.ledger.partial or self._mid_update:
            return []
        self.ledger.partial, jobs = self._capture("sum", self._sum)
        return jobs

    def _snapshot(self) -> None:
        ledger = self.ledger
        try:
            snapshot, jobs = self._capture("mean" if self._sum else "step", self._sum)
        finally:
            if self._sum is not None:
                self._sum.reset()
                self._sum.follow(self._moving)
        ledger.snapshots.append(snapshot)
        groups = ledger.groups()
        ledger.snapshots = [group[-1] for group in groups]
        if self._sum is not None and any(len(group) > 1 for group in groups):
            base = self._open(ledger.base)
            for place, group in enumerate(groups):
                if len(group) > 1:
                    file = ledger.file_name("mean", group[0].first, group[-1].last)
                    ledger.snapshots[place] = replace(group[-1], first=group[0].first, file=file)
                    jobs.append(partial(self.writer.merge, group, file, base))
        # Training has moved on, so the newest checkpoint is on disk.
        self._pins = self._pins[-1:]
        self._commit(jobs)

    def _commit(self, jobs: list[_Job]) -> None:
        frozen = replace(self.ledger, snapshots=list(self.ledger.snapshots), facts=dict(self.ledger.facts))
        jobs.append(partial(self.writer.commit, Manifest(frozen, list(self._pins))))
        self.writer.submit(jobs)
