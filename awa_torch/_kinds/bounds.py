"""Weights that training keeps positive, or clips. Any mean stays within such bounds, but an extrapolation need not."""

import math
from collections.abc import Collection, Sequence

from torch import Tensor

from awa_torch._kinds.kind import Kind, Trained


def _extremes(weight: Tensor) -> list[tuple[float, int]]:
    """The least entry of the weight and of its negative, each with how often it occurs."""
    least, most = weight.aminmax()
    return [
        (float(least), int((weight == least).count_nonzero())),
        (-float(most), int((weight == most).count_nonzero())),
    ]


def _lower_bound(shards: Sequence[tuple[float, int]]) -> float:
    least = min(value for value, _ in shards)
    if sum(count for value, count in shards if value == least) > 1:  # clipping piles entries up at the bound
        return least
    return least / 2 if least >= 0 else -math.inf


def bounds_of(weight: Tensor) -> tuple[float, float]:
    """Of a weight that is not sharded."""
    below, above = _extremes(weight)
    return _lower_bound([below]), -_lower_bound([above])


class Bounds(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        finals = {name: trained.final[name] for name in names if trained.progress}
        own = {
            n: _extremes(final) for n, final in finals.items() if final.numel() and final.dtype.itemsize > 1
        }
        shards = trained.ranks.gather(own) if trained.ranks.sharded else [own]
        self._bounds = {}
        for name in own:
            below, above = zip(*(shard[name] for shard in shards if name in shard), strict=True)
            self._bounds[name] = _lower_bound(below), -_lower_bound(above)

    def limit(self, entries: dict[str, Tensor]) -> None:
        for name in self._bounds.keys() & entries.keys():
            entries[name] = entries[name].clamp(*self._bounds[name])
