"""Compare a run's models with its final iterate."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from awa_torch._directions import is_better
from awa_torch._run.scoring_data import Pool
from awa_torch._scoring.by_validation import NotAMeanError, ValidationScores
from awa_torch._scoring.measure import Candidate, Metric


@dataclass(frozen=True)
class _Row:
    figure: float = math.nan
    units: Tensor | None = None  # the loss of each unit
    logged: dict[str, float] = field(default_factory=dict)


class Table:
    """Figures are in the measure's own units and direction. Without a `report` pool they are NaN."""

    def __init__(self, measure: Metric, report: Pool | None) -> None:
        self._measure, self.report = measure, report
        self._rows: dict[str, _Row] = {}

    def add(self, name: str, candidate: Candidate) -> None:
        if self.report is None:
            return
        scores = self.report.scores
        if not isinstance(scores, ValidationScores):
            units = self.report.losses(candidate)
            self._rows[name] = _Row(float(units.mean()), units)
            return
        try:
            batches = self.report.losses(candidate)
        except NotAMeanError:
            batches = None
        self._rows[name] = _Row(scores.figure(candidate), batches, scores.of(candidate).heard.figures)

    def give_up(self) -> None:
        self.report, self._rows = None, {}

    def figure(self, name: str) -> float:
        return self._rows.get(name, _Row()).figure

    def difference(self, name: str) -> float:
        return self.figure(name) - self.figure("final")

    def _gaps(self, name: str) -> Tensor | None:
        own, final = (self._rows.get(row, _Row()).units for row in (name, "final"))
        return None if own is None or final is None else own - final

    def standard_error(self, name: str) -> float:
        if self.report is None or (gaps := self._gaps(name)) is None or len(gaps) < 2:
            return math.nan
        sizes = torch.ones_like(gaps) if self.report.sizes is None else self.report.sizes
        shares = sizes / sizes.sum()
        spread = (shares * (gaps - shares @ gaps)).square().sum()
        return math.sqrt(spread * len(gaps) / (len(gaps) - 1))

    def is_worse(self, name: str) -> bool:
        return is_better(self.figure("final"), self.figure(name), self._measure.mode)

    @property
    def logged(self) -> dict[str, dict[str, float]]:
        """Every finite figure that validation gave, for each row."""
        return {
            name: {figure: value for figure, value in row.logged.items() if math.isfinite(value)}
            for name, row in self._rows.items()
            if row.logged
        }

    @property
    def all_tie(self) -> bool:
        gaps = list(map(self._gaps, self._rows))
        return bool(gaps) and all(gap is not None and not gap.any() for gap in gaps)

    @property
    def measured_on(self) -> str:
        return self.report.description if self.report else "no examples"
