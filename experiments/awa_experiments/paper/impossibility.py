"""What no strategy can do, as linear programs over all strategies on 0/1 scores."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from scipy.optimize import linprog

import awa_torch as awa
from awa_experiments.paper.claim import Bench, Claim, grid, outcome_chances

_INFEASIBLE = 2
_LEVELS = [0, 0.25, 0.5, 0.75, 1]


def _dominance_status(benchmarks: list[float]) -> int:
    """The unknowns are the chances of choosing item 1 on each outcome."""
    near_diagonal = torch.tensor([[0.5, 0.5 + gap] for gap in (-1e-3, 1e-3)], dtype=torch.float64)
    x = torch.cat([grid(_LEVELS, 2), near_diagonal])
    signs = (x[:, 0] - x[:, 1]).sign().numpy()
    rows = signs[:, None] * outcome_chances(x)[1].numpy()
    floors = np.concatenate([signs * p for p in benchmarks])
    return int(linprog(np.zeros(4), -np.tile(rows, (len(benchmarks), 1)), -floors, bounds=(0, 1)).status)


def two_benchmarks(bench: Bench) -> Iterator[Claim]:
    levels = np.linspace(0, 1, 4 if bench.quick else 21).tolist()
    pairs = [[p, q] for p, q in product(levels, levels) if p < q]
    infeasible = sum(_dominance_status(pair) == _INFEASIBLE for pair in pairs)
    feasible = sum(_dominance_status([p]) == 0 for p in levels)
    yield Claim(
        "No strategy dominates two benchmarks, though each alone can be dominated",
        f"{infeasible} of {len(pairs)} pairs infeasible; {feasible} of {len(levels)} single ones feasible",
        (infeasible, feasible) == (len(pairs), len(levels)),
    )


def _room_to_leave_uniform(sequential: bool) -> float:
    """How far from 1/2 any choice can move without losing to uniform. The second mean may follow y_1."""
    rows = [
        [
            (first - second) * (first if y1 else 1 - first) * (second if y2 else 1 - second)
            for y1, second in enumerate(seconds)
            for y2 in (0, 1)
        ]
        for first, *seconds in product(_LEVELS, repeat=3)
        if sequential or seconds[0] == seconds[1]
    ]
    directions = np.concatenate([np.eye(4), -np.eye(4)])
    return max(
        -float(linprog(d, -np.array(rows), np.zeros(len(rows)), bounds=(-0.5, 0.5)).fun) for d in directions
    )


def sequential(bench: Bench) -> Iterator[Claim]:
    dependent, independent = _room_to_leave_uniform(True), _room_to_leave_uniform(False)
    yield Claim(
        "If x_2 may depend on y_1, only uniform is never worse than uniform",
        f"room to move: {abs(dependent):.1e}, against {independent:.2f} for fixed means",
        dependent < 1e-8 and independent > 0.4,
    )


def admissibility(bench: Bench) -> Iterator[Claim]:
    x = grid(_LEVELS, 3)
    outcomes, chances = outcome_chances(x)
    values = torch.einsum("xo,xi->xoi", chances, x).flatten(1).numpy()
    simplex = np.kron(np.eye(len(outcomes)), np.ones(3))
    gains = []
    for strategy in (awa.bern, awa.pair):
        floor = values @ strategy(outcomes).flatten().numpy()
        best = linprog(-values.mean(0), -values, -floor, simplex, np.ones(len(outcomes)), bounds=(0, 1))
        gains.append(-float(best.fun) - float(floor.mean()))
    yield Claim(
        "Nothing improves on S_bern over a grid of Bernoulli means at n = 3; S_pair can be improved",
        f"best mean gain {abs(gains[0]):.1e}, against {gains[1]:.3f}",
        gains[0] < 1e-8 and gains[1] > 1e-3,
    )
