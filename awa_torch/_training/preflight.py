"""Refuse before training, or warn early on, of what would fail at the end."""

from collections.abc import Callable
from typing import Any

from awa_torch._evaluation.classifier import has_labels
from awa_torch._evaluation.data.examples import Sample, first_batch, sample_of
from awa_torch._evaluation.data.loaders import Access, access_to
from awa_torch._evaluation.data.provenance import Source
from awa_torch._evaluation.interfaces import UnmeasurableError
from awa_torch._evaluation.runner import LossFailedError
from awa_torch._evaluation.validation import LoggedMetrics
from awa_torch._messages import warn
from awa_torch._model.checksums import check_replicas
from awa_torch._model.kinds.declared import check_rules_apply
from awa_torch._training.host import Host
from awa_torch._training.metric_choice import try_loss
from awa_torch._training.options import Settings


def check_model(settings: Settings, host: Host) -> None:
    if host.plan.keeps_averages and not host.state.saves_what_is_loaded:
        raise ValueError(
            "No checkpoint can be kept by a metric of the running average here, as the optimizer would save the "
            "raw weights into it. Keep them by a raw metric, or use ZeRO-3 or FSDP."
        )
    check_rules_apply(settings.state_rules, host.state)
    check_replicas(host.state, host.ranks, frozen_too=True)


class MetricCheck:
    """Tries the loss, or looks for the host's metric, as soon as there is something to go by.

    Attributes:
        awaits_validation: The host is to pass its next validation to `warn_if_missing`.
    """

    def __init__(self, settings: Settings, host: Host, source: Source | None, validation_batch: Any) -> None:
        """`validation_batch` is one that has already reached the model, and stands in for a stream."""
        self._settings, self._host, self._validation_batch = settings, host, validation_batch
        has_data = source or settings.holdout is not None or host.plan.validates
        by_validation = settings.loss_fn is None and host.plan.can_validate
        self._loss_checked = by_validation or not (has_data and settings.scores_anything)
        self._held_out_tried = False
        self.awaits_validation = by_validation and settings.scores_anything

    def _held_out_sample(self) -> Callable[[], Sample] | None:
        """Only from a loader that can be read now without changing what it gives later."""
        holdout, data = self._settings.holdout, self._host.data()
        if holdout is not None:
            return (lambda: first_batch(holdout)[0]) if access_to(holdout) > Access.ONCE else None
        loader = (
            data.training
            if data.second_half is not None and not self._host.plan.validates
            else data.validation
        )
        if access_to(loader) >= Access.INDEX:
            return lambda: first_batch(loader)[0]
        return (
            None
            if self._validation_batch is None
            else lambda: sample_of(self._validation_batch, prepared=True)
        )

    def try_loss(self, training_batch: Any, streams: bool) -> None:
        """Lazy layers must be left for training to initialise, so this may have to wait for a batch."""
        if self._loss_checked or self._host.state.uninitialised:
            return
        held_out = None if self._held_out_tried else self._held_out_sample()
        if held_out is not None:
            try_loss(self._settings, self._host, held_out)
            self._held_out_tried, self._validation_batch = True, None
            self._loss_checked = not streams
        if self._loss_checked or training_batch is None:
            return
        self._loss_checked = True
        try:
            try_loss(self._settings, self._host, lambda: sample_of(training_batch, prepared=True))
        except LossFailedError as error:
            if streams:
                raise
            # The held-out batches may have another form, so this proves nothing.
            warn(f"The held-out data cannot be tried before training, so a training batch stood in. {error}")

    def require(self, logged: LoggedMetrics) -> None:
        """Raise if the host's own validation lacks the metric that will be needed, or its direction."""
        may_classify = has_labels(logged.first_batch) and self._settings.monitor is None
        if self.awaits_validation and not may_classify:
            self._host.monitored_metric(logged, self._settings)

    def warn_if_missing(self, logged: LoggedMetrics, of_what: str) -> None:
        """Once training has begun, that is only a warning, and is given once."""
        try:
            self.require(logged)
        except UnmeasurableError as error:
            if self._host.ranks.leads:
                warn(
                    f"Going by {of_what}, there is a problem. {error} If that is still so at the end, nothing is "
                    "averaged. Training need not be repeated: set the callback's attributes afterwards, and call "
                    "its finish()."
                )
        self.awaits_validation = False
