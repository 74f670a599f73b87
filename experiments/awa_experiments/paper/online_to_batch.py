"""The online-to-batch theorem, by exact enumeration of every data set.

The problem is f(x, z) = (x - z)^2 with z a coin of bias 0.8, so F(x) = (x - 0.8)^2 + 0.16. The learner is
online gradient descent from x = 0.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

import awa_torch as awa
from awa_experiments.paper.claim import Bench, Claim, equal, never_negative, outcome_chances
from awa_torch import theory

_BIAS = 0.8


class Expectations(NamedTuple):
    """The first three are excess losses over the optimum."""

    selected: float
    uniform: float
    regret: float
    gain: float


def expectations(length: int) -> Expectations:
    z, chances = outcome_chances(torch.full((length,), _BIAS, dtype=torch.float64))
    x = torch.zeros_like(z)
    for t in range(1, length):
        x[:, t] = x[:, t - 1] - 0.2 / t**0.5 * 2 * (x[:, t - 1] - z[:, t - 1])
    half, excess = length // 2, (x - _BIAS) ** 2
    weights = awa.online_to_batch(1 - (x[:, :half] - z[:, half:]) ** 2)
    first_halves, inverse = (1 - excess[:, :half] - _BIAS * (1 - _BIAS)).unique(dim=0, return_inverse=True)
    gains = x.new_tensor([theory.online_to_batch_gain(means) for means in first_halves])[inverse]
    regrets = ((x - z) ** 2 - (_BIAS - z) ** 2).mean(1)
    return Expectations(
        *(float(chances @ v) for v in ((weights * excess).sum(1), excess.mean(1), regrets, gains))
    )


def theorem(bench: Bench) -> Iterator[Claim]:
    lengths = range(2, 9 if bench.quick else 17, 2)
    found = [expectations(length) for length in lengths]
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(lengths, [e.uniform for e in found], "o-", label="uniformly drawn iterate (regret / N)")
    axes.plot(lengths, [e.regret - e.gain for e in found], "--", label="the theorem's bound")
    axes.plot(lengths, [e.selected for e in found], "s-", markersize=4, label="adaptively drawn iterate")
    axes.set(xlabel="examples N", ylabel="exact expected excess loss")
    axes.legend(frameon=False)
    bench.save(figure, "online_to_batch")
    yield equal(
        "A uniformly drawn iterate's excess loss is regret / N", [e.uniform - e.regret for e in found]
    )
    yield never_negative(
        "Online-to-batch: the excess loss is at most regret / N minus the corrected gain",
        [e.regret - e.gain - e.selected for e in found],
    )
    gain = found[-1].uniform - found[-1].selected
    yield Claim(
        "The adaptive draw is strictly better when the iterates differ", f"by {gain:.4f}", gain > 1e-3
    )
