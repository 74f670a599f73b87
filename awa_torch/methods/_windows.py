"""The default candidates: windows over the run with their masses, in the order of the tournament's bracket."""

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


def default_windows(scorer: Scorer) -> tuple[Tensor, Tensor]:
    """(candidates, snapshots) weights and the candidates' masses, for any number of snapshots.

    Window edges move to the nearest edge between snapshots, and windows that then coincide pool their mass.
    """
    n = len(scorer)
    edges = torch.tensor([0, *scorer.sizes], dtype=torch.float64, device="cpu").cumsum(0)
    masses: dict[tuple[int, int], float] = {}
    for start, end, mass in _WINDOWS:
        first, stop = (int((edges - edges[-1] * edge / 32).abs().argmin()) for edge in (start, end))
        first = min(first, n - 1)
        window = first, max(stop, first + 1)
        masses[window] = masses.get(window, 0) + mass
    baseline = edges.new_tensor(list(masses.values()))
    return torch.stack([scorer.mean_of(*window) for window in masses]), baseline / baseline.sum()
