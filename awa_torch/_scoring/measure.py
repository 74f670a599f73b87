"""What models are scored by, and in which direction."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from awa_torch._directions import Mode
from awa_torch.losses import _LossFn


class Candidate(NamedTuple):
    """A model to score. Those with one `key` are the same model."""

    key: Hashable
    load: Callable[[], None]


class UnmeasurableError(ValueError):
    """The model ran, and gave nothing to score by."""


@dataclass(frozen=True)
class Metric:
    """A way of scoring models.

    Attributes:
        name: What reports call it.
        loss_fn: The user's loss, or None for the figure of the host's own validation.
        by_example: `loss_fn` gives the loss of each example, rather than one number for a batch.
    """

    name: str
    loss_fn: _LossFn | None = None
    mode: Mode = "min"
    by_example: bool = False

    @property
    def own(self) -> bool:
        return self.loss_fn is None

    def as_loss(self, values: Tensor) -> Tensor:
        """Figures as losses, or losses as figures."""
        return values if self.mode == "min" else 1 - values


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
