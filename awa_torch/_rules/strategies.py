"""The paper's strategies: pure functions from scores to weights.

Scores `y` have shape (..., n) and lie in [0, 1]. Weights keep their device and floating dtype; the
arithmetic is float64 throughout.
"""

from typing import Any

import torch
from torch import Tensor

from awa_torch import baselines
from awa_torch._checks import Numbers, as_scores, as_simplex, in_float64
from awa_torch._rules.quadrature import bern_weights, peel_weights


def _rows(values: Tensor) -> Tensor:
    return in_float64(values).reshape(-1, values.shape[-1])


def bern(y: Numbers) -> Tensor:
    """S_bern: flip a coin of bias y_i for each i, then choose uniformly among the heads (or all, if none).

    Returns the probability of each choice, in O(n):

        q_i = prod_j (1 - y_j) / n  +  y_i * integral_0^1 prod_{j != i} (1 - t y_j) dt

    >>> bern([0.1, 0.5, 0.9])
    tensor([0.0600, 0.2800, 0.6600], dtype=torch.float64)
    """
    scores = as_scores(y)
    return bern_weights(_rows(scores)).reshape(scores.shape).to(scores)


def peel(y: Numbers, baseline: Numbers | str) -> Tensor:
    """S_peel: write `baseline` as a mixture of uniform layers and apply S_bern to each, in O(n log n).

    `baseline` is a probability vector in any order, broadcast against `y`, or the name of one in
    `awa_torch.baselines`.

    >>> peel([0.5, 0.6], [1 / 3, 2 / 3])
    tensor([0.3000, 0.7000], dtype=torch.float64)
    """
    scores = as_scores(y)
    exact = in_float64(scores)
    masses = baselines._resolve(baseline, scores.shape[-1]).to(exact.device)
    try:
        exact, masses = torch.broadcast_tensors(exact, masses)
    except RuntimeError as error:
        raise ValueError(
            f"baseline has shape {tuple(masses.shape)}, which does not fit y's {tuple(scores.shape)}."
        ) from error
    return peel_weights(_rows(exact), _rows(masses)).reshape(exact.shape).to(scores)


def online_to_batch(y: Numbers) -> Tensor:
    """From the scores of the first n iterates, the weights of all 2n: bern(y) / 2, then 1 / (2n) each.

    >>> online_to_batch([0.2, 0.9])
    tensor([0.0750, 0.4250, 0.2500, 0.2500], dtype=torch.float64)
    """
    return torch.cat([bern(y), uniform(y)], dim=-1) / 2


def uniform(y: Numbers) -> Tensor:
    """1 / n each, whatever the scores."""
    scores = as_scores(y)
    return torch.full_like(scores, 1 / scores.shape[-1])


def erm(y: Numbers) -> Tensor:
    """All weight on the highest score, shared equally among ties. It can do worse than uniform.

    >>> erm([0.2, 0.9, 0.9]).tolist()
    [0.0, 0.5, 0.5]
    """
    scores = as_scores(y)
    best = in_float64(scores == scores.amax(-1, keepdim=True))
    return (best / best.sum(-1, keepdim=True)).to(scores)


def pair(y: Numbers) -> Tensor:
    """S_pair: the two-item rule on a uniformly random pair, q_i = 1 / n + (y_i - mean(y)) / (n - 1).

    >>> pair([0.0, 1.0]).tolist()
    [0.0, 1.0]
    """
    scores = as_scores(y)
    exact, n = in_float64(scores), scores.shape[-1]
    if n == 1:
        return torch.ones_like(scores)
    # Written as a sum of non-negative terms, so that rounding cannot give a negative weight.
    failures = 1 - exact
    others_fail = failures.sum(-1, keepdim=True) - failures
    return ((exact + others_fail / (n - 1)) / n).to(scores)


def select(weights: Numbers, generator: torch.Generator | None = None) -> Any:
    """Draw index i with probability weights[i]: an int, or a tensor of them for batched weights.

    >>> select([0.0, 1.0, 0.0])
    1
    """
    cumulative = as_simplex(weights, "weights").cumsum(-1)
    point = random_fractions((*cumulative.shape[:-1], 1), generator).to(cumulative.device)
    index = torch.searchsorted(cumulative, point * cumulative[..., -1:], right=True).squeeze(-1)
    return int(index) if index.ndim == 0 else index


def random_fractions(shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    """Uniform float64 draws from [0, 1) on the CPU, from a generator on any device."""
    device = generator.device if generator else "cpu"
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=device).cpu()


def shuffled(count: int, generator: torch.Generator | None) -> Tensor:
    return random_fractions((count,), generator).argsort()
