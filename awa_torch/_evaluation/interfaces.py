"""All that `choose` knows of snapshots and of scoring."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from awa_torch._directions import Mode
from awa_torch.losses import _LossFn


class UnmeasurableError(ValueError):
    """The model ran, and gave nothing to score by."""


class Wording(NamedTuple):
    """How sentences speak of what is averaged.

    Attributes:
        unit: What the snapshots are counted in.
        names: Those of members, which then are not counted.
    """

    noun: str = "snapshot"
    unit: str = "step"
    names: Sequence[str] = ()


class Candidate(NamedTuple):
    """A model to score.

    Attributes:
        key: Candidates with one key are the same model.
        load: Puts it where the evaluator looks for it: into the user's model, or into a file.
        optional: If it cannot be scored it is left out, and nothing needs mending.
    """

    key: Hashable
    load: Callable[[], Any]
    optional: bool = False


class Snapshots(ABC):
    """What is averaged: the states of one run, oldest first, or named members that have no order in time.

    For members it is enough to set `wording`, with their names, and to write `mix`.

    Attributes:
        steps: The last training step of each. Members are numbered instead.
        first_steps: The first, which differs where a snapshot is a mean of iterates.
        sizes: How many iterates each is the mean of.
        final: The model that the others are compared with: as training left it, or the last member.
        ends_with_final: Whether the last snapshot is the final iterate.
    """

    wording = Wording()
    ends_with_final = False

    @cached_property
    def steps(self) -> Sequence[int]:
        return range(1, len(self.wording.names) + 1)

    @cached_property
    def first_steps(self) -> Sequence[int]:
        return self.steps

    @cached_property
    def sizes(self) -> Sequence[int]:
        return [1] * len(self.steps)

    @cached_property
    def final(self) -> Candidate:
        return self.mix(self.only(len(self.steps) - 1))

    def only(self, index: int) -> Tensor:
        return (torch.arange(len(self.steps), device="cpu") == index).double()

    @abstractmethod
    def mix(self, weights: Tensor) -> Candidate:
        """The mean by a probability vector. No work is done until it is loaded."""

    def fault(self, candidate: Candidate, weights: Tensor) -> str | None:
        """What is broken in that mean, whatever it scores."""
        return None

    def mark_unlikely(self, weights: Tensor) -> None:
        """That mean is unlikely to win, and so worth less work."""
        return


class Rival(NamedTuple):
    """A model from elsewhere, which may take the place of a method's choice.

    Attributes:
        name: Labels its row in the table.
        summary: What it is, in plain words.
        weights: The mean of snapshots that is most like it.
    """

    name: str
    summary: str
    candidate: Candidate
    weights: Tensor


@dataclass(frozen=True)
class Metric:
    """What models are scored by.

    Attributes:
        loss_fn: None for a metric of the user's own validation.
        by_example: `loss_fn` gives the loss of each example, rather than one number for a batch.
        bounded: Those losses are known to lie in [0, 1].
    """

    name: str
    loss_fn: _LossFn | None = None
    mode: Mode = "min"
    by_example: bool = False
    bounded: bool = False

    @property
    def own(self) -> bool:
        return self.loss_fn is None

    def as_loss(self, values: Any) -> Any:
        """Values as losses, or losses as values."""
        return values if self.mode == "min" else 1 - values


@dataclass(frozen=True)
class Units:
    """The numbered examples or batches that an evaluator scores on, and what may be claimed for such scores.

    Attributes:
        examples: How many examples they hold, or 0 if that is unknown.
        size: About how many examples each holds.
        sizes: The weight of each; None if they count alike.
        why_no_more: Set where they are batches: why there are no more, with the remedy.
        no_mean: The same if the metric turns out to be no mean of them.
        whole: They are all of a validation, so its value counts, be that their mean or not.
        label: What the report calls the examples.
        no_guarantee: What is known to void a guarantee.
        assumption: What they assume and we cannot check.
        unseen, batches: As in `Scorer`.
    """

    count: int
    examples: int
    size: float = 1
    sizes: Tensor | None = None
    why_no_more: str | None = None
    no_mean: str = ""
    whole: bool = False
    label: str = "held-out examples"
    no_guarantee: str | None = None
    assumption: str = "the held-out examples are independent draws that did not influence training"
    unseen: int | None = None
    batches: Sequence[Tensor] | None = None


@dataclass(frozen=True)
class Metrics:
    """One candidate's scores.

    Attributes:
        value: That of the monitored metric; NaN if it could not be had.
        losses: That of each unit that was asked for, lower being better. None if the value is not their mean.
        logged: All that validation logged.
    """

    value: float
    losses: Tensor | None
    logged: Mapping[str, float] = field(default_factory=dict)


class Evaluator(Protocol):
    @property
    def metric(self) -> Metric: ...

    @property
    def units(self) -> Units: ...

    def score(self, candidate: Candidate, examples: Tensor | None = None) -> Metrics:
        """On the units with those numbers, or on all. With several ranks, each gets the same answer."""
