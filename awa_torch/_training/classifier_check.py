"""Once training is over, see whether the default 0/1 loss means anything for the model."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from awa_torch._evaluation.classifier import Predictions, fitting_loss, predict
from awa_torch._evaluation.data.examples import Examples, Sample
from awa_torch._evaluation.interfaces import Candidate, Metric, UnmeasurableError
from awa_torch._evaluation.runner import LossFailedError, LossRunner
from awa_torch._model.sandbox import sandbox
from awa_torch._training.host import Host, runner_of
from awa_torch._training.metric_choice import OWN, UNCONFIRMED, call_on
from awa_torch.losses import _LossFn

JUDGED_EXAMPLES = 512


class NotAClassifierError(UnmeasurableError):
    """The default 0/1 loss turned out to mean nothing, and the host has no metric of its own."""

    def __init__(self) -> None:
        super().__init__(
            "the default 0/1 loss does not evidently fit this model, which is no better than always guessing one "
            "label. Pass a loss_fn, or loss_fn=awa_torch.losses.zero_one if this is a classifier"
        )


def confirm(
    host: Host,
    sample: Sample,
    data: Callable[[], tuple[LossRunner, Examples]],
    candidates: Iterable[Candidate],
) -> Metric:
    """The 0/1 loss if one of the `candidates` clearly beats guessing on the `data`, else the host's own metric.

    The final iterate is not enough, as it may be the one that a late spike has wrecked.
    """
    with suppress(LossFailedError, RuntimeError):
        runner, examples = data()
        runner = replace(runner, loss_fn=predict)  # type: ignore[arg-type]
        for candidate in candidates:
            candidate.load()
            with sandbox(host):
                loss_fn = _judge(runner, examples)
            if loss_fn:
                return OWN if _ignores_labels(host, sample) else replace(UNCONFIRMED, loss_fn=loss_fn)
    if not host.plan.can_validate:
        raise NotAClassifierError
    return UNCONFIRMED if _gives_cross_entropy(host, sample) else OWN


def _step_values(host: Host, sample: Sample, relabel: Callable[[Tensor], Tensor]) -> list[float]:
    def step(model: Any, batch: Any) -> Any:
        return runner_of(host, None).loss_fn(model, [batch[0], relabel(batch[1]).to(batch[1].dtype)])

    return call_on(host, step, sample) or [] if host.plan.can_validate else []


def _gives_cross_entropy(host: Host, sample: Sample) -> bool:
    """A model that validates by the cross-entropy of its outputs is a classifier, however poor."""
    with suppress(Exception):
        expected = -float(call_on(host, predict, sample).log_likelihoods.mean())  # type: ignore[arg-type]
        values = _step_values(host, sample, torch.clone)
        return all(host.ranks.gather(any(map(partial(math.isclose, expected, rel_tol=1e-4), values))))
    return False


def _ignores_labels(host: Host, sample: Sample) -> bool:
    """If the labels play no part in validation, the outputs match them only by accident."""
    with suppress(Exception):
        relabellings = (torch.clone, torch.zeros_like, torch.logical_not)
        first, *others = (_step_values(host, sample, relabel) for relabel in relabellings)
        return all(host.ranks.gather(bool(first) and all(other == first for other in others)))
    return False


def _judge(runner: LossRunner, examples: Examples) -> _LossFn | None:
    found: list[Predictions] = []
    generator = torch.Generator().manual_seed(runner.seed)
    numbers = torch.randperm(len(examples), generator=generator)[:JUDGED_EXAMPLES].sort().values
    with runner.forward.eval_mode():
        runner.visit(
            examples,
            numbers,
            lambda piece: found.append(runner.call(piece.batch)),
            runner.ranks.sharded,
        )
    return fitting_loss([part for parts in runner.ranks.gather(found) for part in parts])
