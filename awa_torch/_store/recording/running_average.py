"""The average that can be validated during training, in which step t counts about as t^3.

It takes one copy of the trained weights. While the model holds the average, that copy holds the raw weights
instead, and the average waits in a file.
"""

import os
import uuid
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch._model.mixing import is_averaged, summing_dtype
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._store.format.atomic import atomically, link_or_copy
from awa_torch._store.format.manifest import AVERAGES
from awa_torch._store.format.tensors import TensorFile, open_if_whole, write_tensors

_BEST = "best.safetensors"


def share_up_to(done: Any, steps: int) -> Any:
    """The weight of the first `done` of so many steps."""
    return (done / steps) ** 4


def best_average(folder: Path) -> TensorFile | None:
    return open_if_whole(folder / AVERAGES, _BEST, checked=True)


class AverageFiles:
    """A file goes once neither the present nor a checkpoint that still exists needs it. Making this is a collective."""

    def __init__(self, folder: Path, ranks: Ranks) -> None:
        self._folder, self._writes = folder / AVERAGES, ranks.writes
        # Checkpoints of an earlier attempt may name files of the same steps.
        self._attempt = ranks.from_leader(lambda: uuid.uuid4().hex[:8])
        self._written: set[str] = set()
        self._held: dict[str, set[str]] = {}

    def write(self, kind: str, step: int, entries: Mapping[str, Tensor], again: bool = False) -> str:
        name = f"{kind}-{step:08d}-{self._attempt}.safetensors"
        if self._writes and (again or name not in self._written):
            self._folder.mkdir(exist_ok=True)
            write_tensors(self._folder / name, entries, last=step)
        self._written.add(name)
        return name

    def open(self, name: str) -> TensorFile:
        return TensorFile.open(self._folder / Path(name).name).checked()

    def load(self, name: str, state: ModelState, but: Collection[str] = (), exact: bool = True) -> None:
        """A few entries at a time, so that the whole file is never in memory."""
        file = self.open(name)
        for group in file.groups([entry for entry in file.shapes if entry not in but]):
            state.load(dict(file.read(group)), exact=exact)

    def adopt(self, names: Iterable[str | None], source: Path) -> None:
        for name in (Path(name).name for name in names if name):
            if self._writes and not (self._folder / name).exists():
                self._folder.mkdir(exist_ok=True)
                link_or_copy(source / AVERAGES / name, self._folder / name)

    def mark_best(self, name: str | None) -> None:
        if self._writes and name is None:
            with suppress(OSError):
                (self._folder / _BEST).unlink()
        elif self._writes and name is not None:
            with atomically(self._folder / _BEST, flushed=False) as scratch:
                link_or_copy(self._folder / Path(name).name, scratch)

    def hold(self, checkpoint: str, names: Collection[str]) -> None:
        self._held.pop(checkpoint, None)
        self._held[checkpoint] = set(names)

    def tidy(self, needed: Collection[str]) -> None:
        # The latest is spared because it may be half written, and a remote one because it cannot be seen.
        latest = next(reversed(self._held), None)
        self._held = {
            p: names for p, names in self._held.items() if p == latest or "://" in p or os.path.exists(p)
        }
        for name in self._written.difference(needed, *self._held.values()):
            self._written.remove(name)
            if self._writes:
                with suppress(OSError):
                    (self._folder / name).unlink()


class RunningAverage:
    """Of the weights that train, and of the entries that are named `also`.

    Attributes:
        file: Holds the average at `step`, once it has been asked for.
    """

    def __init__(
        self, state: ModelState, files: AverageFiles, step: int, also: Collection[str], device: Any = None
    ) -> None:
        self._state, self._files, self._also, self._device = state, files, also, device
        self.origin = self.step = step
        self.file: str | None = None
        self.means: dict[str, Tensor] = {}
        self._holds_raw_weights = False
        self._include()

    def _include(self, names: Collection[str] = ()) -> None:
        """Start the means that are missing, from the present weights."""
        variables, entries = self._state.variables(), self._state.entries()
        parameters = {name: v for name, v in variables.items() if isinstance(v, nn.Parameter)}
        for name, entry in entries.items():
            trains = name in parameters and parameters[name].requires_grad
            if (
                (trains or name in self._also or name in names)
                and name not in self.means
                and is_averaged(name, entry)
            ):
                self.means[name] = entry.detach().to(
                    self._device or entry.device, summing_dtype(entry.dtype), copy=True
                )
        self._untracked = [parameter for name, parameter in parameters.items() if name not in self.means]
        self._read = self._state.reader(list(self.means))

    def restore(self, file: str, origin: int) -> None:
        stored = self._files.open(file)
        self._include(stored.shapes)
        for name, mean in stored.read([name for name in stored.shapes if name in self.means]):
            self.means[name].copy_(mean)
        self.origin, self.file, self._holds_raw_weights = origin, file, False

    @torch.no_grad()
    def add(self, step: int) -> None:
        if step <= self.step:
            return
        if self._holds_raw_weights and self.file is not None:
            try:
                self.restore(self.file, self.origin)
            except Exception:
                self.origin, self._holds_raw_weights = self.step, False  # it starts again
                raise
        if any(parameter.requires_grad for parameter in self._untracked):
            self._include()
        share = 1 - share_up_to(self.step - self.origin, step - self.origin)
        alike: tuple[list[Tensor], list[Tensor]] = [], []
        for mean, weight in zip(self.means.values(), self._read(), strict=True):
            if (mean.dtype, mean.device) == (weight.dtype, weight.device):
                alike[0].append(mean)
                alike[1].append(weight)
            else:
                mean.lerp_(weight.to(mean), share)
        if alike[0]:
            torch._foreach_lerp_(*alike, share)
        self.step, self.file = step, None

    def save(self) -> str:
        self.file = self.file or self._files.write("running", self.step, self.means)
        return self.file

    @torch.no_grad()
    def take_raw_weights(self) -> dict[str, Tensor]:
        """Copies of the raw weights, in the memory of the average, which must have been saved."""
        assert self.file is not None
        self._holds_raw_weights, entries = True, self._state.entries()
        return {name: mean.copy_(entries[name]) for name, mean in self.means.items()}
