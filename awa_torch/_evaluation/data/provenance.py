"""Where a run's scores come from, and why they may carry no guarantee. It is stored with the run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Literal

from awa_torch._evaluation.data.overlap import share_examples

Source = Literal["split", "stream"]
_STORED_AS = {"voided_by": "lapse", "holdout_voided_by": "holdout_lapse"}


class NoGuarantee(Enum):
    """Runs store these sentences, so they cannot be reworded."""

    REPEATS = "the snapshots are scored on training examples that they may already have trained on"
    STOPS_EARLY = "with EarlyStopping the length of the run depends on the scoring examples"
    RESUMED_MIDWAY = "the pass over the data was resumed, and a restarted loader can repeat examples"
    RELOADED = "the run was resumed with its data loaded in another way"
    OVERLAPS = "the held-out examples are also in the training data"
    STEERS = "{} lets the validation data steer training; pass separate data as holdout="


@dataclass(frozen=True)
class Provenance:
    """What training revealed about the data.

    Attributes:
        source: The training examples that online_to_batch scores on; None for held-out data.
        voided_by: Why those training examples carry no guarantee.
        unseen_until: The last step before the split's second half was released.
        steered_by: What let the validation data steer training.
        holdout: The identity of the held-out data that the run was given, if it has one.
        holdout_voided_by: Why that data carries no guarantee.
        batch_hooks: Something besides the model prepared its batches.
        epoch: The last one trained, which validation may look at.
    """

    source: Source | None = None
    voided_by: NoGuarantee | None = None
    unseen_until: int | None = None
    steered_by: str | None = None
    holdout: str | None = None
    holdout_voided_by: NoGuarantee | None = None
    batch_hooks: bool | None = None
    epoch: int | None = None

    def without_guarantee(self, voided_by: NoGuarantee) -> "Provenance":
        return replace(self, voided_by=self.voided_by or voided_by)

    def continued_as(self, planned: "Provenance") -> "Provenance":
        """What a resumed run knew, with how it now goes on."""
        if planned.source not in (None, self.source):
            planned = planned.without_guarantee(NoGuarantee.RELOADED)
        voided_by, steered_by = planned.voided_by or self.voided_by, self.steered_by or planned.steered_by
        return replace(
            self,
            source=planned.source,
            voided_by=voided_by,
            steered_by=steered_by,
            batch_hooks=planned.batch_hooks,
        )

    def reason_against(
        self, holdout: object, known_as: str | None, training: object, validation: object
    ) -> NoGuarantee | None:
        """Why scores on `holdout` carry no guarantee. The loaders of the run may no longer be at hand."""
        if share_examples(holdout, training):
            return NoGuarantee.OVERLAPS
        if self.steered_by and share_examples(holdout, validation):
            return NoGuarantee.STEERS
        if known_as == self.holdout and (known_as or (training is None and self.holdout_voided_by)):
            return self.holdout_voided_by
        return NoGuarantee.STEERS if self.steered_by and validation is None else None

    def given(
        self, holdout: object, known_as: str | None, training: object, validation: object
    ) -> "Provenance":
        return replace(
            self,
            holdout=known_as,
            holdout_voided_by=self.reason_against(holdout, known_as, training, validation),
        )

    def explain(self, voided_by: NoGuarantee | None) -> str | None:
        return voided_by and voided_by.value.format(self.steered_by)

    def to_record(self) -> dict[str, Any]:
        known = {_STORED_AS.get(name, name): value for name, value in vars(self).items() if value is not None}
        return {key: value.value if isinstance(value, NoGuarantee) else value for key, value in known.items()}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Provenance":
        fields = dict(record)
        for name, key in _STORED_AS.items():
            if key in fields:
                fields[name] = NoGuarantee(fields.pop(key))
        return cls(**fields)
