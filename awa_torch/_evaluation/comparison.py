"""Compare two candidates by an evaluator."""

import math

import torch

from awa_torch._evaluation.interfaces import Candidate, Evaluator, Metrics, Units, UnmeasurableError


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


def standard_error(one: Metrics, other: Metrics, units: Units) -> float:
    """That of the difference of their values, paired by unit; NaN if there is none."""
    if one.losses is None or other.losses is None or len(one.losses) < 2:
        return math.nan
    gaps, sizes = one.losses - other.losses, units.sizes
    shares = torch.ones_like(gaps) / len(gaps) if sizes is None else sizes / sizes.sum()
    spread = (shares * (gaps - shares @ gaps)).square().sum()
    return math.sqrt(spread * len(gaps) / (len(gaps) - 1))


def student_tail(t: float, degrees: int) -> float:
    """P[T > t], by the finite series in cos(atan(t / sqrt(degrees))) that whole degrees of freedom allow."""
    angle = math.atan(t / math.sqrt(degrees))
    sine, cosine, odd = math.sin(angle), math.cos(angle), degrees % 2
    k = 2 * torch.arange(1, max(degrees // 2, 1), dtype=torch.float64, device="cpu") + odd
    series = (degrees > 1) + float(((k - 1) / k * cosine**2).cumprod(0).sum())
    central = (angle + sine * cosine * series) * 2 / math.pi if odd else sine * series
    return (1 - central) / 2


def is_clear_gain(standard_errors: float, units: Units, tried: int) -> bool:
    """Whether chance would give the best of `tried` models such a lead in at most 1 run of 40 (Bonferroni's bound)."""
    sizes = units.sizes
    count = units.count if sizes is None else round(float(sizes.sum() ** 2 / sizes.square().sum()))
    return tried * student_tail(standard_errors, max(count - 1, 1)) <= 1 / 40
