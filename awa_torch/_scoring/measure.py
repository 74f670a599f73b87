"""What models are scored by: a loss of each example, or one figure for a unit of several."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from awa_torch.losses import _LossFn

Mode: TypeAlias = Literal["min", "max"]
# Batches that are ready for the model, each with its number of examples; 0 marks one that only keeps ranks in step.
Batches: TypeAlias = Iterable[tuple[Any, int]]

_LOWER_IS_BETTER = re.compile(
    r"loss|(?<![a-z])(err|error|r?mse|mae|s?mape|nll|ppl|perplexity|[wc]er|bpc|bpd)(?![a-z])"
)
_HIGHER_IS_BETTER = re.compile(
    r"accuracy|(?<![a-z])(acc|auc|auroc|f1|m?iou|dice|precision|recall|r2|bleu|psnr|ssim)(?![a-z])"
)


class Sample(NamedTuple):
    """One batch to try a measure on. A `prepared` one has been through the host's transfer hooks."""

    batch: Any
    size: int | None = None
    prepared: bool = False


class UnmeasurableError(ValueError):
    """The model ran, and gave nothing to score by."""


@dataclass(frozen=True)
class Measure:
    """A way of scoring models.

    Attributes:
        name: What reports call it.
        loss_fn: Runs the model on a batch and, unless there is `of_unit`, returns the loss of each example.
        of_unit: The figure for some batches, or None where this rank has none. Its second argument is true if
            they are the whole held-out set.
        pooled: The figure is no mean over examples, as an AUROC is not, so it needs larger units.
        own: It is the host's own validation figure, which users know and whose range is unknown.
    """

    name: str
    loss_fn: _LossFn
    mode: Mode = "min"
    of_unit: Callable[[Batches, bool], float | None] | None = None
    pooled: bool = False
    own: bool = False

    def as_loss(self, values: Tensor) -> Tensor:
        """Figures as losses, or losses as figures."""
        return values if self.mode == "min" else 1 - values


def mode_of(name: str) -> Mode | None:
    """The direction of a figure, where its name leaves no doubt."""
    lower, higher = (bool(words.search(name.lower())) for words in (_LOWER_IS_BETTER, _HIGHER_IS_BETTER))
    if "loss" in name.lower() or (lower and not higher):
        return "min"
    return "max" if higher and not lower and "neg" not in name.lower() else None


def weighted_mean(values: Iterable[tuple[float, float]]) -> float | None:
    pairs = [(value, weight) for value, weight in values if weight]
    return sum(v * w for v, w in pairs) / sum(w for _, w in pairs) if pairs else None


@dataclass(frozen=True)
class Squash:
    """An increasing map of any loss into [0, 1], steepest around `centre`. NaN counts as the worst."""

    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def around(cls, losses: Tensor) -> "Squash":
        """Fit to losses on examples that will not be scored."""
        finite = losses[losses.isfinite()]
        if len(finite) == 0:
            return cls()
        centre = float(finite.median())
        return cls(centre, float((finite - centre).abs().median()) or abs(centre) or 1.0)

    def __call__(self, losses: Tensor) -> Tensor:
        # Unlike a sigmoid this never rounds to 0 or 1, so far-off models stay in order.
        return (0.5 + torch.atan((losses - self.centre) / self.scale) / torch.pi).nan_to_num(1.0).clamp(0, 1)
