"""Once training is over, see whether the default 0/1 loss means anything for the model."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from awa_torch._model.batches import cloned
from awa_torch._run.host import Host
from awa_torch._run.measuring import UNCONFIRMED, evaluator_for, own_measure
from awa_torch._run.options import Settings
from awa_torch._scoring.classifier import Predictions, fitting_loss, predict
from awa_torch._scoring.evaluator import Evaluator, LossFailedError
from awa_torch._scoring.examples import Examples
from awa_torch._scoring.isolation import buffers_preserved, creating_on, own_randomness
from awa_torch._scoring.measure import Measure, Sample, UnmeasurableError
from awa_torch.losses import _LossFn, zero_one

JUDGED_EXAMPLES = 512


class NotAClassifierError(UnmeasurableError):
    """The default 0/1 loss turned out to mean nothing, and the host has no figure of its own."""


def confirm(
    settings: Settings,
    host: Host,
    sample: Callable[[], Sample],
    data: Callable[[], tuple[Evaluator, Examples]],
    models: Iterable[Callable[[], None]],
) -> Measure:
    """The 0/1 loss if one of the `models` clearly beats guessing on the `data`, else the host's own figure.

    The final iterate is not enough, as it may be the one that a late spike has wrecked.
    """
    with suppress(LossFailedError, RuntimeError):
        evaluator, examples = data()
        evaluator = replace(evaluator, loss_fn=predict)  # type: ignore[arg-type]
        for load in models:
            load()
            if loss_fn := _judge(evaluator, examples):
                return _own_without_labels(settings, host, sample) or replace(UNCONFIRMED, loss_fn=loss_fn)
    if host.validates_itself:
        with suppress(UnmeasurableError, LossFailedError):
            own = own_measure(settings, host, sample())
            return replace(UNCONFIRMED) if _is_cross_entropy(own, host, sample()) else own
    raise NotAClassifierError(
        "the default 0/1 loss does not evidently fit this model, which is no better than always guessing one "
        "label. Pass a loss_fn, or loss_fn=awa_torch.losses.zero_one if this is a classifier"
    )


def _on_sample(host: Host, sample: Sample, figure: Callable[[Any, Tensor], float | None]) -> float | None:
    """`figure(inputs, labels)`, under the same random numbers each time."""
    evaluator, model = evaluator_for(host, zero_one, sample), host.state.model
    with (
        own_randomness(0, host.state.device),
        evaluator.eval_mode(model),
        buffers_preserved(model),
        creating_on(host.users_device),
    ):
        return host.ranks.together(lambda: figure(*evaluator.prepare(cloned(sample.batch))))


def _figure_of(
    own: Measure, relabel: Callable[[Tensor], Tensor], inputs: Any, labels: Tensor
) -> float | None:
    assert own.of_unit is not None
    return own.of_unit([([inputs, relabel(labels).to(labels.dtype)], 1)], False)


def _is_cross_entropy(own: Measure, host: Host, sample: Sample) -> bool:
    """A model that validates by the cross-entropy of its outputs is a classifier, however poor."""

    def cross_entropy(inputs: Any, labels: Tensor) -> float:
        with host.precision():
            return -float(predict(host.state.model, [inputs, labels]).log_likelihoods.mean())

    with suppress(Exception):
        figure = _on_sample(host, sample, partial(_figure_of, own, torch.clone))
        expected = _on_sample(host, sample, cross_entropy)
        return all(
            host.ranks.gather(bool(figure and expected and math.isclose(figure, expected, rel_tol=1e-4)))
        )
    return False


def _own_without_labels(settings: Settings, host: Host, sample: Callable[[], Sample]) -> Measure | None:
    """The host's own figure, if the labels play no part in it. Outputs then match them only by accident."""
    if not host.validates_itself:
        return None
    with suppress(Exception), own_randomness(0, host.state.device):
        own = own_measure(settings, host, given := sample())
        relabellings = (torch.clone, torch.zeros_like, torch.logical_not)
        first, *others = (_on_sample(host, given, partial(_figure_of, own, r)) for r in relabellings)
        if all(host.ranks.gather(all(other == first for other in others))):
            return own
    return None


def _judge(evaluator: Evaluator, examples: Examples) -> _LossFn | None:
    found: list[Predictions] = []
    generator = torch.Generator().manual_seed(evaluator.seed)
    numbers = torch.randperm(len(examples), generator=generator)[:JUDGED_EXAMPLES].sort().values
    with evaluator.eval_mode(evaluator.model), buffers_preserved(evaluator.model):
        evaluator.visit(
            examples,
            numbers,
            lambda piece: found.append(evaluator.call(piece.batch)),
            evaluator.ranks.sharded,
        )
    return fitting_loss([part for parts in evaluator.ranks.gather(found) for part in parts])
