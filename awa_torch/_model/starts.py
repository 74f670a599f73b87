"""Whether two models were trained from the same start. If not, a mean of their weights is no model."""

import math
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

_SAMPLED_ELEMENTS, _FEWEST_ELEMENTS = 2048, 256
# Weights from two random starts correlate by chance alone: within 0.2 of 0, for the fewest elements.
_UNRELATED = 0.2
_LORA = re.compile(r"lora[._](?:(A|down|embedding_B)|B|up|embedding_A)(\.|$)")

Sample = Mapping[str, Tensor]


def can_show_start(shape: Sequence[int] | None) -> bool:
    return len(shape or ()) > 1 and math.prod(shape or ()) >= _FEWEST_ELEMENTS


def sample_of(matrices: Iterable[tuple[str, Tensor]]) -> dict[str, Tensor]:
    return {
        name: value.detach().flatten()[:_SAMPLED_ELEMENTS].real.float().clone() for name, value in matrices
    }


def is_random_factor(name: str) -> bool:
    """Of a LoRA adapter. The other starts at zero."""
    return bool((found := _LORA.search(name)) and found[1])


def _correlations(one: Sample, other: Sample) -> dict[str, float]:
    """A matrix that is constant, as a new adapter's may be, says nothing."""
    each = {
        name: float(torch.corrcoef(torch.stack([one[name], other[name]]))[0, 1])
        for name in one
        if name in other
    }
    return {name: value for name, value in each.items() if math.isfinite(value)}


def are_unrelated(one: Sample, other: Sample) -> bool:
    """In most of the matrices."""
    return statistics.median(_correlations(one, other).values() or [1.0]) < _UNRELATED


def unrelated_matrix(one: Sample, other: Sample) -> str | None:
    """Any, since one new layer with a start of its own spoils a plain mean."""
    found = _correlations(one, other)
    return next(
        (n for n in found if found[n] < _UNRELATED and (is_random_factor(n) or not _LORA.search(n))), None
    )
