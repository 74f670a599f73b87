"""The mean of all iterates so far, on the host. Any window of the run is the difference of two of these."""

import statistics
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from awa_torch._model.mixing import is_averaged, summing_dtype
from awa_torch._model.state import staged
from awa_torch._store.tensor_files import TensorFile
from awa_torch._store.watching import fetched

# Masks of -inf or of the lowest float would overflow a sum.
LARGEST_SUMMED = 1e30
# A difference of two means is only as exact as their size allows, so one that dwarfs the weights is ended.
_MOST_EXCESS = 32
_LEAST_SCALE = 1e-3


def can_sum(name: str, entry: Tensor) -> bool:
    return is_averaged(name, entry) and entry.dtype.itemsize >= 2


def peaks(tensors: Mapping[str, Tensor]) -> dict[str, float]:
    """The largest magnitude in each, or NaN if it holds one."""
    ends = fetched({name: torch.stack(t.aminmax()) for name, t in tensors.items() if t.numel()})
    return dict.fromkeys(tensors, 0.0) | {name: max(-low, high) for name, (low, high) in ends.items()}


class RunningMean:
    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.latest: set[str] = set()  # floating entries that cannot be averaged
        self.first = self.last = self.size = 0

    @property
    def header(self) -> dict[str, Any]:
        return {"first": self.first, "last": self.last, "size": self.size, "latest": sorted(self.latest)}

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
        own = peaks({name: self.tensors[name] for name in scales if name in self.tensors})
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
