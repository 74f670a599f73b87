"""Evaluators made from another."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from awa_torch._evaluation.interfaces import Candidate, Evaluator, Metric, Metrics, Units


@dataclass(frozen=True)
class Subset:
    """The units whose numbers are in `share`, or all. `known` holds the fields of `Units` to set."""

    evaluator: Evaluator
    share: Tensor | None = None
    known: dict[str, Any] = field(default_factory=dict)

    @property
    def metric(self) -> Metric:
        return self.evaluator.metric

    @property
    def units(self) -> Units:
        units = replace(self.evaluator.units, **{k: v for k, v in self.known.items() if v is not None})
        if self.share is None:
            return units
        count = len(self.share)
        sizes = None if units.sizes is None else units.sizes[self.share]
        examples = count if self.metric.by_example else units.examples
        return replace(units, count=count, examples=examples, sizes=sizes, whole=False)

    def score(self, candidate: Candidate, examples: Tensor | None = None) -> Metrics:
        if self.share is not None:
            examples = self.share if examples is None else self.share[examples]
        return self.evaluator.score(candidate, examples)


@dataclass(frozen=True)
class AsOneUnit:
    """A whole validation as the only unit, for a metric that is no mean of batches."""

    evaluator: Evaluator

    @property
    def metric(self) -> Metric:
        return self.evaluator.metric

    @property
    def units(self) -> Units:
        units = self.evaluator.units
        reason = units.no_mean
        changes: dict[str, Any] = {"why_no_more": reason, "no_guarantee": units.no_guarantee or reason}
        return replace(units, count=1, size=max(units.examples, 1), sizes=None, batches=None, **changes)

    def score(self, candidate: Candidate, examples: Tensor | None = None) -> Metrics:
        metrics, count = self.evaluator.score(candidate), 1 if examples is None else len(examples)
        loss = self.metric.as_loss(metrics.value)
        return replace(metrics, losses=torch.full((count,), loss, dtype=torch.float64, device="cpu"))
