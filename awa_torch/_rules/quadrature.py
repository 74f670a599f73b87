"""S_bern and S_peel as one-dimensional integrals, on (rows, n) float64 tensors.

Since 1 / (k + 1) is the integral of t^k over [0, 1], the paper's sum over subsets becomes

    q_i = prod_j (1 - y_j) / n  +  y_i * integral_0^1 prod_{j != i} (1 - t y_j) dt,

whose integrand is at most exp(-t (sum(y) - 1)).
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

# Where the integrand is below exp(-40) it adds nothing in float64.
_NEGLIGIBLE_EXPONENT = 40.0
# Temporaries of this many elements stay in the processor's cache.
_BLOCK = 1 << 17


@cache
def _legendre(count: int) -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


def _unit_rule(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and weights on [0, 1]. No node is 1, so 1 - t y is never 0."""
    nodes, weights = _legendre(count)
    return like.new_tensor(nodes), like.new_tensor(weights)


def bern_weights(y: Tensor) -> Tensor:
    rows, n = y.shape
    nodes, node_weights = _unit_rule(32, y)
    end = _NEGLIGIBLE_EXPONENT / (y.sum(-1, keepdim=True) - 1).clamp(min=_NEGLIGIBLE_EXPONENT)
    minus_t = -(end * nodes).unsqueeze(-1)
    blocks = y.unsqueeze(1).split(max(16, _BLOCK // (32 * max(rows, 1))), dim=-1)

    log_product = y.new_zeros(rows, 32)
    for block in blocks:
        log_product += (minus_t * block).log1p_().sum(-1)
    terms = (end * node_weights * log_product.exp()).unsqueeze(1)

    weights = torch.empty_like(y)
    for block, out in zip(blocks, weights.unsqueeze(1).split(blocks[0].shape[-1], dim=-1), strict=True):
        out.copy_(terms @ (minus_t * block).add_(1).reciprocal_())
    return weights.mul_(y).add_((1 - y).prod(-1, keepdim=True) / n)


def _panels(largest_sum: float) -> Iterator[tuple[float, float]]:
    """Panels that grow fourfold, so that one set of nodes resolves the integrand of every layer."""
    start, end = 0.0, 10 / max(largest_sum, 10)
    while start < 1:
        yield start, end
        start, end = end, min(1.0, 4 * end)


def _reverse_cumsum(values: Tensor) -> Tensor:
    return values.flip(-1).cumsum_(-1).flip(-1)


def peel_weights(y: Tensor, baseline: Tensor) -> Tensor:
    # In falling order of the baseline, layer k is uniform on the first k entries.
    baseline, order = baseline.sort(dim=-1, descending=True)
    y = y.gather(-1, order)
    rows, n = y.shape
    heights = -baseline.diff(dim=-1, append=baseline.new_zeros(rows, 1))
    layer_masses = heights * torch.arange(1, n + 1, device=y.device)
    sums = y.cumsum(-1)
    nodes, node_weights = _unit_rule(20, y)

    integrals = torch.zeros_like(y)
    for start, end in _panels(float(sums.max()) if rows else 0):
        # Layers whose integrand has died out before this panel are skipped.
        alive = int((start * (sums - 1) < _NEGLIGIBLE_EXPONENT).any(0).sum())
        together = max(1, _BLOCK // max(1, rows * alive))
        for t, weight in zip(nodes.split(together), node_weights.split(together), strict=True):
            minus_ty = -(start + (end - start) * t).view(-1, 1, 1) * y[:, :alive]
            layers = minus_ty.log1p().cumsum_(-1).exp_().mul_(layer_masses[:, :alive])
            mixed = _reverse_cumsum(layers).div_(minus_ty.add_(1))
            integrals[:, :alive] += torch.tensordot((end - start) * weight, mixed, dims=1)

    weights = _reverse_cumsum(heights * (1 - y).cumprod(-1)).addcmul_(y, integrals)
    return torch.empty_like(weights).scatter_(-1, order, weights)
