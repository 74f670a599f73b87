"""Look along the line from the start of a run through its best average, B.

A mean lies between its snapshots, but a run that was stopped short has its best model ahead of it. With E the
mean of the run's first quarter, the models on the line are B + s (B - E).
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from awa_torch._choosing.comparison import loss_of, scores_of
from awa_torch._choosing.interfaces import Candidate, Evaluator, Metrics, Snapshots
from awa_torch._directions import is_better
from awa_torch.methods import Scorer
from awa_torch.methods._windows import snapshots_in

_FIRST, _FURTHER, _BACK = 0.25, 0.6, -0.25
_LEAST, _MOST, _GRID = -0.6, 1.2, 20
_MOST_HARM = 0.01


class Point(NamedTuple):
    """A model on the line. `harms` names a metric by which it is too much worse than B."""

    step: float
    candidate: Candidate
    metrics: Metrics
    loss: float
    harms: str | None = None


def _start_of_run(scorer: Scorer, best: Tensor) -> Tensor:
    end = 32 * sum(scorer.sizes[: int(best.nonzero().max()) + 1]) / sum(scorer.sizes)
    return scorer.mean_of(*snapshots_in(scorer, 0, max(2, end / 4)))


def _harmed_metric(point: Metrics, best: Metrics, monitored: str) -> str | None:
    """Going further can buy loss with accuracy, or accuracy with overconfidence."""
    for name, mode in best.directions.items():
        before, after = best.logged[name], point.logged.get(name, math.nan)
        harm = after - before if mode == "min" else before - after
        if name != monitored and math.isfinite(before) and not harm <= _MOST_HARM * abs(before):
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
        harms = _harmed_metric(metrics, at_centre, evaluator.metric.name) if step > 0 else None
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
