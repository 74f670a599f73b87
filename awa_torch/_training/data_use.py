"""Decide which data the scores will come from, and follow training for what would void their guarantee."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from awa_torch._evaluation.classifier import has_labels
from awa_torch._evaluation.data.examples import identity
from awa_torch._evaluation.data.overlap import share_examples
from awa_torch._evaluation.data.provenance import NoGuarantee, Provenance, Source
from awa_torch._messages import warn
from awa_torch._model.batches import cloned
from awa_torch._storage import Ledger
from awa_torch._training.host import Host
from awa_torch._training.metric_choice import goes_by_validation
from awa_torch._training.options import Settings

_REPEATS_WARNING = (
    f"There is no held-out data and training can repeat examples, so no guarantee holds: {NoGuarantee.REPEATS.value}. "
    "Either add a validation loader (or pass holdout=), or load the data with awa_lightning.withhold_second_half."
)


def training_source(settings: Settings, host: Host) -> Source | None:
    """The training examples that the method is to score on. None for held-out data."""
    plan = host.plan
    if not settings.can_score_on_training or (plan.validates and goes_by_validation(settings, host)):
        return None
    if host.data().second_half is not None:
        return "split"
    return "stream" if plan.streams and (plan.one_pass or not plan.validates) else None


class DataUse:
    """
    Attributes:
        provenance: What is known so far. Once recording has begun, the ledger always has a copy.
        batch: The newest training batch, if the snapshots are scored on those.
    """

    def __init__(self, settings: Settings, host: Host, source: Source | None) -> None:
        self._settings, self._host, data, plan = settings, host, host.data(), host.plan
        self._ledger: Ledger | None = None
        self._seen_a_batch = False
        self.batch: Any = None
        self.provenance = Provenance(source, steered_by=data.steering, batch_hooks=data.batch_hooks or None)
        if self.streams and plan.one_pass is False:
            self._repeats()
        if source and plan.stops_early:
            self._note(self.provenance.without_guarantee(NoGuarantee.STOPS_EARLY))

    @property
    def streams(self) -> bool:
        return self.provenance.source == "stream"

    def record_in(self, ledger: Ledger, resumed: bool) -> None:
        try:
            known = Provenance.from_record(ledger.facts)
        except (TypeError, ValueError):
            known = Provenance(voided_by=NoGuarantee.RELOADED)
        self._ledger = ledger
        self._note(known.continued_as(self.provenance) if resumed else self.provenance)
        self.note_holdout()

    def _note(self, provenance: Provenance) -> None:
        self.provenance = provenance
        if self._ledger is not None:
            self._ledger.facts = provenance.to_record()

    def note_holdout(self) -> None:
        """A later finish may be given this data without the loaders that show what is wrong with it."""
        data = self._host.data()
        holdout = data.validation if self._settings.holdout is None else self._settings.holdout
        provenance = replace(self.provenance, steered_by=self.provenance.steered_by or data.steering)
        if holdout is not None and (provenance.steered_by or share_examples(holdout, data.training)):
            known_as = None
            with suppress(Exception):  # only the loader's own loop may know how to read it
                known_as = self._host.ranks.from_leader(lambda: identity(holdout))
            self._note(provenance.given(holdout, known_as, data.training, data.validation))

    def _repeats(self) -> None:
        self._note(self.provenance.without_guarantee(NoGuarantee.REPEATS))
        if self._host.ranks.leads:
            warn(_REPEATS_WARNING)

    def see_batch(self, batch: Any, step: int, epoch: int, withheld: bool) -> None:
        """`step` is the number of steps before it."""
        if self._host.plan.can_validate and epoch != self.provenance.epoch:
            self._note(replace(self.provenance, epoch=epoch))
        if self.streams and self._host.plan.validates:
            needless = not self._seen_a_batch and self._settings.loss_fn is None and not has_labels(batch)
            if needless or epoch > 0:  # the validation data will serve
                self._note(replace(self.provenance, source=None))
        self._seen_a_batch = True
        if self.provenance.source == "split" and self.provenance.unseen_until is None and not withheld:
            self._note(replace(self.provenance, unseen_until=step))
        if self.streams and not self.provenance.voided_by:
            if epoch > 0:
                self._repeats()
            elif self._host.plan.step > 0:
                self._note(self.provenance.without_guarantee(NoGuarantee.RESUMED_MIDWAY))
        self.batch = cloned(batch) if self.streams and self._host.ranks.leads else None
