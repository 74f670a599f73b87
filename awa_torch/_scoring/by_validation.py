"""The second way to a score: the figure that a whole validation gives a model."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from awa_torch._directions import Mode
from awa_torch._messages import describe
from awa_torch._model.checksums import changed_by_eval, fingerprints_of
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import staged
from awa_torch._sandbox import Sandboxed, sandbox
from awa_torch._sandbox.defaults import (
    derived_seed,
    users_default_device,
)
from awa_torch._sandbox.modes import modes_preserved
from awa_torch._scoring.measure import Candidate, Metric, UnmeasurableError

# For each step that logged a figure: the step's number, the value, and its weight in the mean.
Steps: TypeAlias = list[tuple[int, float, float]]

# A hook may well fit a few weights. One that rewrites more than this share has put in another model.
_MOST_FITTED_SHARE = 0.25


@dataclass
class LoggedMetrics:
    """What one rank heard of a whole validation.

    Attributes:
        steps: What each batch contributed to a figure, where that can be heard.
        directions: Those that a figure states by more than its name.
        first_batch: A copy, ready for the model.
        suspects: What may have put other weights into the model before that batch.
    """

    figures: dict[str, float] = field(default_factory=dict)
    steps: dict[str, Steps] = field(default_factory=lambda: defaultdict(list))
    directions: dict[str, Mode] = field(default_factory=dict)
    examples: int = 0
    first_batch: Any = None
    suspects: str = "Something"


# Runs a whole validation on every rank, and calls its argument just before the first batch meets the model.
Validate: TypeAlias = Callable[[Callable[[], None]], LoggedMetrics]


class SwappedWeightsError(UnmeasurableError):
    """Validation measures other weights than the model's."""


class NotAMeanError(Exception):
    """A candidate's batches do not add up as the first one's did."""


@dataclass(frozen=True)
class Validation:
    """What all ranks know of one model's validation.

    Attributes:
        units: For each figure that is a weighted mean of batches, their values and weights.
        written: The entries of the model that validation wrote, such as a fitted threshold.
        failure: What it raised, if it did.
    """

    heard: LoggedMetrics = field(default_factory=LoggedMetrics)
    units: Mapping[str, tuple[Tensor, Tensor]] = field(default_factory=dict)
    written: Mapping[str, Tensor] = field(default_factory=dict)
    failure: Exception | None = None

    def figure(self, name: str) -> float:
        return self.heard.figures.get(name, math.nan)


def pooled(ranks: list[Steps]) -> tuple[Tensor, Tensor]:
    """The value and weight of each step, over the ranks that took it."""
    sums: dict[int, list[float]] = defaultdict(lambda: [0.0, 0.0])
    for number, value, weight in (step for steps in ranks for step in steps if step[2]):
        sums[number][0] += value * weight
        sums[number][1] += weight
    table = torch.tensor([sums[number] for number in sorted(sums)], dtype=torch.float64, device="cpu")
    totals, weights = table.reshape(-1, 2).T
    return totals / weights, weights


def mean_of(values: Tensor, weights: Tensor) -> float:
    return float((values * weights).sum() / weights.sum())


def _units(figure: float, ranks: list[Steps]) -> tuple[Tensor, Tensor] | None:
    """A figure that the ranks do not synchronise is the mean of the leader's batches alone."""
    for values, weights in (pooled(ranks), pooled(ranks[:1])):
        if abs(mean_of(values, weights) - figure) <= 5e-5 * mean_of(values.abs(), weights):
            return values, weights
    return None


class Validator:
    """Validates whatever the model holds, each time from the same state and with the same random numbers.

    Every method is a collective.
    """

    def __init__(
        self,
        host: Sandboxed,
        ranks: Ranks,
        validate: Validate,
        weights: Collection[str],
        seed: int,
        data: object = None,
    ) -> None:
        """`weights` names the entries in which candidates differ, and `data` is a loader that is read."""
        self._host, self._state, self._ranks, self._validate, self._data = (
            host,
            host.state,
            ranks,
            validate,
            data,
        )
        self._seed, state = derived_seed(seed, ranks.rank), host.state
        self._unsteady = set(changed_by_eval(state))
        variables, entries = state.variables(), state.entries()
        self._sizes = {
            name: entries[name].numel()
            for name in weights
            if name in entries and isinstance(variables[name], nn.Parameter)
        }

    def _changed(self, before: Mapping[str, Hashable]) -> set[str]:
        now = fingerprints_of(self._state)
        return {name for name in now.keys() - self._unsteady if now[name] != before.get(name)}

    def _is_another_model(self, changed: Collection[str]) -> bool:
        rewritten = sum(self._sizes.get(name, 0) for name in changed)
        return rewritten > _MOST_FITTED_SHARE * sum(self._sizes.values())

    def run(self) -> Validation:
        """Only what is `written` into parameters stays in the model."""
        state, swapped = self._state, []
        before = fingerprints_of(state)
        with sandbox(self._host, self._seed, data=[self._data]):
            try:
                with modes_preserved(state.model), users_default_device():
                    heard = self._validate(
                        lambda: swapped.append(self._is_another_model(self._changed(before)))
                    )
            except Exception as error:
                return Validation(failure=error)
            changed = self._changed(before)
            if self._is_another_model(changed):
                changed -= self._sizes.keys()
            entries = state.entries()
            written = {name: staged(entries[name]) for name in changed & before.keys()}
        views = self._ranks.gather((replace(heard, first_batch=None), any(swapped)))
        if any(view[1] for view in views):
            raise SwappedWeightsError(
                f"{heard.suspects} puts other weights into the model when validation starts, as an EMA does, so "
                'no average of ours can be measured. Remove it; compare=["ema"] measures an EMA in the same run'
            )
        return replace(self._agreed([view[0] for view in views], heard.first_batch), written=written)

    @staticmethod
    def _agreed(views: list[LoggedMetrics], first_batch: Any) -> Validation:
        """The leader's figures are the ones that are logged."""
        if all(view.steps == views[0].steps for view in views) and any(views[0].steps.values()):
            views = views[:1]  # every rank has seen the same batches
        figures = {name: value for view in reversed(views) for name, value in view.figures.items()}
        units = {
            name: _units(figures[name], [view.steps.get(name, []) for view in views]) for name in figures
        }
        examples = sum(view.examples for view in views)
        heard = replace(views[0], figures=figures, examples=examples, first_batch=first_batch)
        return Validation(heard, {name: found for name, found in units.items() if found})


class ValidationScores:
    """Each candidate is validated once. Its batches are the units, or else the whole validation is the only one.

    Attributes:
        sizes: The weight of each unit.
        failures: Why some candidates have no figure.
    """

    def __init__(self, validator: Validator) -> None:
        self._validator = validator
        self._validations: dict[Hashable, Validation] = {}
        self.measure = Metric("loss")
        self.sizes, self.by_batch, self.examples = torch.ones(1, dtype=torch.float64), False, 0
        self.on_validation: Callable[[], None] | None = None

    def of(self, candidate: Candidate) -> Validation:
        if candidate.key not in self._validations:
            candidate.load()
            self._validations[candidate.key] = self._validator.run()
            if self.on_validation is not None:
                self.on_validation()
        return self._validations[candidate.key]

    def go_by(self, measure: Metric, first: Validation) -> None:
        self.measure, self.examples = measure, first.heard.examples
        if measure.name in first.units:
            self.sizes, self.by_batch = first.units[measure.name][1], True

    def use_whole_figures(self) -> None:
        self.sizes, self.by_batch = self.sizes.new_ones(1), False

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def size(self) -> float:
        return max(self.examples / len(self), 1)

    @property
    def shortage(self) -> str:
        if not self.by_batch:
            return (
                f"{self.measure.name} is no mean of batches (a loss_fn would give the loss of each example)"
            )
        count = "one batch" if len(self) == 1 else f"{len(self)} batches"
        return (
            f"validation has only {count} (smaller batches, or a loss_fn for each example, would give more)"
        )

    @property
    def failures(self) -> list[str]:
        name = self.measure.name
        return [
            describe(found.failure)
            if found.failure
            else f"{name} is {found.heard.figures.get(name, 'missing')}"
            for found in self._validations.values()
            if not math.isfinite(found.figure(name))
        ]

    def figure(self, candidate: Candidate) -> float:
        return self.of(candidate).figure(self.measure.name)

    def losses(self, candidate: Candidate, numbers: Tensor) -> Tensor:
        figure, units = self.figure(candidate), self.of(candidate).units.get(self.measure.name)
        if not (self.by_batch and math.isfinite(figure)):
            return self.measure.as_loss(self.sizes.new_full((len(numbers),), figure))
        if units is None or not torch.equal(units[1], self.sizes):
            raise NotAMeanError
        return self.measure.as_loss(units[0][numbers])

    def written(self, candidate: Candidate) -> Mapping[str, Tensor]:
        return self._validations.get(candidate.key, Validation()).written


class SharedFailure:
    """Lets one rank's failure reach the others before they enter a collective that it would miss.

    As a context it ends with a `check`, unless one has already raised.
    """

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._failure: Exception | None = None
        self._raised = False

    def attempt(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Among several ranks, a failure waits for the next `check`."""
        try:
            return step(*args, **kwargs)
        except Exception as error:
            if self._ranks.size == 1:
                raise
            self._failure = self._failure or error
            return None

    def check(self) -> None:
        def raise_own() -> None:
            if self._failure is not None:
                raise self._failure

        self._raised = True
        self._ranks.together(raise_own)
        self._raised = False

    def __enter__(self) -> "SharedFailure":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not self._raised and isinstance(error, Exception | None):
            self._failure = self._failure or error
            self.check()
