"""What a whole validation of one model gives."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from awa_torch._directions import Mode, is_loss, mode_of
from awa_torch._model.batches import cloned, examples_in

# For each step that logged a metric: the step's number, the value, and its weight in the mean.
Steps: TypeAlias = list[tuple[int, float, float]]


def _pooled(ranks: Sequence[Steps]) -> tuple[Tensor, Tensor]:
    """The value and weight of each step, over the ranks that took it."""
    sums: dict[int, list[float]] = defaultdict(lambda: [0.0, 0.0])
    for number, value, weight in (step for steps in ranks for step in steps if step[2]):
        sums[number][0] += value * weight
        sums[number][1] += weight
    table = torch.tensor([sums[number] for number in sorted(sums)], dtype=torch.float64, device="cpu")
    totals, weights = table.reshape(-1, 2).T
    return totals / weights, weights


def _mean_of(values: Tensor, weights: Tensor) -> float:
    return float((values * weights).sum() / weights.sum())


@dataclass
class LoggedMetrics:
    """What one rank recorded of a whole validation.

    Attributes:
        steps: What each batch contributed to a metric, where that is known.
        arrays: The values that `evaluate` returned for a metric, where it returned several.
        directions: Those that a metric states by more than its name.
        first_batch: A copy, ready for the model.
        suspects: What may have put other weights into the model before that batch.
        returned: They are what the user's function returned, of whose data we know nothing.
    """

    values: dict[str, float] = field(default_factory=dict)
    steps: dict[str, Steps] = field(default_factory=lambda: defaultdict(list))
    arrays: dict[str, Tensor] = field(default_factory=dict)
    directions: dict[str, Mode] = field(default_factory=dict)
    examples: int = 0
    first_batch: Any = None
    suspects: str = "Something"
    returned: bool = False

    def record_batch(self, batch: Any) -> int:
        """Keep a copy of it if it is the first. Returns about how many examples it holds."""
        size = 1
        with suppress(Exception):  # a batch may be any object
            size = examples_in(batch)
            if self.first_batch is None:
                self.first_batch = cloned(batch)
        return size

    def record_mean(self, name: str, ranks: Sequence[Steps]) -> None:
        """Set a metric to the mean of every rank's steps."""
        self.values[name] = _mean_of(*_pooled(ranks))

    is_loss = staticmethod(is_loss)

    def direction(self, name: str) -> Mode | None:
        """A loss may be logged through an accumulator that points the other way, such as a maximum."""
        return "min" if is_loss(name) else self.directions.get(name) or mode_of(name)


def _units(value: float, ranks: list[Steps]) -> tuple[Tensor, Tensor] | None:
    """A metric that the ranks do not synchronise is the mean of the leader's batches alone."""
    for values, weights in (_pooled(ranks), _pooled(ranks[:1])):
        if abs(_mean_of(values, weights) - value) <= 5e-5 * _mean_of(values.abs(), weights):
            return values, weights
    return None


@dataclass(frozen=True)
class Validation:
    """What all ranks know of one model's validation.

    Attributes:
        units: For each metric that is a weighted mean of batches, their values and weights.
        written: The entries of the model that validation wrote, such as a fitted threshold.
        failure: What it raised, if it did.
    """

    logged: LoggedMetrics = field(default_factory=LoggedMetrics)
    units: Mapping[str, tuple[Tensor, Tensor]] = field(default_factory=dict)
    written: Mapping[str, Tensor] = field(default_factory=dict)
    failure: Exception | None = None

    @classmethod
    def of(cls, ranks: Sequence[LoggedMetrics], first_batch: Any = None) -> "Validation":
        """The leader's values are the ones that count."""
        if ranks[0].returned:
            one = torch.ones((), dtype=torch.float64, device="cpu")
            arrays = {name: array for name, array in ranks[0].arrays.items() if array.isfinite().all()}
            return cls(ranks[0], {name: (array, one.expand(len(array))) for name, array in arrays.items()})
        if all(rank.steps == ranks[0].steps for rank in ranks) and any(ranks[0].steps.values()):
            ranks = ranks[:1]  # every rank has seen the same batches
        values = {name: value for rank in reversed(ranks) for name, value in rank.values.items()}
        units = {name: _units(values[name], [rank.steps.get(name, []) for rank in ranks]) for name in values}
        examples = sum(rank.examples for rank in ranks)
        logged = replace(ranks[0], values=values, examples=examples, first_batch=first_batch)
        return cls(logged, {name: found for name, found in units.items() if found})

    def without_batch(self) -> "Validation":
        return replace(self, logged=replace(self.logged, first_batch=None))

    def value(self, name: str) -> float:
        return self.logged.values.get(name, math.nan)
