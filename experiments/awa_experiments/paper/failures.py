"""Strategies that look reasonable and fall below their benchmark."""

from collections.abc import Iterator
from functools import partial

import torch
from matplotlib.figure import Figure
from torch import Tensor

import awa_torch as awa
from awa_experiments.paper.claim import TOLERANCE, Bench, Claim, grid, outcome_chances
from awa_torch import theory


def exponential_weights_shortfall(rate: float, points: int, printed_benchmark: bool = False) -> float:
    """The most by which one step of exponential weights falls below its benchmark, over a grid of (x, p)."""
    coarse = torch.linspace(0, 1, points).double().tolist()
    # The shortfall is of order rate^3 and sits where the means are within about `rate` of each other.
    centres = grid(coarse, 1)
    near = [torch.cat([centres, (centres + rate * gap).clamp(0, 1)], dim=1) for gap in (0.01, 0.03, 0.1)]
    x = torch.cat([grid(coarse, 2), *near])
    outcomes, chances = outcome_chances(x)
    benchmarks = torch.cat([centres, 1 - centres], dim=1)
    stepped = (benchmarks.log().unsqueeze(1) + rate * outcomes).softmax(-1)
    values = torch.einsum("xo,poi,xi->xp", chances, stepped, x)
    compared = torch.stack([x[:, 0], 1 - x[:, 1]], dim=1) if printed_benchmark else x
    return float((compared @ benchmarks.T - values).max())


def exponential_weights(bench: Bench) -> Iterator[Claim]:
    rates = torch.logspace(-2, 2, 9 if bench.quick else 41).tolist()
    shortfalls = [exponential_weights_shortfall(rate, 21 if bench.quick else 81) for rate in rates]
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(rates, shortfalls, "o-", markersize=3)
    axes.set(
        xlabel="learning rate",
        ylabel="worst shortfall from the benchmark",
        title="One step of exponential weights",
    )
    bench.save(figure, "exponential_weights")
    yield Claim(
        "One step of exponential weights falls below its benchmark at every rate",
        f"by {min(shortfalls):.1e} to {max(shortfalls):.1e}, at {len(rates)} rates from 0.01 to 100",
        min(shortfalls) > TOLERANCE,
    )


def proportional_on_ones(bench: Bench) -> Iterator[Claim]:
    baseline = torch.tensor([1, 2], dtype=torch.float64) / 3

    def proportional(y: Tensor) -> Tensor:
        return baseline * y / (baseline @ y) if y.any() else baseline

    deltas = torch.linspace(0.005, 0.3, 60).double()
    means = [torch.tensor([0.5, 0.5 + delta], dtype=torch.float64) for delta in deltas]
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes, gains = figure.subplots(), []
    for label, strategy in (
        ("proportional on ones", proportional),
        ("S_peel", partial(awa.peel, baseline=baseline)),
    ):
        gains.append(
            torch.tensor([theory.value(strategy, x, multilinear=False) - float(baseline @ x) for x in means])
        )
        axes.plot(deltas, gains[-1], label=label)
    axes.axhline(0, color="grey", lw=0.8)
    axes.set(xlabel="delta, for means (1/2, 1/2 + delta)", ylabel="gain over the baseline (1/3, 2/3)")
    axes.legend(frameon=False)
    bench.save(figure, "proportional_on_ones")
    small = deltas < 0.1
    yield Claim(
        "Proportional-on-ones fails at baseline (1/3, 2/3) for delta < 0.1, where S_peel holds",
        f"gains of at most {gains[0][small].max():.1e}, against at least {gains[1].min():.1e}",
        bool(gains[0][small].max() < 0 < gains[1].min()),
    )


def shared_examples(bench: Bench) -> Iterator[Claim]:
    x = torch.tensor([0.55, 0.55, 0.45], dtype=torch.float64)
    value = float((0.55 * awa.bern([1, 1, 0]) + 0.45 * awa.bern([0, 0, 1])) @ x)
    yield Claim(
        "Independence is needed: on one shared example S_bern can fall below uniform",
        f"{value:.4f} against {x.mean():.4f}",
        value < float(x.mean()) - TOLERANCE,
    )
