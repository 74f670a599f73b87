"""How a host runs the model on one batch."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from torch import nn

from awa_torch._model.batches import moved
from awa_torch._model.sandbox.modes import evaluating
from awa_torch._model.state import ModelState
from awa_torch.losses import _LossFn


class Forward:
    """The defaults suit a plain loop."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model

    def to_device(self, batch: Any) -> Any:
        return moved(batch, ModelState(self.model).device)

    def prepare(self, batch: Any) -> Any:
        """Take a batch from a loader to the model."""
        return self.to_device(batch)

    def call(self, loss_fn: _LossFn, batch: Any) -> Any:
        """A host may add its precision, or go by way of a wrapper that gathers the weights."""
        return loss_fn(self.model, batch)

    def eval_mode(self) -> AbstractContextManager[Any]:
        return evaluating(self.model)

    def steps(self) -> Sequence[Callable[[Any], Any]]:
        """The host's own ways to run a prepared batch, to be tried in turn. Each may return a list of numbers."""
        return ()

    def for_statistics(self, loss_fn: _LossFn) -> _LossFn | None:
        """What runs a training batch when BatchNorm statistics are recomputed, if that is not the loss."""
        return None
