"""Where a run's scores come from, and why they may carry no guarantee. It is stored with the run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Literal


class Lapse(Enum):
    """Runs store these sentences, so they cannot be reworded."""

    REPEATS = "the snapshots are scored on training examples that they may already have trained on"
    STOPS_EARLY = "with EarlyStopping the length of the run depends on the scoring examples"
    RESUMED_MIDWAY = "the pass over the data was resumed, and a restarted loader can repeat examples"
    RELOADED = "the run was resumed with its data loaded in another way"


@dataclass(frozen=True)
class Provenance:
    """Attributes:
    source: The training examples that online_to_batch scores on; None for held-out data.
    lapse: Why those training examples carry no guarantee.
    unseen_until: The last step before the split's second half was released.
    """

    source: Literal["split", "stream"] | None = None
    lapse: Lapse | None = None
    unseen_until: int | None = None

    def lapsed(self, lapse: Lapse) -> "Provenance":
        return replace(self, lapse=self.lapse or lapse)

    def continued_as(self, planned: "Provenance") -> "Provenance":
        """What a resumed run knew, with how it now goes on."""
        if planned.source not in (None, self.source):
            planned = planned.lapsed(Lapse.RELOADED)
        return replace(self, source=planned.source, lapse=planned.lapse or self.lapse)

    def to_record(self) -> dict[str, Any]:
        record = vars(self) | {"lapse": self.lapse and self.lapse.value}
        return {name: value for name, value in record.items() if value is not None}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Provenance":
        return cls(**{**record, "lapse": record.get("lapse") and Lapse(record["lapse"])})
