"""Compare two candidates by an evaluator."""

import math

import torch
from torch import Tensor

from awa_torch._choosing.interfaces import Candidate, Evaluator, Metrics, Units, UnmeasurableError


def scores_of(evaluator: Evaluator, candidate: Candidate) -> Metrics:
    """On all units. An optional candidate that raises has no value."""
    try:
        return evaluator.score(candidate)
    except Exception as error:
        if not candidate.optional or isinstance(error, UnmeasurableError):
            raise
        return Metrics(math.nan, None)


def loss_of(evaluator: Evaluator, candidate: Candidate) -> float:
    """As a method sees it: units that are kept from the choice do not count."""
    metrics, units = scores_of(evaluator, candidate), evaluator.units
    if units.whole or units.sizes is None or metrics.losses is None:
        return float(evaluator.metric.as_loss(metrics.value))
    return float(metrics.losses @ units.sizes / units.sizes.sum())


def error_of_mean(values: Tensor, sizes: Tensor | None) -> float:
    """The standard error of their mean by `sizes`; NaN for a single value."""
    if len(values) < 2:
        return math.nan
    shares = torch.ones_like(values) / len(values) if sizes is None else sizes / sizes.sum()
    spread = (shares * (values - shares @ values)).square().sum()
    return math.sqrt(spread * len(values) / (len(values) - 1))


def standard_error(one: Metrics, other: Metrics, units: Units) -> float:
    """That of the difference of their values, paired by unit; NaN if there is none."""
    if one.losses is None or other.losses is None:
        return math.nan
    return error_of_mean(one.losses - other.losses, units.sizes)
