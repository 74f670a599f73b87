"""The paper's quantities, for known means x in [0, 1]^n. All results are float64."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from awa_torch import baselines
from awa_torch._checks import Numbers, as_scores, as_simplex, in_float64
from awa_torch._rules.strategies import bern, pair, peel, uniform

__all__ = ["Bounds", "Peeling", "bern_bounds", "online_to_batch_gain", "peel_bounds", "peeling", "value"]

_MOST_ENUMERATED = 16


class Bounds(NamedTuple):
    """Two lower bounds on a value. The first is the better one for dense means, the second for sparse."""

    dense: float
    sparse: float


class Peeling(NamedTuple):
    """A baseline as a mixture: layer k has mass `masses[k]` and is uniform on the entries `order[k:]`."""

    order: Tensor
    masses: Tensor


def _one_vector(values: Tensor, name: str) -> Tensor:
    if values.ndim != 1:
        raise ValueError(f"{name} must be one vector, not of shape {tuple(values.shape)}.")
    return in_float64(values).cpu()


def _means(x: Numbers) -> Tensor:
    return _one_vector(as_scores(x, "x"), "x")


def value(strategy: Callable[[Tensor], Tensor], x: Numbers, *, multilinear: bool | None = None) -> float:
    """E <strategy(y), x> for independent scores y with means x.

    For a multilinear strategy this is <strategy(x), x>, at any n and for any distribution of scores. That
    is known of `bern`, `pair`, `uniform` and `functools.partial(peel, baseline=...)`; say so of your own
    with `multilinear=True`. Any other strategy is enumerated over Bernoulli scores, for n up to 16.

    >>> round(value(bern, [0.2, 0.8]), 12)
    0.68
    """
    means = _means(x)
    n = len(means)
    if multilinear is None:
        multilinear = (strategy.func if isinstance(strategy, partial) else strategy) in (
            bern,
            pair,
            peel,
            uniform,
        )

    def worth(y: Tensor) -> float:
        return float(as_simplex(strategy(y), "the strategy's result", n) @ means)

    if multilinear:
        return worth(means)
    if n > _MOST_ENUMERATED:
        raise ValueError(
            f"Enumerating 2^{n} outcomes is refused: the limit is n = {_MOST_ENUMERATED}. If the strategy is "
            "linear in each score, pass multilinear=True."
        )
    outcomes = (torch.arange(2**n).unsqueeze(1) >> torch.arange(n)) & 1
    chances = torch.where(outcomes == 1, means, 1 - means).prod(1).tolist()
    return sum(chance * worth(y) for chance, y in zip(chances, outcomes.double(), strict=True) if chance)


def peeling(baseline: Numbers) -> Peeling:
    """With p sorted upwards and p_0 = 0, layer k = 1..n has mass (n - k + 1) (p_k - p_{k-1}).

    >>> peeling([0.75, 0.25])
    Peeling(order=tensor([1, 0]), masses=tensor([0.5000, 0.5000], dtype=torch.float64))
    """
    rising, order = _one_vector(as_simplex(baseline, "baseline"), "baseline").sort(stable=True)
    return Peeling(order, rising.diff(prepend=rising.new_zeros(1)) * torch.arange(len(rising), 0, -1))


def _gains(x: Tensor) -> tuple[Tensor, Tensor]:
    """The two bounds' gains over the mean, for every prefix of x. Terms of the form 0 / 0 are 0."""
    sizes = torch.arange(1, len(x) + 1)
    means, centred = x.cumsum(0) / sizes, x - x[0]
    variances = (centred.square().cumsum(0) / sizes - (centred.cumsum(0) / sizes).square()).clamp(min=0)
    some_success = -(-x).log1p().cumsum(0).expm1()
    return variances * sizes / (sizes - 1).clamp(min=1), torch.where(
        means > 0, some_success * variances / means, 0
    )


def bern_bounds(x: Numbers) -> Bounds:
    """mean + n / (n - 1) var, and mean + (1 - prod(1 - x)) var / mean.

    >>> bern_bounds([0.0, 0.0, 0.0, 1.0])
    Bounds(dense=0.5, sparse=1.0)
    """
    means = _means(x)
    return Bounds(*(float(means.mean() + gains[-1]) for gains in _gains(means)))


def peel_bounds(x: Numbers, baseline: Numbers | str) -> Bounds:
    """The baseline's value, plus the gain of S_bern on each layer weighted by the layer's mass."""
    means = _means(x)
    prior = baselines._resolve(baseline, len(means)).cpu()
    order, masses = peeling(prior)
    return Bounds(*(float(prior @ means + masses.flip(0) @ gains) for gains in _gains(means[order.flip(0)])))


def online_to_batch_gain(x: Numbers) -> float:
    """The least gain over a uniformly drawn iterate: (1 - prod(1 - x)) var(x) / (2 mean(x)).

    `x` is 1 minus the population loss of each iterate in the first half of the run.
    """
    return float(_gains(_means(x))[1][-1]) / 2
