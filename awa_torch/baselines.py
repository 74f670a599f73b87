"""Named baselines: float64 probability vectors over `n` snapshots, oldest first."""

import math

import torch
from torch import Tensor

from awa_torch._checks import Numbers, as_simplex, check_count, check_option

__all__ = ["ema", "polynomial", "tail", "uniform"]


def _positions(n: int) -> Tensor:
    check_count(n, "n")
    return torch.arange(1, n + 1, dtype=torch.float64, device="cpu")


def _normalised(masses: Tensor) -> Tensor:
    return masses / masses.sum()


def uniform(n: int) -> Tensor:
    """Equal mass on every snapshot."""
    return _normalised(torch.ones_like(_positions(n)))


def tail(n: int, fraction: float = 0.25) -> Tensor:
    """Equal mass on the last ceil(fraction * n) snapshots.

    >>> tail(4, 0.5).tolist()
    [0.0, 0.0, 0.5, 0.5]
    """
    if not 0 < fraction <= 1:
        raise ValueError(f"fraction must lie in (0, 1], not {fraction}.")
    # Rounded first, or 0.07 * 100 would count as more than 7.
    kept = max(1, math.ceil(round(fraction * n, 9)))
    return _normalised((_positions(n) > n - kept).double())


def polynomial(n: int, power: float = 1.0) -> Tensor:
    """Mass proportional to i^power on snapshot i = 1..n."""
    if not 0 <= power < math.inf:
        raise ValueError(f"power must be finite and at least 0, not {power}.")
    return _normalised((_positions(n) / n) ** power)


def ema(n: int, decay: float = 0.9) -> Tensor:
    """Mass proportional to decay^(n - i) on snapshot i = 1..n. The decay is per snapshot."""
    if not 0 <= decay <= 1:
        raise ValueError(f"decay must lie in [0, 1], not {decay}.")
    return _normalised(torch.pow(decay, n - _positions(n)))


_NAMED = {"uniform": uniform, "tail": tail, "polynomial": polynomial, "ema": ema}


def _resolve(baseline: Numbers | str, n: int | None) -> Tensor:
    """A name or a vector as a checked vector. With `n` unknown, all but the length is checked."""
    if isinstance(baseline, str):
        check_option(baseline, "baseline", list(_NAMED))
        return _NAMED[baseline](n or 1)
    return as_simplex(baseline, "baseline", n)
