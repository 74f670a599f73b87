"""Compare a run's models with its final iterate, or those of a soup with the best run."""

import math
from collections.abc import Mapping

import torch

from awa_torch._directions import is_better, is_tie
from awa_torch._evaluation.comparison import is_clear_gain, scores_of, standard_error
from awa_torch._evaluation.interfaces import Candidate, Evaluator, Metric, Metrics


class Table:
    """Making it scores the `models`, which are named by their rows. The first is what the others are
    compared with. Without an evaluator every value is NaN.
    """

    def __init__(self, evaluator: Evaluator | None, models: Mapping[str, Candidate]) -> None:
        self._reference = next(iter(models))
        self._evaluator, self.metric = evaluator, evaluator.metric if evaluator else Metric("loss")
        self.rows: dict[str, Metrics] = {}
        self.left_out: list[str] = []
        for name, model in models.items():
            row = Metrics(math.nan, None) if evaluator is None else scores_of(evaluator, model)
            if model.optional and not math.isfinite(row.value):
                self.left_out.append(name)
            else:
                self.rows[name] = row

    def value(self, name: str) -> float:
        return self.rows[name].value

    def difference(self, name: str) -> float:
        return self.value(name) - self.value(self._reference)

    def standard_error(self, name: str) -> float:
        if self._evaluator is None:
            return math.nan
        return standard_error(self.rows[name], self.rows[self._reference], self._evaluator.units)

    def is_clear_gain(self, name: str, tried: int) -> bool:
        """`tried` is how many models it was the best of."""
        gain = self.metric.as_loss(self.value(self._reference)) - self.metric.as_loss(self.value(name))
        error = self.standard_error(name)
        return (
            self._evaluator is not None
            and error > 0
            and is_clear_gain(gain / error, self._evaluator.units, tried)
        )

    def is_worse(self, name: str) -> bool:
        return is_better(self.value(self._reference), self.value(name), self.metric.mode)

    def ties_on(self, name: str) -> bool:
        """Whether that logged metric has one value in every row."""
        first, *others = (row.logged.get(name, math.nan) for row in self.rows.values())
        return all(is_tie(first, other) for other in others)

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
        final, rows = self.rows[self._reference].losses, self.rows.values()
        return final is not None and all(
            row.losses is not None and torch.equal(row.losses, final) for row in rows
        )

    @property
    def measured_on(self) -> str:
        if self._evaluator is None:
            return "no examples"
        units = self._evaluator.units
        return f"{units.examples:,} {units.label}" if units.examples else f"the {units.label}"
