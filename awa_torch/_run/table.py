"""Compare a run's models with its final iterate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from awa_torch._run.evidence import Pool
from awa_torch._scoring.measure import Measure
from awa_torch._scoring.units import Samples

# The standard error of fewer batches is too rough to raise an alarm on.
_FEWEST_BATCHES = 5


@dataclass(frozen=True)
class _Row:
    figure: float
    units: Tensor  # the figure of each unit


class Table:
    """Figures are in the measure's own units and direction. Without a `report` pool they are NaN."""

    def __init__(self, measure: Measure, report: Pool | None) -> None:
        self._measure, self.report = measure, report
        self._rows: dict[str, _Row] = {}
        # Users know the figure of a whole validation epoch, which no share of the examples would reproduce.
        whole = report and measure.own and not report.batches and report.unseen is None
        self._whole = report.units if report and whole and isinstance(report.units, Samples) else None

    @property
    def work(self) -> int:
        """The examples that one row takes."""
        return (self.report.examples if self.report else 0) + (
            len(self._whole.examples) if self._whole else 0
        )

    def add(self, name: str) -> None:
        """Measure the model as it is now."""
        units = (
            self._measure.as_loss(self.report.losses())
            if self.report
            else torch.empty(0, dtype=torch.float64)
        )
        self._rows[name] = _Row(self._whole.whole_figure() if self._whole else float(units.mean()), units)

    def give_up(self) -> None:
        self.report = self._whole = None
        self._rows = {name: _Row(math.nan, torch.empty(0, dtype=torch.float64)) for name in self._rows}

    def figure(self, name: str) -> float:
        return self._rows[name].figure

    def _gaps(self, name: str) -> Tensor:
        own, final = self._rows[name].units, self._rows["final"].units
        # A figure such as AUROC is undefined on some units, whatever the model.
        return (own - final)[~(own.isnan() & final.isnan())] if self._measure.pooled else own - final

    def difference(self, name: str) -> float:
        return float(self._gaps(name).mean())

    def standard_error(self, name: str) -> float:
        gaps = self._gaps(name)
        return float(gaps.std()) / len(gaps) ** 0.5 if len(gaps) > 1 else math.nan

    def is_worse(self, name: str) -> bool:
        report = self.report
        if not (report and report.held_out) or (
            report.units.size > 1 and len(report.numbers) < _FEWEST_BATCHES
        ):
            return False
        return self.difference(name) * (1 if self._measure.mode == "min" else -1) > 2 * self.standard_error(
            name
        )

    @property
    def all_tie(self) -> bool:
        return all(len(row.units) and not self._gaps(name).any() for name, row in self._rows.items())

    @property
    def measured_on(self) -> str:
        if self.report is None:
            return "no examples"
        share = f"{self.report.examples:,} {self.report.label}"
        if self._whole is None or not self.report.apart:
            return share
        return f"all {len(self._whole.examples):,} held-out examples, and the differences on {share}"
