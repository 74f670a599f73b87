"""The sum of the latest iterates: one fused add a step for each device and dtype, and no synchronisation."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from awa_torch._model.mixing import in_groups, summing_dtype
from awa_torch._model.state import ModelState
from awa_torch._storage.recording.placement import CPU, warn_of_moving

# An accelerator fuses an add only within one dtype, so narrow tensors are first widened, this much at a time.
_WIDENED_ELEMENTS = 1 << 22


@dataclass(frozen=True)
class _Group:
    places: list[int]
    sums: list[Tensor]
    moves: bool  # the sums are on another device than the model
    widened: list[Tensor] | None = None

    def add(self, tensors: list[Tensor], weight: int) -> None:
        terms = [tensors[place] for place in self.places]
        if self.moves:
            for total, term in zip(self.sums, terms, strict=True):
                total.add_(term.to(total.device), alpha=weight)
        elif self.widened is not None:
            torch._foreach_copy_(self.widened, terms)
            torch._foreach_add_(self.sums, self.widened, alpha=weight)
        elif len(terms) == 1:
            self.sums[0].add_(terms[0], alpha=weight)
        else:
            torch._foreach_add_(self.sums, terms, alpha=weight)


def _widening_groups(sums: Mapping[str, Tensor], places: Mapping[str, int]) -> list[_Group]:
    sizes = {name: total.numel() for name, total in sums.items()}
    parts = list(in_groups(sizes, _WIDENED_ELEMENTS))
    most = max((sum(sizes[name] for name in part) for part in parts if len(part) > 1), default=0)
    room, groups = next(iter(sums.values())).new_empty(most), []
    for part in parts:
        views, start = [], 0
        for name in part if len(part) > 1 else ():
            views.append(room.as_strided(sums[name].shape, sums[name].stride(), start))
            start += sizes[name]
        groups.append(_Group([places[n] for n in part], [sums[n] for n in part], False, views or None))
    return groups


class RunningSum:
    def __init__(self, state: ModelState, device: torch.device | None) -> None:
        self._state, self.device = state, device
        self.sums: dict[str, Tensor] = {}
        self.count = self.first = self.last = 0
        self.weights: list[int] = []  # of the iterates in it, which add up to `count`
        self._read = state.reader([])
        self._groups: list[_Group] = []

    def include(self, names: list[str], entries: Mapping[str, Tensor]) -> None:
        """Start further sums, at zero. If that fails, nothing has changed."""
        if names:
            self._place(names, entries)

    def move(self, device: torch.device | None) -> None:
        self.device = device
        self._place([], self._state.entries())

    def _place(self, names: list[str], entries: Mapping[str, Tensor]) -> None:
        with suppress(torch.OutOfMemoryError):
            self._allocate(names, entries)
            return
        # All of it moves, since the part that fits would leave training no room.
        self.device = CPU
        warn_of_moving("The running sum")
        self._allocate(names, entries)

    def _allocate(self, names: list[str], entries: Mapping[str, Tensor]) -> None:
        sums = {name: total.to(self.device or entries[name].device) for name, total in self.sums.items()}
        for name in names:
            dtype = summing_dtype(entries[name].dtype)
            sums[name] = torch.zeros_like(entries[name], dtype=dtype, device=self.device)
        places = {name: place for place, name in enumerate(sums)}
        alike: dict[tuple[torch.device, torch.device, torch.dtype], dict[str, Tensor]] = defaultdict(dict)
        for name, total in sums.items():
            alike[total.device, entries[name].device, entries[name].dtype][name] = total
        groups = []
        for (device, source, dtype), totals in alike.items():
            if device == source and device.type != "cpu" and dtype != summing_dtype(dtype):
                groups += _widening_groups(totals, places)
            else:
                groups.append(
                    _Group([places[name] for name in totals], list(totals.values()), device != source)
                )
        self._read, self._groups, self.sums = self._state.reader(list(sums)), groups, sums

    def add(self, step: int, weight: int) -> None:
        tensors = self._read()
        for group in self._groups:
            group.add(tensors, weight)
        if self.count == 0:
            self.first = step - weight + 1
        self.last = step
        self.count += weight
        self.weights.append(weight)

    def catch_up(self, name: str, value: Tensor) -> None:
        """Add `value` as each step so far would have. A product would round unlike an uninterrupted run's sum."""
        value = value.to(self.sums[name].device)
        for weight in self.weights:
            self.sums[name].add_(value, alpha=weight)

    def reset(self) -> None:
        self.count, self.weights = 0, []
        for group in self._groups:
            torch._foreach_zero_(group.sums)
