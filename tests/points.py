"""Snapshots that are points on a line, for `choose` with no model, files or framework."""

from functools import partial

import torch

from awa_torch._evaluation.by_validation import ValidationEvaluator
from awa_torch._evaluation.interfaces import Candidate, Rival, Snapshots
from awa_torch._evaluation.returned import logged_by, metric_of
from awa_torch._evaluation.validation import Validation


class Points(Snapshots):
    def __init__(self, points):
        self.points = torch.as_tensor(points, dtype=torch.float64)
        self.steps, self.ends_with_final = list(range(1, len(points) + 1)), True

    def mix(self, weights):
        return Candidate(tuple(weights.round(decimals=12).tolist()), lambda: float(weights @ self.points))


def evaluator_of(evaluate, snapshots, monitor=None, mode="min"):
    def validate(candidate):
        try:
            return Validation.of([logged_by(evaluate(candidate.load()), monitor)])
        except ArithmeticError as error:
            return Validation(failure=error)

    return ValidationEvaluator(validate, partial(metric_of, monitor=monitor, mode=mode), [snapshots.final])


def rival_at(point, snapshots, name="other"):
    weights = torch.eye(len(snapshots.steps), dtype=torch.float64)[0]
    return Rival(name, f"the rival {name}", Candidate(name, lambda: point, optional=True), weights)
