"""Duels: the chance that the first of two candidates advances, given their scores on shared examples.

Each is a one-sided test at size `level`. The first candidate advances with probability at least `level`
when it is the better one, and at most `level` when it is the worse.
"""

import math
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from awa_torch._rules.strategies import random_fractions

Duel: TypeAlias = Literal["sign", "t"]
FEWEST_EXAMPLES = {"sign": 1, "t": 2}


def sign_test(wins: int, losses: int, level: float) -> float:
    """The exact randomised sign test: clip((level - P[B > wins]) / P[B = wins], 0, 1).

    B is binomial with wins + losses trials at rate 1/2.

    >>> round(sign_test(4, 1, level=0.1), 12)
    0.44
    """
    if level in (0, 1):
        return float(level)
    trials = wins + losses
    k = torch.arange(wins, trials + 1, dtype=torch.float64, device="cpu")
    log_choose = math.lgamma(trials + 1) - (k + 1).lgamma() - (trials - k + 1).lgamma()
    chances = (log_choose - trials * math.log(2)).exp()
    room, tie = level - float(chances[1:].sum()), float(chances[0])
    return 0.0 if room <= 0 else 1.0 if room >= tie else room / tie


def student_tail(t: float, degrees: int) -> float:
    """P[T > t], by the finite series in cos(atan(t / sqrt(degrees))) that whole degrees of freedom allow."""
    angle = math.atan(t / math.sqrt(degrees))
    sine, cosine, odd = math.sin(angle), math.cos(angle), degrees % 2
    k = 2 * torch.arange(1, max(degrees // 2, 1), dtype=torch.float64, device="cpu") + odd
    series = (degrees > 1) + float(((k - 1) / k * cosine**2).cumprod(0).sum())
    central = (angle + sine * cosine * series) * 2 / math.pi if odd else sine * series
    return (1 - central) / 2


def t_test(differences: Tensor, level: float) -> float:
    """The paired t-test. Its size is `level` only in the limit of many examples."""
    count = len(differences)
    if level in (0, 1) or count < 2 or not differences.any():
        return float(level)
    scaled = differences / differences.abs().max()
    mean, spread = float(scaled.mean()), float(scaled.std())
    if spread == 0:
        return float(mean > 0)
    tail = student_tail(mean / spread * math.sqrt(count), count - 1)
    return 0.5 if tail == level else float(tail < level)


def first_advances(
    first: Tensor, second: Tensor, level: float, duel: Duel, generator: torch.Generator | None
) -> float:
    """The chance that `first` advances. A candidate with a score that is not finite forfeits."""
    sound = bool(first.isfinite().all()), bool(second.isfinite().all())
    if not all(sound):
        return float(sound[0]) if any(sound) else level
    differences = first - second
    if duel == "t":
        return t_test(differences, level)
    # Rounding d to sign(d) with probability |d| keeps its mean, and leaves 0/1 scores as they are.
    kept = differences[random_fractions((len(differences),), generator) < differences.abs()]
    return sign_test(int((kept > 0).sum()), int((kept < 0).sum()), level)
