"""The results of one task, as the tables and pictures need them."""

import math
import statistics
from dataclasses import dataclass
from typing import Any

from awa_experiments.head_to_head.trainings import ALSO_TRAINED, OURS, TOURNAMENT
from awa_experiments.runner import losses_by_label
from awa_experiments.summary import Estimate, Unit


@dataclass(frozen=True)
class Task:
    config: dict[str, Any]
    runs: list[dict[str, Any]]

    @property
    def name(self) -> str:
        return "".join(c if c.isalnum() or c in " -" else f"\\{c}" for c in self.config["name"])

    @property
    def unit(self) -> Unit:
        return Unit.of(self.config["data"]["name"])

    @property
    def losses(self) -> dict[str, list[float]]:
        return losses_by_label(self.runs)

    @property
    def ours(self) -> str:
        """Results from before there was a race have the tournament in its place."""
        return OURS if OURS in self.losses else TOURNAMENT

    @property
    def means(self) -> dict[str, float]:
        """Of the methods that trained on the same data and had all of the held-out set. Diverged is infinite."""
        means = {
            k: statistics.fmean(v) for k, v in self.losses.items() if ALSO_TRAINED not in k and " @ " not in k
        }
        return {label: math.inf if math.isnan(mean) else mean for label, mean in means.items()}

    @property
    def winner(self) -> str:
        return min(self.means, key=self.means.__getitem__)

    @property
    def best_on_more_data(self) -> str:
        means = {k: statistics.fmean(v) for k, v in self.losses.items() if ALSO_TRAINED in k}
        return min((k for k in means if not math.isnan(means[k])), key=means.__getitem__, default="")

    def regret(self, label: str) -> float:
        return 100 * (self.means[label] / max(min(self.means.values()), 1e-12) - 1)

    def loss(self, label: str) -> str:
        return self.unit.show(Estimate.of(self.losses[label])) if label in self.losses else ""

    def gap(self, label: str, reference: str | None = None) -> str:
        reference = reference or self.ours
        if label == reference or label not in self.losses:
            return ""
        return self.unit.show(Estimate.paired(self.losses[label], self.losses[reference]), signed=True)
