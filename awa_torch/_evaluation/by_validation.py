"""The evaluator that scores a model by a whole validation: a Trainer's, or the user's own function."""

import copy
import math
from collections.abc import Callable, Hashable, Iterable, Mapping

import torch
from torch import Tensor

from awa_torch._evaluation.interfaces import Candidate, Metric, Metrics, Units
from awa_torch._evaluation.validation import LoggedMetrics, Validation
from awa_torch._messages import describe

_BATCH_REMEDY = "smaller batches, or a loss_fn for each example, would give more"


class ValidationEvaluator:
    """Each candidate is validated once. The batches are the units, or else the whole validation is the only one.

    Args:
        validate: Loads a candidate and validates it.
        pick_metric: Of all that was logged, the metric to score by.
        trials: The first of these that gives it a value shows what the units are. The final iterate comes first.

    Attributes:
        validations: Those so far, by the key of the candidate.
        on_validation: Called after each.
    """

    def __init__(
        self,
        validate: Callable[[Candidate], Validation],
        pick_metric: Callable[[LoggedMetrics], Metric],
        trials: Iterable[Candidate],
    ) -> None:
        self._validate = validate
        self.validations: dict[Hashable, Validation] = {}
        self._optional: set[Hashable] = set()
        self.on_validation: Callable[[], object] | None = None
        self.metric, self.first = self._first_with_a_value(pick_metric, trials)
        self._validate = lambda candidate: validate(candidate).without_batch()  # one is enough

    @property
    def _sizes(self) -> Tensor | None:
        return self.first.units.get(self.metric.name, (None, None))[1]

    def by(self, metric: Metric) -> "ValidationEvaluator":
        """The same validations, going by another of their metrics."""
        twin = copy.copy(self)
        twin.metric = metric
        return twin

    def _first_with_a_value(
        self, pick_metric: Callable[[LoggedMetrics], Metric], trials: Iterable[Candidate]
    ) -> tuple[Metric, Validation]:
        for validation in map(self._validation_of, trials):
            if validation.failure is None:
                metric = pick_metric(validation.logged)
                if math.isfinite(validation.value(metric.name)):
                    return metric, validation
        if (failure := next(iter(self.validations.values())).failure) is not None:
            raise ValueError(f"Validation failed with {describe(failure).rstrip('.')}") from failure
        raise ValueError(f"{metric.name} is not finite for any model that was tried. Score by another metric")

    def _validation_of(self, candidate: Candidate) -> Validation:
        if candidate.key not in self.validations:
            self._optional.update([candidate.key] if candidate.optional else [])
            self.validations[candidate.key] = self._validate(candidate)
            if self.on_validation is not None:
                self.on_validation()
        return self.validations[candidate.key]

    @property
    def failures(self) -> list[str]:
        """Why some candidates have no value."""
        name = self.metric.name
        return [
            describe(one.failure) if one.failure else f"{name} is {one.logged.values.get(name, 'missing')}"
            for key, one in self.validations.items()
            if key not in self._optional and not math.isfinite(one.value(name))
        ]

    @property
    def units(self) -> Units:
        examples, count = self.first.logged.examples, 1 if self._sizes is None else len(self._sizes)
        voided_by = "some models had no value" if self.failures else None
        if self.first.logged.returned:
            label, few = "values from evaluate", f"evaluate returns only {count} values"
            no_mean = (
                "evaluate does not return a value for each of a fixed list of episodes, examples or batches"
            )
        else:
            batches = "one batch" if count == 1 else f"{count} batches"
            label, few = Units.label, f"validation has only {batches} ({_BATCH_REMEDY})"
            no_mean = (
                f"{self.metric.name} is no mean of batches (a loss_fn would give the loss of each example)"
            )
        why_no_more, voided_by = (no_mean, voided_by or no_mean) if self._sizes is None else (few, voided_by)
        size = max(examples / count, 1)
        return Units(count, examples, size, self._sizes, why_no_more, no_mean, True, label, voided_by)

    def score(self, candidate: Candidate, examples: Tensor | None = None) -> Metrics:
        validation = self._validation_of(candidate)
        losses, logged = self._losses(validation), validation.logged
        if losses is not None and examples is not None:
            losses = losses[examples]
        return Metrics(validation.value(self.metric.name), losses, logged.values)

    def _losses(self, validation: Validation) -> Tensor | None:
        value = validation.value(self.metric.name)
        values, sizes = validation.units.get(self.metric.name, (None, None))
        if self._sizes is None or not math.isfinite(value):
            count = 1 if self._sizes is None else len(self._sizes)
            values = torch.full((count,), value, dtype=torch.float64, device="cpu")
        elif values is None or sizes is None or not torch.equal(sizes, self._sizes):
            return None
        losses: Tensor = self.metric.as_loss(values.double())
        return losses

    def written(self, candidate: Candidate) -> Mapping[str, Tensor]:
        return self.validations.get(candidate.key, Validation()).written

    def validate_again(self, candidate: Candidate) -> None:
        """For what validation does besides measuring. Its first values stand."""
        self._validate(candidate)
        if self.on_validation is not None:
            self.on_validation()


class InParts:
    """Validates a candidate on only the batches that are asked for. If that does not work, it validates the whole.

    Args:
        validate: Loads a candidate, and validates it on the batches with those numbers.
    """

    def __init__(
        self, whole: ValidationEvaluator, validate: Callable[[Candidate, Tensor], Validation] | None
    ) -> None:
        self.metric, self.units, self._whole, self._validate = whole.metric, whole.units, whole, validate

    def score(self, candidate: Candidate, examples: Tensor | None = None) -> Metrics:
        if self._validate and examples is not None and candidate.key not in self._whole.validations:
            validation = self._validate(candidate, examples)
            values, _ = validation.units.get(self.metric.name, ((), None))
            if len(values) == len(examples):
                return Metrics(validation.value(self.metric.name), self.metric.as_loss(values))
            self._validate = None
        # An early snapshot that has no value gets the worst score, and nothing needs mending.
        return self._whole.score(candidate._replace(optional=True), examples)
