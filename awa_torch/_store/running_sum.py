"""The sum of the iterates since the last snapshot: one fused add a step, and no synchronisation."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor, nn

from awa_torch._model.mixing import is_averaged, summing_dtype
from awa_torch._model.state import ModelState


def _summable(tensor: Tensor) -> bool:
    """Masks of -inf or of the lowest float would overflow."""
    return bool((tensor.abs().float() < 1e30).all())


class RunningSum:
    def __init__(self, state: ModelState, device: torch.device | None) -> None:
        self._state = state
        self._device = device
        self.sums: dict[str, Tensor] = {}
        self.count = 0
        self.first = 0
        self._frozen: list[nn.Parameter] = []
        self._read = state.reader([])

    def follow(self, moving: Collection[str]) -> list[str]:
        """Sum whatever trains or has been seen to move. Return the names whose sums start now, at zero."""
        variables, entries = self._state.variables(), self._state.entries()
        self._frozen, added = [], []
        for name, entry in entries.items():
            variable = variables[name]
            if name in self.sums or not is_averaged(name, entry) or entry.dtype.itemsize < 2:
                continue
            is_parameter = isinstance(variable, nn.Parameter)
            if is_parameter and not variable.requires_grad and name not in moving:
                self._frozen.append(variable)
            elif is_parameter or _summable(entry):
                self.sums[name] = torch.zeros_like(
                    entry, dtype=summing_dtype(entry.dtype), device=self._device
                )
                added.append(name)
        self._read = self._state.reader(list(self.sums))
        return added

    @property
    def thawed(self) -> bool:
        return any(parameter.requires_grad for parameter in self._frozen)

    def add(self, step: int) -> None:
        if self.sums:
            with torch.no_grad():
                tensors = self._read()
                if self._device is not None:
                    tensors = [tensor.to(self._device) for tensor in tensors]
                torch._foreach_add_(list(self.sums.values()), tensors)
        if self.count == 0:
            self.first = step
        self.count += 1

    def fill(self, sums: Mapping[str, Tensor]) -> None:
        for name, value in sums.items():
            self.sums[name].copy_(value)

    def catch_up(self, name: str, value: Tensor) -> None:
        """Add `value` once for each step so far. A product would round unlike an uninterrupted run's sum."""
        value = value.to(self.sums[name].device)
        for _ in range(self.count):
            self.sums[name].add_(value)

    def reset(self) -> None:
        self.count = 0
        if self.sums:
            torch._foreach_zero_(list(self.sums.values()))
