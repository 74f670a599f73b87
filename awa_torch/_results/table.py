"""Compare a run's models with its final iterate."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from awa_torch._choosing.interfaces import Candidate, Evaluator, Metric, Metrics
from awa_torch._directions import is_better


class Table:
    """Making it scores the `models`, which are named by their rows. Without an evaluator every value is NaN."""

    def __init__(self, evaluator: Evaluator | None, models: Mapping[str, Candidate]) -> None:
        self._evaluator, self.metric = evaluator, evaluator.metric if evaluator else Metric("loss")
        self.rows = {
            name: evaluator.score(model) if evaluator else Metrics(math.nan, None)
            for name, model in models.items()
        }

    def value(self, name: str) -> float:
        return self.rows[name].value

    def difference(self, name: str) -> float:
        return self.value(name) - self.value("final")

    def _gaps(self, name: str) -> Tensor | None:
        own, final = self.rows[name].losses, self.rows["final"].losses
        return None if own is None or final is None else own - final

    def standard_error(self, name: str) -> float:
        if self._evaluator is None or (gaps := self._gaps(name)) is None or len(gaps) < 2:
            return math.nan
        if (sizes := self._evaluator.units.sizes) is None:
            sizes = torch.ones_like(gaps)
        shares = sizes / sizes.sum()
        spread = (shares * (gaps - shares @ gaps)).square().sum()
        return math.sqrt(spread * len(gaps) / (len(gaps) - 1))

    def is_worse(self, name: str) -> bool:
        return is_better(self.value("final"), self.value(name), self.metric.mode)

    @property
    def logged(self) -> dict[str, dict[str, float]]:
        """Every finite value that validation gave, for each row."""
        return {
            name: {metric: value for metric, value in row.logged.items() if math.isfinite(value)}
            for name, row in self.rows.items()
            if row.logged
        }

    @property
    def all_tie(self) -> bool:
        return all(gap is not None and not gap.any() for gap in map(self._gaps, self.rows))

    @property
    def measured_on(self) -> str:
        if self._evaluator is None:
            return "no examples"
        units = self._evaluator.units
        return f"{units.examples:,} {units.label}" if units.examples else f"the {units.label}"
