"""What a method is given and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from awa_torch._evaluation.interfaces import Wording

BOUNDED_REMEDY = (
    "Use a bounded loss (awa_torch.losses.zero_one, brier, or capped(loss_fn, cap)), "
    'or method="race", which takes any finite loss.'
)


class NothingUsableError(ValueError):
    """Every snapshot was left out."""


def check_bounded(losses: Tensor) -> None:
    outside = (losses < 0) | (losses > 1)
    if outside.any():
        raise ValueError(
            f"loss_fn returned {float(losses[outside][0]):.6g}, outside [0, 1]. {BOUNDED_REMEDY}"
        )


@dataclass(frozen=True)
class Scorer:
    """The snapshots of a run, oldest first, and the means to score any mixture of them.

    Attributes:
        steps: The last optimizer step of each snapshot.
        sizes: How many iterates each snapshot is the mean of; 1 for a plain iterate.
        examples: How many held-out examples there are. They are numbered from 0.
        losses: `(weights, example numbers) -> float64 loss of each`, for the model those weights make.
        generator: The source of all randomness.
        first_steps: The first step of each snapshot, where that is not its last.
        unseen: How many leading snapshots have not trained on the examples; None for all.
        batches: For scores from the training stream, the examples that each snapshot last trained on.
        ends_with_final: False if the final iterate was lost to a crash or was NaN.
        bounded: The loss is known beforehand to lie in [0, 1].
        unit_size: Above 1, each numbered "example" is a batch of about this many, with one loss.
        mark_long_shot: Says, before it is scored, that a mixture is unlikely to win and so worth less work.
        unit_sizes: How many examples each numbered batch holds; None if they count alike.
        whole: `weights -> the value of the host's whole validation`, as a loss; NaN if it failed.
        shortage: Set where the units are batches: a clause that says why there are no more, with the remedy.
        wording: What `describe` and other sentences call the snapshots.
    """

    steps: Sequence[int]
    sizes: Sequence[int]
    examples: int
    losses: Callable[[Tensor, Tensor], Tensor]
    generator: torch.Generator
    first_steps: Sequence[int] | None = None
    unseen: int | None = None
    batches: Sequence[Tensor] | None = None
    ends_with_final: bool = True
    bounded: bool = False
    unit_size: float = 1
    mark_long_shot: Callable[[Tensor], None] | None = None
    unit_sizes: Tensor | None = None
    whole: Callable[[Tensor], float] | None = None
    shortage: str | None = None
    wording: Wording = field(default_factory=Wording)

    def __len__(self) -> int:
        return len(self.steps)

    def mean_of(self, start: int, stop: int) -> Tensor:
        """The weights that average all iterates in snapshots start..stop - 1."""
        weights = torch.zeros(len(self), dtype=torch.float64, device="cpu")
        weights[start:stop] = weights.new_tensor(self.sizes[start:stop])
        return weights / weights.sum()

    def only(self, index: int) -> Tensor:
        return self.mean_of(index, index + 1)

    def loss(self, weights: Tensor) -> float:
        """The loss on all held-out data of the model that `weights` make. Lower is better."""
        if self.whole is not None:
            return self.whole(weights)
        everything = torch.arange(self.examples, device="cpu")
        return self._mean(self.losses(weights, everything), everything)

    def _sizes_of(self, units: Tensor) -> Tensor:
        return (torch.ones_like(units) if self.unit_sizes is None else self.unit_sizes[units]).double()

    def _mean(self, values: Tensor, units: Tensor) -> float:
        sizes = self._sizes_of(units)
        return float((values * sizes).sum() / sizes.sum())

    def _by_size(self, scores: Tensor, units: Tensor) -> Tensor:
        """Scores scaled down for all but the largest batches, so that their differences count by size."""
        return scores if self.unit_sizes is None else scores * self.unit_sizes[units] / self.unit_sizes.max()

    def _lacks_batches(self, needed: int) -> bool:
        """A lone unit may be a whole validation whose metric is no mean of batches, so it is never enough."""
        return self.shortage is not None and self.examples < max(needed, 2)

    def scores(self, weights: Tensor, examples: Tensor) -> Tensor:
        """1 - loss of each example, for a loss that must lie in [0, 1]."""
        losses = self.losses(weights, examples)
        check_bounded(losses)
        return 1 - losses

    def describe(self, weights: Tensor) -> str:
        """The model that `weights` make, in plain words."""
        used = weights.nonzero().flatten().tolist()
        start, stop = used[0], used[-1] + 1
        first, last = (self.first_steps or self.steps)[start], self.steps[stop - 1]
        noun, unit, names = self.wording
        if names:
            is_even = len(set(weights[used].tolist())) == 1
            listed = ", ".join(names[index] for index in used)
            return (
                f"the {noun} {listed}"
                if len(used) == 1
                else f"{'' if is_even else 'weighted '}mean of {listed}"
            )
        if first == last:
            is_final = self.ends_with_final and stop == len(self)
            return f"the {'final ' if is_final else ''}iterate at {unit} {last:,}"
        counted = "numbered" if unit == noun else f"from {unit}s"
        sampled = f"{len(used)} {noun}s {counted} {first:,} to {last:,}"
        if not torch.allclose(weights, self.mean_of(start, stop), rtol=1e-9, atol=0):
            return f"weighted mean of {sampled}"
        has_gaps = max(self.sizes) == 1 and last - first >= len(used)
        return f"mean of {sampled}" if has_gaps else f"mean of {unit}s {first:,} to {last:,}"

    def _entry(self, weights: Tensor) -> dict[str, Any]:
        """A candidate as the details of a result list it."""
        used = weights.nonzero().flatten().tolist()
        first, last = (self.first_steps or self.steps)[used[0]], self.steps[used[-1]]
        return {"label": self.describe(weights), "first_step": first, "last_step": last}


@dataclass(frozen=True)
class Choice:
    """A method's answer.

    Attributes:
        weights: A float64 probability vector over the snapshots.
        promise: "selection" if a snapshot drawn by the weights is no worse in expectation than `against`;
            "exact" or "asymptotic" if the averaged model itself is; else "none".
        against: What the promise compares with or, for "none", why there is no promise. With
            `details["own_sentence"]` it is a whole sentence, which the report prints as it is.
        as_scored: The weights name one averaged model, which `combine="select"` must not break up.
        scores: The mean score of each snapshot, NaN where it was not scored.
        baseline: The weights that the scores moved away from.
        details: Anything else to report, as plain JSON data.
        warnings: What the user should be warned of.
        notes: Sentences for the report.
    """

    weights: Tensor
    promise: Literal["selection", "exact", "asymptotic", "none"] = "none"
    against: str = "this method makes no promise"
    as_scored: bool = False
    scores: Tensor | None = None
    baseline: Tensor | None = None
    details: dict[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


class Method(ABC):
    """A way of turning snapshots into weights. Subclass it and pass an instance as `method=`.

    Attributes:
        name: Labels the method in reports.
        snapshots: What a run records for it: "iterates", or the "means" of the segments between them.
        needs_examples: Whether it scores anything.
        needs_bounded_loss: Whether losses must lie in [0, 1].
        report_fraction: The share of held-out examples kept from it, to measure the result on.
    """

    name: str = "custom"
    snapshots: Literal["iterates", "means"] = "iterates"
    needs_examples: bool = True
    needs_bounded_loss: bool = False
    report_fraction: float = 0.2

    # What the built-in methods declare beyond that.
    _ranks_averages = (
        False  # it goes by the user's own validation, and its result is meant to be the best checkpoint
    )
    _admits_rivals = False  # it promises nothing, so any model that measures better may take its place
    _can_score_on_training = False  # it can do without held-out data
    _maps_any_loss = False  # a loss that may be unbounded is mapped into [0, 1], and not refused
    _is_in_every_table = False
    _sum_every: int | None = None  # how often it needs an iterate, if not ever less often
    _remedy_if_worse = 'method="search" lets the final iterate compete, in finish() too'

    @abstractmethod
    def choose(self, scorer: Scorer) -> Choice:
        """Weight the snapshots."""

    def _check_stretch(self, steps: int) -> None:
        """Raise if it cannot work with a last snapshot of so many steps."""
        return

    def _work(self, scorer: Scorer) -> int:
        """The most (model, example) scorings that `choose` asks for. For a user's method this is a guess."""
        return len(scorer) * scorer.examples if self.needs_examples else 0

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in vars(self).items())
        return f"{type(self).__name__}({settings})"
