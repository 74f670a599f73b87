"""Settle what the models are scored by: the first of these that applies.

1. `loss_fn`. 2. `monitor`. 3. Except for the search and the race, the 0/1 loss where it evidently fits.
4. The metric of the host's own validation.
"""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from awa_torch._evaluation.data.examples import Sample
from awa_torch._evaluation.interfaces import Metric, UnmeasurableError
from awa_torch._evaluation.runner import LossFailedError, checked_losses
from awa_torch._messages import describe
from awa_torch._model.batches import cloned
from awa_torch._model.sandbox import sandbox
from awa_torch._training.host import Host, runner_of
from awa_torch._training.options import Settings
from awa_torch.losses import _is_bounded, _LossFn, zero_one
from awa_torch.methods._base import check_bounded

# Stands for the 0/1 loss until the trained model has shown that it fits.
UNCONFIRMED = Metric("0/1 loss", zero_one, by_example=True, bounded=True)
# Stands for the host's metric until a validation has shown which that is.
OWN = Metric("loss")


def call_on(host: Host, loss_fn: _LossFn, sample: Sample) -> Any:
    """It meets the same random numbers each time, and leaves no trace. A collective."""
    runner = replace(runner_of(host, loss_fn), prepared=sample.prepared)
    with sandbox(host), runner.forward.eval_mode():
        return host.ranks.together(lambda: runner.call(cloned(sample.batch)))


def _given(settings: Settings, host: Host, loss_fn: _LossFn, sample: Sample) -> Metric:
    name = "0/1 loss" if loss_fn is zero_one else getattr(loss_fn, "__name__", "")
    losses = call_on(host, loss_fn, sample)
    if isinstance(losses, Real):
        losses, sample = torch.tensor(float(losses)), sample._replace(size=None)
    one_number = any(host.ranks.gather(isinstance(losses, Tensor) and losses.ndim == 0 and sample.size != 1))
    if one_number:
        losses, sample = losses.reshape(1), sample._replace(size=None)
    values = host.ranks.together(lambda: checked_losses(losses, sample.size))
    if settings.needs_bounded_loss:
        host.ranks.together(lambda: check_bounded(values))
    name = name if name and "<" not in name else "loss"
    return Metric(name, loss_fn, by_example=not one_number, bounded=_is_bounded(loss_fn) and not one_number)


def goes_by_validation(settings: Settings, host: Host) -> bool:
    """Whether that is known without looking at the model."""
    wanted = settings.monitor is not None or settings.main._ranks_averages
    return settings.loss_fn is None and host.plan.can_validate and wanted


def pick_metric(settings: Settings, host: Host, sample: Callable[[], Sample]) -> Metric:
    """Try a loss on a batch, where one applies, and raise if it cannot work. No validation runs. A collective."""
    if settings.loss_fn is not None:
        return _given(settings, host, settings.loss_fn, sample())
    if goes_by_validation(settings, host):
        return OWN
    if settings.monitor is not None:
        raise UnmeasurableError(host.plan.why_not_validate)
    try:
        call_on(host, zero_one, sample())
    except Exception as error:
        if host.plan.can_validate:
            return OWN
        if host.plan.why_not_validate and isinstance(error, LossFailedError):
            raise UnmeasurableError(
                f"{host.plan.why_not_validate} The 0/1 loss failed too: {describe(error)}"
            ) from error
        raise
    return UNCONFIRMED


def try_loss(settings: Settings, host: Host, sample: Callable[[], Sample]) -> None:
    """`pick_metric` before or during training, which must find no trace of it."""
    with sandbox(host, data=[settings.holdout], weights=True):
        pick_metric(settings, host, lambda: host.ranks.together(sample))
