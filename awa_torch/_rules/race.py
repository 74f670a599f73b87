"""The exact race: the paper's pair rule, applied to one shared example after another.

A *unit* is an example or a small batch of them. The arithmetic is in NumPy, since it is a long chain of
steps on tiny arrays.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from awa_torch import baselines
from awa_torch._checks import Numbers, as_floats, check_unit_range, in_float64, refuse_entries
from awa_torch._rules.handicaps import Array, handicap_chances
from awa_torch._rules.strategies import shuffled

# These set the race's power. Its guarantee holds for any values.
_EXACT_PACE = 1.6
_RESERVE = 0.05  # the share of all units that counts as still to come even at the last one
# (examples, share of all examples, candidates kept once both have gone by)
_THINNING = [(256, 0.06, 16), (512, 0.14, 12), (1024, 0.30, 8), (2048, 0.55, 5), (4096, 0.80, 3)]
LEAST_MASS = 0.002

_BLOCK = 2**18  # the most pairwise differences held at once


class Stage(NamedTuple):
    """Units start..stop - 1, on which at most `field` candidates are scored."""

    start: int
    stop: int
    field: int


def plan_stages(candidates: int, units: int, unit_size: float = 1) -> list[Stage]:
    fields = {0: candidates}
    for examples, share, kept in _THINNING:
        start = math.ceil(max(examples / unit_size, share * units))
        fields[start] = min(kept, candidates)
    starts = [start for start in fields if start < units]
    stops = [*starts[1:], units]
    return [Stage(start, stop, fields[start]) for start, stop in zip(starts, stops, strict=False)]


class Masses:
    """The candidates' masses, as `units` units go by.

    Attributes:
        live: The numbers of the candidates still in the race. Scores are given for these, in this order.
        seen: How many units have gone by.
    """

    def __init__(self, baseline: Array, units: int) -> None:
        self._count, self._units = len(baseline), units
        self.live = np.flatnonzero(baseline)
        self.seen = 0
        self._masses = baseline[self.live]
        # For each pair, the root of the sum of its squared score differences so far.
        self._distances = np.zeros((len(self.live), len(self.live)))

    def of_all(self) -> Array:
        masses = np.zeros(self._count)
        masses[self.live] = self._masses
        return masses

    def advance(self, scores: Array) -> None:
        """q_i <- q_i (1 + sum_j q_j flow_ij) for each column of `scores`, which are finite."""
        block = max(1, _BLOCK // len(self.live) ** 2)
        for start in range(0, scores.shape[1], block):
            flows, masses = self._flows(scores[:, start : start + block].T), self._masses
            for flow in flows[flows.any((1, 2))]:
                masses = masses + masses * (flow @ masses)
            masses = masses.clip(min=0)  # only rounding takes one below 0, or their sum away from 1
            self._masses = masses / masses.sum()

    def _flows(self, scores: Array) -> Array:
        """rate_ij (s_i - s_j) for each row of `scores`: antisymmetric, and in [-1, 1]."""
        differences = scores[:, :, None] - scores[:, None, :]
        distances = np.hypot.accumulate(np.concatenate([self._distances[None], differences]))
        earlier = np.arange(self.seen, self.seen + len(scores))[:, None, None]
        left = self._units * (1 + _RESERVE) - earlier
        self._distances, self.seen = distances[-1], self.seen + len(scores)
        flows: Array = differences * exact_rates(distances[:-1], earlier, left)
        return flows

    def thin(self, field: int, least_mass: float, coin: Callable[[float], bool]) -> None:
        """Pool the lightest candidate with its most similar rival, until `field` remain and none is too light.

        `coin(p)` is true with probability p. Each of the two takes the pool with a chance in proportion to its
        own mass, so that no expected mass changes.
        """
        while len(self.live) > 1 and (len(self.live) > field or self._masses.min() < least_mass):
            lightest = int(self._masses.argmin())
            others = np.delete(np.arange(len(self.live)), lightest)
            rival = int(others[self._distances[lightest, others].argmin()])
            pool = self._masses[lightest] + self._masses[rival]
            upset = pool > 0 and coin(self._masses[lightest] / pool)
            taker, giver = (lightest, rival) if upset else (rival, lightest)
            self._masses[taker] = pool
            self._keep(np.arange(len(self.live)) != giver)

    def disqualify(self, out: Array) -> None:
        """Share the mass of the live candidates marked `out` among the others. This voids the guarantee."""
        self._keep(~out)
        total = self._masses.sum()
        self._masses = self._masses / total if total else np.full(len(self.live), 1 / len(self.live))

    def _keep(self, kept: Array) -> None:
        self.live, self._masses = self.live[kept], self._masses[kept]
        self._distances = self._distances[np.ix_(kept, kept)]


def exact_rates(distances: Array, earlier: Array, left: Array) -> Array:
    """The rates for a unit, from the `distances` over the `earlier` units alone."""
    variances = (0.5 + distances**2) / (earlier + 2)
    rates: Array = np.minimum(1, _EXACT_PACE / np.sqrt(variances * left))
    return rates


def _as_table(scores: Numbers, baseline: Numbers | str | None, bounded: bool) -> tuple[Tensor, Tensor]:
    """The (candidates, examples) scores, and the baseline as a float64 vector on the CPU."""
    table = as_floats(scores, "scores")
    if table.ndim != 2 or len(table) == 0:
        raise ValueError(f"scores must have shape (candidates, examples), not {tuple(table.shape)}.")
    if bounded:
        check_unit_range(table, "scores")
    refuse_entries(table, ~table.isfinite(), "scores", "scores must be finite.")
    masses = baselines._resolve("uniform" if baseline is None else baseline, len(table))
    if masses.ndim != 1:
        raise ValueError(f"baseline must be one vector, not of shape {tuple(masses.shape)}.")
    return table, masses.cpu()


def race(
    scores: Numbers,
    baseline: Numbers | str | None = None,
    generator: torch.Generator | None = None,
    *,
    bounded: bool = True,
) -> Tensor:
    """The chance of each of n candidates winning a race, from their (n, m) scores on shared examples.

    The chances q start at `baseline` (uniform by default). Each example, with scores s, then moves them by

        q_i  <-  q_i * (1 + sum_j rate_ij * q_j * (s_i - s_j))

    For any level, the winner's mean score is no likelier to be at or below it than that of a draw from the
    baseline, however the scores are correlated. This is exact for scores in [0, 1]. `generator` shuffles the
    examples.

    `bounded=False` takes any finite scores, higher being better. The best mean score then wins, after
    handicaps at which equally good candidates would win by the baseline. That keeps the promise
    asymptotically. With fewer than 8 examples it returns the baseline.

    >>> race([[0, 0], [1, 1]]).tolist()
    [0.0625, 0.9375]
    """
    given, prior = _as_table(scores, baseline, bounded)
    table, units = in_float64(given).detach().cpu(), given.shape[1]
    if not bounded:
        return given.new_tensor(handicap_chances(table.numpy(), prior.numpy(), np.ones(units), generator))
    masses = Masses(prior.numpy(), units)
    masses.advance(table[:, shuffled(units, generator)].numpy()[masses.live])
    return given.new_tensor(masses.of_all())
