"""Settle what the models are scored by: the first of these that applies.

1. `loss_fn`. 2. `monitor`. 3. Except for the race, the 0/1 loss where it evidently fits. 4. The host's own figure.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from awa_torch._model.batches import cloned
from awa_torch._run.host import Host
from awa_torch._run.options import Settings
from awa_torch._scoring.evaluator import Evaluator, LossFailedError, checked_losses
from awa_torch._scoring.isolation import buffers_preserved, creating_on, own_randomness, weights_preserved
from awa_torch._scoring.measure import Batches, Measure, Sample, UnmeasurableError, weighted_mean
from awa_torch.losses import _LossFn, zero_one
from awa_torch.methods import Race
from awa_torch.methods._base import check_bounded

# Stands for the 0/1 loss until the trained model has shown that it fits.
UNCONFIRMED = Measure("0/1 loss", zero_one)


def evaluator_for(host: Host, loss_fn: _LossFn, sample: Sample) -> Evaluator:
    evaluator = host.evaluator(loss_fn)
    return evaluator.for_training_batches() if sample.prepared else evaluator


def _call(host: Host, loss_fn: _LossFn, sample: Sample) -> Any:
    evaluator = evaluator_for(host, loss_fn, sample)
    with evaluator.eval_mode(evaluator.model), buffers_preserved(evaluator.model):
        return host.ranks.together(lambda: evaluator.call(cloned(sample.batch)))


def _batch_mean(evaluator: Evaluator, batches: Batches, whole: bool) -> float | None:
    ready = replace(evaluator, prepare=lambda batch: batch)
    return weighted_mean((float(ready.call(batch)), size) for batch, size in batches)


def _given(settings: Settings, host: Host, loss_fn: _LossFn, sample: Sample) -> Measure:
    name = "0/1 loss" if loss_fn is zero_one else getattr(loss_fn, "__name__", "")
    measure = Measure(name if name and "<" not in name else "loss", loss_fn)
    losses = _call(host, loss_fn, sample)
    if isinstance(losses, float):
        losses, sample = torch.tensor(losses), sample._replace(size=None)
    one_number = isinstance(losses, Tensor) and losses.ndim == 0 and sample.size != 1
    if any(host.ranks.gather(one_number)):
        measure = replace(measure, of_unit=partial(_batch_mean, host.evaluator(loss_fn)))
        losses, sample = losses.reshape(1), sample._replace(size=None)
    values = host.ranks.together(lambda: checked_losses(losses, sample.size))
    if settings.needs_bounded_loss:
        host.ranks.together(lambda: check_bounded(values))
    return measure


def own_measure(settings: Settings, host: Host, sample: Sample) -> Measure:
    evaluator = evaluator_for(host, zero_one, sample)
    with evaluator.eval_mode(evaluator.model), creating_on(host.users_device):
        ready = sample._replace(batch=evaluator.prepare(cloned(sample.batch)))
        return host.ranks.together(lambda: host.own_measure(settings.monitor, settings.mode, ready))


def _first_that_applies(settings: Settings, host: Host, sample: Sample) -> Measure:
    if settings.loss_fn is not None:
        return _given(settings, host, settings.loss_fn, sample)
    if settings.monitor is not None:
        return own_measure(settings, host, sample)

    def classifier() -> Measure:
        _call(host, zero_one, sample)
        return UNCONFIRMED

    if not host.validates_itself:
        return classifier()
    if not (isinstance(settings.main, Race) or host.prefers_own_measure):
        with suppress(LossFailedError, RuntimeError):  # the latter is another rank's failure
            return classifier()
        return own_measure(settings, host, sample)
    try:
        return own_measure(settings, host, sample)
    except (UnmeasurableError, LossFailedError):
        with suppress(LossFailedError, RuntimeError):
            return classifier()
        raise


def find_measure(settings: Settings, host: Host, sample: Callable[[], Sample]) -> Measure:
    """Try the measure on a batch, or recall it. Raises if it cannot work. A collective."""
    key = settings.loss_fn, settings.monitor, settings.mode, isinstance(settings.main, Race)
    if host.settled is None or host.settled[0] != key:
        host.settled = key, _first_that_applies(settings, host, sample())
    return host.settled[1]


def rehearse(settings: Settings, host: Host, sample: Callable[[], Sample]) -> Measure:
    """`find_measure` before or during training, which must find no trace of it."""
    model, host.settled = host.state.model, None
    with (
        own_randomness(0, host.state.device),
        buffers_preserved(model),
        weights_preserved(model, host.may_edit_frozen_weights),
        host.validating(),
        creating_on("cpu"),
    ):
        return find_measure(settings, host, lambda: host.ranks.together(sample))
