"""Peers that only watch a run, so that one run can serve them all."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from awa_experiments.head_to_head import labels
from awa_experiments.head_to_head.scoring import moving_tensors

PATIENCE = 3  # Lightning's default


def _copies(model: nn.Module) -> list[Tensor]:
    return [tensor.clone() for tensor in moving_tensors(model)]


def _load(model: nn.Module, weights: Sequence[Tensor]) -> None:
    for tensor, value in zip(moving_tensors(model), weights, strict=True):
        tensor.copy_(value)


def as_rival(model: nn.Module, weights: Sequence[Tensor]) -> dict[str, Tensor]:
    """The weights by their names, which is how `finish` takes a rival."""
    trained = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    return dict(zip([*trained, *dict(model.named_buffers())], weights, strict=True))


@contextmanager
def holding(model: nn.Module, weights: Sequence[Tensor]) -> Iterator[None]:
    own = _copies(model)
    _load(model, weights)
    yield
    _load(model, own)


class MovingAverage:
    """What Lightning's `EMAWeightAveraging` keeps. That callback would also put it in for each validation."""

    def __init__(self, decay: float) -> None:
        self._update = get_ema_multi_avg_fn(decay)
        self.weights: list[Tensor] = []

    def see(self, model: nn.Module) -> None:
        if not self.weights:
            self.weights = _copies(model)
            return
        pairs = [
            (a, b) for a, b in zip(self.weights, moving_tensors(model), strict=True) if a.is_floating_point()
        ]
        self._update(*map(list, zip(*pairs, strict=True)), None)


def moving_averages() -> dict[str, MovingAverage]:
    return {f"EMA {decay}": MovingAverage(decay) for decay in (0.99, 0.999)}


class BestCheckpoint:
    """What a run that keeps its best checkpoint would have handed back. Lower figures are better.

    With `patience`, that run also stops early, as under `EarlyStopping`.
    """

    def __init__(self, patience: float = math.inf) -> None:
        self.weights: list[Tensor] = []
        self.best, self.last_step, self._waited, self._patience = math.inf, 0, 0, patience

    def see(self, model: nn.Module, step: int, figure: float) -> None:
        if self._waited < self._patience:
            self.last_step, self._waited = step, self._waited + 1
            if figure < self.best or not self.weights:
                self.weights, self.best, self._waited = _copies(model), figure, 0


def checkpoint_keepers() -> dict[str, BestCheckpoint]:
    return {labels.BEST_CHECKPOINT: BestCheckpoint(), labels.EARLY_STOPPING: BestCheckpoint(PATIENCE)}
