"""Losses in [0, 1], each of the form `(module, batch) -> loss of each example`.

The classification losses take `(inputs, labels)` batches and call `module(inputs)`, which returns logits
with classes on dimension 1, or one logit for a binary problem. Labels are class indices or class
probabilities. Further dimensions (pixels, positions) are averaged within each example.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

__all__ = ["brier", "capped", "zero_one"]

_LossFn: TypeAlias = Callable[[Any, Any], Tensor]

_REMEDY = "For other models pass loss_fn=(module, batch) -> loss of each example."


def _logits_and_targets(module: nn.Module, batch: Any) -> tuple[Tensor, Tensor]:
    """Logits of shape (examples, classes, ...), and labels as indices or as probabilities of that shape."""
    if not isinstance(batch, tuple | list) or len(batch) != 2 or not isinstance(batch[1], Tensor):
        raise ValueError(
            f"This loss needs (inputs, labels) batches, not this {type(batch).__name__}. {_REMEDY}"
        )
    inputs, labels = batch
    logits = module(inputs)
    if not isinstance(logits, Tensor) or logits.ndim == 0:
        raise ValueError(f"This loss needs forward() to return a tensor of logits. {_REMEDY}")
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
    if logits.ndim == 1:
        logits = logits.unsqueeze(1)
    if logits.shape[1] == 1:
        logits = torch.cat([torch.zeros_like(logits), logits], dim=1)
    if labels.shape == logits.shape:
        if (labels < 0).any() or ((labels.sum(1) - 1).abs() > 1e-2).any():
            raise ValueError(f"The labels are not class probabilities: is this a classifier? {_REMEDY}")
        return logits, labels.to(logits.dtype)
    if labels.ndim == logits.ndim and labels.shape[1] == 1:
        labels = labels.squeeze(1)
    if labels.shape != logits[:, 0].shape:
        raise ValueError(f"Labels {tuple(labels.shape)} do not fit logits {tuple(logits.shape)}. {_REMEDY}")
    indices = labels.long()
    if ((indices != labels) | (indices < 0) | (indices >= logits.shape[1])).any():
        raise ValueError(
            f"The labels are not classes from 0 to {logits.shape[1] - 1}: is this a classifier? {_REMEDY}"
        )
    return logits, indices


def _per_example(losses: Tensor) -> Tensor:
    return losses.reshape(len(losses), -1).mean(1)


def zero_one(module: nn.Module, batch: Any) -> Tensor:
    """1 where the highest logit is not the label's, else 0. NaN logits give NaN."""
    logits, targets = _logits_and_targets(module, batch)
    highest, predicted = logits.max(1)
    if targets.is_floating_point():
        wrong = 1 - (targets / targets.sum(1, keepdim=True)).gather(1, predicted.unsqueeze(1)).squeeze(1)
    else:
        wrong = (predicted != targets).to(logits.dtype)
    return _per_example(wrong.masked_fill(highest.isnan(), math.nan))


def brier(module: nn.Module, batch: Any) -> Tensor:
    """Half the squared distance between softmax(logits) and the label's probability vector."""
    logits, targets = _logits_and_targets(module, batch)
    if not targets.is_floating_point():
        targets = torch.zeros_like(logits).scatter_(1, targets.unsqueeze(1), 1)
    # The bound is 1; only rounding can pass it.
    return _per_example(((logits.softmax(1) - targets).square().sum(1) / 2).clamp(max=1))


@dataclass(frozen=True)
class _Capped:
    loss_fn: _LossFn
    cap: float

    def __call__(self, module: nn.Module, batch: Any) -> Tensor:
        return (self.loss_fn(module, batch) / self.cap).clamp(max=1)

    def __reduce__(self) -> tuple[Any, ...]:
        return capped, (self.loss_fn, self.cap)


def capped(loss_fn: _LossFn, cap: float) -> _LossFn:
    """min(loss, cap) / cap, for a non-negative loss. Any guarantee is then about this capped loss.

    >>> capped(lambda module, batch: batch, cap=4)(None, torch.tensor([1.0, 9.0])).tolist()
    [0.25, 1.0]
    """
    if not 0 < cap < math.inf:
        raise ValueError(f"cap must be positive and finite, not {cap}.")
    return _Capped(loss_fn, cap)


def _is_bounded(loss_fn: _LossFn | None) -> bool:
    """Whether the loss is known to lie in [0, 1] before any value of it is seen."""
    return loss_fn is zero_one or loss_fn is brier or isinstance(loss_fn, _Capped)
