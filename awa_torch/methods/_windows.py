"""The default candidates: windows over the run with their masses."""

from collections import Counter
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from awa_torch.methods._base import Scorer

# (start, end, mass), with start and end in 32nds of the run. An empty window at the end is the final iterate.
# Most mass is on the tails; the earlier windows take over when a run overfits or is wrecked late.
_WINDOWS = [
    (0, 2, 1), (0, 4, 2), (2, 4, 1), (2, 6, 4), (0, 8, 8), (4, 8, 1), (4, 12, 2), (0, 16, 2),
    (8, 12, 1), (8, 16, 4), (12, 20, 8), (8, 24, 4), (16, 24, 16), (20, 24, 2), (20, 28, 8), (16, 28, 8),
    (32, 32, 4), (31, 32, 16), (30, 32, 32), (28, 32, 64), (24, 32, 64), (20, 32, 32), (16, 32, 32), (0, 32, 8),
]  # fmt: skip


class Window(NamedTuple):
    """The mean of some snapshots in a row. `edges` are in 32nds of the run."""

    weights: Tensor
    edges: tuple[float, float]
    mass: float


def snapshots_in(scorer: Scorer, start: float, end: float) -> tuple[int, int]:
    """The first snapshot of a window and the one after its last. Its edges move to the nearest between snapshots."""
    edges = torch.tensor([0, *scorer.sizes], device="cpu").cumsum(0)
    first, stop = (int((32 * edges - edges[-1] * edge).abs().argmin()) for edge in (start, end))
    first = min(first, len(scorer) - 1)
    return first, max(stop, first + 1)


def default_windows(scorer: Scorer) -> dict[tuple[int, int], Window]:
    """The windows by their snapshots. Those that coincide pool their mass."""
    masses: Counter[tuple[int, int]] = Counter()
    for start, end, mass in _WINDOWS:
        masses[snapshots_in(scorer, start, end)] += mass
    edges = [32 * edge / sum(scorer.sizes) for edge in accumulate(scorer.sizes, initial=0)]
    return {
        (first, stop): Window(scorer.mean_of(first, stop), (edges[first], edges[stop]), mass / masses.total())
        for (first, stop), mass in masses.items()
    }
