"""Look along the line from the start of a run through its best average, B.

A mean lies between its snapshots, but a run that was stopped short has its best model ahead of it. With E the
mean of the run's first quarter, the models on the line are B + s (B - E).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from awa_torch._choosing.comparison import error_of_mean, loss_of, scores_of
from awa_torch._choosing.interfaces import Candidate, Evaluator, Metrics, Snapshots
from awa_torch._directions import SHARES, has_word, is_better
from awa_torch.methods import Scorer
from awa_torch.methods._windows import snapshots_in

_FIRST, _FURTHER, _BACK = 0.25, 0.6, -0.25
_LEAST, _MOST, _GRID = -0.6, 1.2, 20
_MOST_HARM = 0.01


class Point(NamedTuple):
    """A model on the line. `harms` names a metric by which it may be too much worse than B."""

    step: float
    candidate: Candidate
    metrics: Metrics
    loss: float
    harms: str | None = None


def _start_of_run(scorer: Scorer, best: Tensor) -> Tensor:
    end = 32 * sum(scorer.sizes[: int(best.nonzero().max()) + 1]) / sum(scorer.sizes)
    return scorer.mean_of(*snapshots_in(scorer, 0, max(2, end / 4)))


def _noise(name: str, point: Metrics, best: Metrics, examples: int) -> float:
    """The standard error of a logged metric's change, or 0 if nothing shows it."""
    if name in point.batches and name in best.batches:
        (after, sizes), (before, same_sizes) = point.batches[name], best.batches[name]
        if len(sizes) > 1 and torch.equal(sizes, same_sizes):
            return error_of_mean(after - before, sizes)
    value = best.logged[name]
    if examples and has_word(name, SHARES) and 0 <= value <= 100:
        whole = 1 if value <= 1 else 100
        return math.sqrt(value * (whole - value) / examples)  # as for a share of the examples
    return 0.0


def _harmed_metric(point: Metrics, best: Metrics, evaluator: Evaluator) -> str | None:
    """Going further can buy loss with accuracy. On little data that can hide in the noise, so the noise counts."""
    for name, mode in best.directions.items():
        before, after = best.logged[name], point.logged.get(name, math.nan)
        harm = after - before if mode == "min" else before - after
        harm += _noise(name, point, best, evaluator.units.examples)
        if name != evaluator.metric.name and math.isfinite(before) and not harm <= _MOST_HARM * abs(before):
            return name
    return None


def _vertex(points: list[Point]) -> float:
    """That of the parabola through three points. Where it has no minimum, twice the best step."""
    steps, losses = [point.step for point in points], [point.loss for point in points]
    curve, slope, _ = np.polyfit(steps, losses, 2)
    vertex = -slope / (2 * curve) if curve > 0 else 2 * steps[int(np.argmin(losses))]
    return round(_GRID * min(max(float(vertex), _LEAST), _MOST)) / _GRID


def points_on_line(snapshots: Snapshots, evaluator: Evaluator, scorer: Scorer, best: Tensor) -> list[Point]:
    """B comes first. It is alone if the run has no direction to follow."""
    centre, direction = snapshots.mix(best), best - _start_of_run(scorer, best)
    at_centre = evaluator.score(centre)
    points = [Point(0.0, centre, at_centre, loss_of(evaluator, centre))]

    def visit(step: float) -> float:
        candidate = snapshots.mix(best, best + step * direction)._replace(optional=True)
        metrics = scores_of(evaluator, candidate)
        harms = _harmed_metric(metrics, at_centre, evaluator) if step > 0 else None
        points.append(Point(step, candidate, metrics, loss_of(evaluator, candidate), harms))
        return points[-1].loss

    if direction.abs().max() < 1e-9 or snapshots.mix(best, best + direction).key == centre.key:
        return points
    visit(_FURTHER if visit(_FIRST) < points[0].loss else _BACK)
    if all(math.isfinite(point.loss) for point in points):
        vertex = _vertex(points)
        if vertex not in [point.step for point in points]:
            visit(vertex)
    return points


def gains(points: list[Point]) -> list[Point]:
    """The points that are better than B, the best first."""
    better = [p for p in points if math.isfinite(p.loss) and is_better(p.loss, points[0].loss, "min")]
    return sorted(better, key=lambda point: point.loss)
