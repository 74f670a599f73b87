"""The results of one task, as the tables and pictures need them."""

import math
import statistics
from dataclasses import dataclass
from typing import Any

from awa_experiments.config import Training
from awa_experiments.head_to_head import labels
from awa_experiments.runner import losses_by_label
from awa_experiments.summary import Estimate, Unit


@dataclass(frozen=True)
class Task:
    """One of its two tables of test figures, with `size` held-out examples or else all of them."""

    config: dict[str, Any]
    runs: list[dict[str, Any]]
    table: str = labels.AS_REPORTED
    size: int | None = None

    @property
    def name(self) -> str:
        return "".join(c if c.isalnum() or c in " -" else f"\\{c}" for c in self.config["name"])

    @property
    def seeds(self) -> list[int]:
        return [run["seed"] for run in self.runs]

    @property
    def rate(self) -> float:
        return float(self.config["training"]["learning_rate"])

    @property
    def is_pretrained(self) -> bool:
        return Training(self.config["training"]["model"]).is_pretrained

    @property
    def is_sweep(self) -> bool:
        return "trials" in self.runs[0]

    @property
    def has_classes(self) -> bool:
        return Unit.of(self.config["data"]["name"]).short_name.startswith("error")

    @property
    def unit(self) -> Unit:
        is_cross_entropy = self.table == labels.BY_LOSS and self.has_classes
        return Unit.of("text" if is_cross_entropy else self.config["data"]["name"])

    @property
    def losses(self) -> dict[str, list[float]]:
        """A method that needs no held-out data stands at every size."""
        stored = losses_by_label(self.runs, self.table)
        whole = {label: values for label, values in stored.items() if " @ " not in label}
        if self.size is None:
            return whole
        sized = {label: stored[key] for label in whole if (key := labels.sized(label, self.size)) in stored}
        for label in (labels.STOPPED_ON_AVERAGE, labels.WITHOUT_RIVALS):  # chosen on all of it only
            whole.pop(label, None)
        return sized and whole | sized

    @property
    def ours(self) -> str:
        """Results of earlier releases have the race or the tournament in the search's place."""
        ours = labels.SOUP_OF_TRIALS, labels.SEARCH, labels.RACE, labels.TOURNAMENT
        return next(label for label in ours if label in self.losses)

    @property
    def means(self) -> dict[str, float]:
        """Of the methods that compete, so not of one with more data or with a part left out. Diverged is infinite."""
        means = {
            label: statistics.fmean(values)
            for label, values in self.losses.items()
            if labels.ALSO_TRAINED not in label and label != labels.WITHOUT_LINE
        }
        return {label: math.inf if math.isnan(mean) else mean for label, mean in means.items()}

    @property
    def winner(self) -> str:
        means = self.means
        return min(means, key=lambda label: (means[label], label != self.ours))

    def regret(self, label: str) -> float:
        return 100 * (self.means[label] / max(min(self.means.values()), 1e-12) - 1)

    def regret_by_seed(self, label: str) -> dict[int, float]:
        scale, losses = 100 / max(min(self.means.values()), 1e-12), self.losses
        pairs = zip(self.seeds, losses[label], losses[self.winner], strict=True)
        return {seed: scale * (own - best) for seed, own, best in pairs}

    def loss(self, label: str) -> str:
        return self.unit.show(Estimate.of(self.losses[label])) if label in self.losses else ""

    def gap(self, label: str, reference: str | None = None) -> str:
        reference = reference or self.ours
        if label == reference or label not in self.losses:
            return ""
        return self.unit.show(Estimate.paired(self.losses[label], self.losses[reference]), signed=True)
