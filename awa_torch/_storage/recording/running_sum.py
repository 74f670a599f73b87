"""The sum of the latest iterates."""

from collections.abc import Mapping
from concurrent.futures import Future
from functools import partial

import torch
from torch import Tensor

from awa_torch._model.mixing import summing_dtype
from awa_torch._model.state import ModelState
from awa_torch._storage.recording.cpu_copy import CpuCopy


class RunningSum:
    """An add may go on in the background, so call `wait` before anything else."""

    def __init__(self, state: ModelState, device: torch.device, cpu_copy: CpuCopy) -> None:
        self._state, self._device, self._cpu_copy = state, device, cpu_copy
        self.sums: dict[str, Tensor] = {}
        self.count = self.first = self.last = 0
        self.weights: list[int] = []  # of the iterates in it, which add up to `count`
        self._read = state.reader([])
        self._adding: Future[None] | None = None

    def include(self, names: list[str], entries: Mapping[str, Tensor]) -> None:
        """Start further sums, at zero. If that fails, nothing has changed."""
        if names:
            sums = dict(self.sums)
            for name in names:
                dtype = summing_dtype(entries[name].dtype)
                sums[name] = torch.zeros_like(entries[name], dtype=dtype, device=self._device)
            self._read, self.sums = self._state.reader(list(sums)), sums

    def add(self, step: int, weight: int) -> None:
        add = partial(torch._foreach_add_, alpha=weight)
        self._adding = self._cpu_copy.feed(step, self.sums, self._read(), add)
        if self.count == 0:
            self.first = step - weight + 1
        self.last = step
        self.count += weight
        self.weights.append(weight)

    def wait(self) -> None:
        if self._adding is not None:
            self._adding.result()
            self._adding = None

    def catch_up(self, name: str, value: Tensor) -> None:
        """Add `value` as each step so far would have. A product would round unlike an uninterrupted run's sum."""
        value = value.to(self._device)
        for weight in self.weights:
            self.sums[name].add_(value, alpha=weight)

    def reset(self) -> None:
        self.count, self.weights = 0, []
        for total in self.sums.values():
            total.zero_()
