"""Record the means of a run: a running sum, folded now and then into a mean."""

import math
import statistics
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch._model.mixing import is_averaged, is_sound, summing_dtype
from awa_torch._model.state import ModelState, staged
from awa_torch._storage.format.ledger import Ledger, Snapshot
from awa_torch._storage.format.tensors import TensorFile, open_if_whole, write_tensors
from awa_torch._storage.recording.base import Base
from awa_torch._storage.recording.changes import fetched
from awa_torch._storage.recording.cpu_copy import CpuCopy
from awa_torch._storage.recording.iterates import Entries, Iterates
from awa_torch._storage.recording.running_sum import RunningSum
from awa_torch._storage.recording.writer import Job, Writer
from awa_torch._storage.space import trim_base

# Rounding error grows with the number of terms in a float32 sum.
_LONGEST_SUM = 1024
# Masks of -inf or of the lowest float would overflow a sum.
_LARGEST_SUMMED = 1e30
# A difference of two means is only as exact as their size allows, so one that dwarfs the weights is ended.
_MOST_EXCESS = 32
_LEAST_SCALE = 1e-3


def _can_sum(name: str, entry: Tensor) -> bool:
    return is_averaged(name, entry) and entry.dtype.itemsize >= 2


def _peaks(tensors: Mapping[str, Tensor]) -> dict[str, float]:
    """The largest magnitude in each, or NaN if it holds one."""
    ends = fetched({name: torch.stack(t.aminmax()) for name, t in tensors.items() if t.numel()})
    return dict.fromkeys(tensors, 0.0) | {name: max(-low, high) for name, (low, high) in ends.items()}


class _Mean:
    """The mean of all iterates so far. Any window of the run is the difference of two of these."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.latest: set[str] = set()  # floating entries that cannot be averaged
        self.first = self.last = self.size = 0

    def load(self, file: TensorFile) -> None:
        self.tensors.clear()
        self.tensors = {name: value.clone() for name, value in file.read(file.shapes)}
        self.latest = set(file.latest)
        self.first, self.last, self.size = file.first, file.last, file.size

    def start_from(self, name: str, value: Tensor) -> None:
        """Take in an entry that has had this value all along."""
        self.tensors[name] = value.to(summing_dtype(value.dtype), copy=True)

    def dwarfs(self, scales: Mapping[str, float]) -> bool:
        """Whether weights that were once huge would drown weights of these magnitudes."""
        if not (self.size and scales):
            return False
        # Judged against the whole model as well, so that a tensor may dwindle to nothing.
        usual = max(statistics.median(scales.values()), _LEAST_SCALE)
        own = _peaks({name: self.tensors[name] for name in scales if name in self.tensors})
        return not all(peak <= _MOST_EXCESS * max(scales[name], usual) for name, peak in own.items())

    def fold(
        self, values: Mapping[str, Tensor], averaged: Collection[str], first: int, last: int, size: int
    ) -> None:
        """Take in the mean of `size` more iterates."""
        for name, value in values.items():
            held = self.tensors.get(name)
            if name not in averaged:
                self.tensors[name] = staged(value)
            elif held is None:
                self.tensors[name] = staged(value).to(summing_dtype(value.dtype))
            elif self.size:
                held.lerp_(value.to(held), size / (self.size + size))
            else:
                held.copy_(value)
        self.first, self.last, self.size = self.first if self.size else first, last, self.size + size


class Means(Iterates):
    """An error or an interrupt can leave the sum or the mean half updated. The next call then starts it anew."""

    def __init__(
        self,
        ledger: Ledger,
        base: Base,
        writer: Writer,
        state: ModelState,
        device: torch.device,
        cpu_copy: CpuCopy,
    ) -> None:
        super().__init__(ledger, base, writer)
        self._folder, self._state = writer.folder, state
        self._empty_sum = partial(RunningSum, state, device, cpu_copy)
        self._sum, self._mean = self._empty_sum(), _Mean()
        self._frozen: dict[str, nn.Parameter] = {}  # the parameters that are not summed
        self._sum_is_torn, self._mean_is_torn = True, False

    def reset(self) -> None:
        self._sum, self._mean, self._frozen = self._empty_sum(), _Mean(), {}
        self._sum_is_torn, self._mean_is_torn = True, False

    def _new_sum(
        self, entries: Entries, unsummed: Collection[str] = (), summed: Collection[str] = ()
    ) -> None:
        """Sum whatever trains or has been seen to move."""
        variables = self._state.variables()
        self._sum = self._empty_sum()
        floating = [name for name, entry in entries.items() if _can_sum(name, entry)]
        self._frozen = {name: variables[name] for name in floating if name in self._base.parameters}
        still = [n for n, value in self._frozen.items() if not (value.requires_grad or self._base.moves(n))]
        buffers = _peaks({name: entries[name] for name in floating if name not in self._frozen})
        masks = [name for name, peak in buffers.items() if not peak < _LARGEST_SUMMED]
        left_out = {*still, *masks, *unsummed}.difference(summed)
        self._include([name for name in floating if name not in left_out], entries)

    def _mend(self) -> None:
        try:
            self._sum.wait()
        except Exception:
            self._sum, self._sum_is_torn = self._empty_sum(), True
            raise
        if self._mean_is_torn:
            self._mean, self._mean_is_torn = _Mean(), False
        if self._sum_is_torn:
            self._new_sum(self._state.entries())
            self._sum_is_torn = False

    def restore(self, entries: Entries) -> None:
        self._sum_is_torn = self._mean_is_torn = True
        carry, saved = (
            open_if_whole(self._folder, record.file if record else None, checked=True)
            for record in (self._ledger.carry, self._ledger.partial)
        )
        if carry:
            self._mean.load(carry)
            self._mean_is_torn = False
        if saved:
            self._new_sum(entries, saved.shapes.keys() - saved.sums, saved.sums)
            total = self._sum
            total.count, total.first, total.last = saved.size, saved.first, saved.last
            total.weights = list(saved.weights or [1] * saved.size)
            for name, value in saved.read(saved.sums):
                total.sums[name].copy_(value)
            self._catch_up([name for name in total.sums if name not in saved.sums], entries)
            self._sum_is_torn = False
        self._mend()

    def _catch_up(self, names: list[str], entries: Entries) -> None:
        """These sums begin late, and their entries held their first values until now."""
        unread = set(names)
        for name, value in self._base.read(names):
            self._sum.catch_up(name, value)
            unread.remove(name)
        for name in unread:
            self._sum.catch_up(name, entries[name])

    def _include(self, names: list[str], entries: Entries) -> None:
        self._sum.include(names, entries)
        self._frozen = {name: frozen for name, frozen in self._frozen.items() if name not in self._sum.sums}

    def add(self, step: int, weight: int) -> bool:
        if not weight:
            return False
        self._mend()
        self._sum_is_torn = True
        if thawed := [name for name, parameter in self._frozen.items() if parameter.requires_grad]:
            entries = self._state.entries()
            self._include(thawed, entries)
            self._catch_up(thawed, entries)
        self._sum.add(step, weight)
        self._sum_is_torn = False
        return len(self._sum.weights) >= _LONGEST_SUM

    def _moving(self, entries: Entries) -> dict[str, Tensor]:
        """The sums, or else the present values, of the entries that have moved, even if only to come back."""
        self._base.note_moved(self._strayed(entries))
        return {name: self._sum.sums.get(name, entry) for name, entry in self._base.moving(entries).items()}

    def _strayed(self, entries: Entries) -> list[str]:
        strayed = {}
        for name, value in self._sum.sums.items():
            if not self._base.moves(name):
                mean = value / self._sum.count
                strayed[name] = ~torch.isclose(
                    mean, entries[name].to(mean.device).to(mean), rtol=1e-4, atol=0
                ).all()
        return [name for name, found in fetched(strayed).items() if found]

    def _mean_file(self) -> tuple[Snapshot, Job]:
        """The record of the mean, and the job that writes it."""
        mean, ledger = self._mean, self._ledger
        file = ledger.file_name("mean", mean.first, mean.last)
        header: dict[str, Any] = {"first": mean.first, "last": mean.last, "size": mean.size}
        write = partial(
            write_tensors, self._folder / file, mean.tensors, **header, latest=sorted(mean.latest)
        )
        return Snapshot(mean.first, mean.last, ledger.attempt, file), write

    def _save_mean(self) -> None:
        carry = self._ledger.carry
        saved = carry and carry.last == self._mean.last and open_if_whole(self._folder, carry.file)
        if self._mean.size and not saved:
            record, write = self._mean_file()
            write()
            self._ledger.carry = record

    def _fold(self, entries: Entries, ending: bool = False) -> bool:
        """Move the sum into the mean, unless it has diverged. The caller starts the sum again."""
        total, mean, ledger = self._sum, self._mean, self._ledger
        values = self._moving(entries)
        self._sum_is_torn = True
        for name in values.keys() & total.sums.keys():
            # CUDA would multiply by a plain number's reciprocal, and the result would depend on where the sum is.
            values[name].div_(values[name].new_full((), total.count))
        scales = _peaks({name: value for name, value in values.items() if _can_sum(name, value)})
        if not all(math.isfinite(scale) for name, scale in scales.items() if name in self._base.parameters):
            return False
        latest = mean.latest | {
            name
            for name, value in values.items()
            if is_averaged(name, value)
            and not (name in scales and (name in self._base.parameters or scales[name] < _LARGEST_SUMMED))
        }
        if not all(is_sound(entries[name], False) for name in latest & values.keys()):
            return False
        values.update((name, entries[name]) for name in latest & values.keys())
        scales = {name: scale for name, scale in scales.items() if name not in latest}

        self._mean_is_torn = True
        for name, value in self._base.read([n for n in scales if mean.size and n not in mean.tensors]):
            mean.start_from(name, value)
        if mean.dwarfs(scales):
            self._save_mean()
            if not ending and ledger.carry and ledger.carry not in ledger.snapshots:
                ledger.joints = [*ledger.joints, ledger.carry]
            mean.size = 0
        mean.latest = latest
        mean.fold(values, scales, total.first, total.last, total.count)
        self._mean_is_torn = False
        return True

    def snapshot(self, entries: Entries, batch: Any, due: bool) -> list[Job]:
        """Whether or not a snapshot is `due`, this empties the sum."""
        self._mend()
        ledger, total = self._ledger, self._sum
        if total.count:
            if not self._fold(entries):
                ledger.note_diverged(total.last)
            total.reset()
            moving = self._base.moving(entries)
            new = [name for name in moving if name not in total.sums and name not in self._mean.latest]
            self._include([name for name in new if _can_sum(name, moving[name])], entries)
            self._sum_is_torn = False
        if not (due and self._mean.size) or any(s.last == self._mean.last for s in ledger.snapshots):
            return []
        record, write = self._mean_file()
        ledger.add(record)
        ledger.carry = record
        return [write]

    def save(self) -> None:
        if self._ledger.partial:
            return
        entries = self._state.entries()
        self._base.compare(entries)
        if not self._base.misfit(entries):
            self._save(entries)

    def _save(self, entries: Entries) -> None:
        self._mend()
        self._save_mean()
        ledger, total = self._ledger, self._sum
        if total.count and not ledger.partial:
            values, file = self._moving(entries), ledger.file_name("sum", total.first, total.last)
            header: dict[str, Any] = {"first": total.first, "last": total.last, "size": total.count}
            if len(total.weights) < total.count:
                header["weights"] = total.weights
            sums = [name for name in values if name in total.sums]
            write_tensors(self._folder / file, values, self._base.parameters, **header, sums=sums)
            ledger.partial = Snapshot(total.first, total.last, ledger.attempt, file)

    def save_ending(self, entries: Entries, newly_moved: Collection[str], closing: bool) -> None:
        """Write the mean up to the present step. That uses up the sum, so it is restored if training goes on."""
        if self._ledger.final_differs:
            # Frozen weights that were only changed after the last step are no part of any iterate.
            late = [n for n in newly_moved if is_averaged(n, entries[n]) and n not in self._sum.sums]
            entries = {**entries, **dict(self._base.read(late))}
        with self._writer.guard():
            self._save(entries)
        try:
            self._mend()
            if self._sum.count and self._fold(entries, ending=True):
                self._mean_is_torn = True
                record, write = self._mean_file()
                write()
                self._ledger.ending = record
        finally:
            if not closing:
                self.restore(entries)

    def close(self, files: Collection[str]) -> None:
        self.reset()
        self._writer.submit([partial(trim_base, self._folder, self._ledger, files)])
