"""What a check reports, and what the checks share."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

TOLERANCE = 1e-10


class Claim(NamedTuple):
    statement: str
    evidence: str
    holds: bool


def equal(statement: str, gaps: list[float]) -> Claim:
    worst = float(torch.tensor(gaps).abs().max())
    return Claim(statement, f"largest gap {worst:.1e} in {len(gaps):,} cases", worst < TOLERANCE)


def never_negative(statement: str, slacks: list[float]) -> Claim:
    least = float(torch.tensor(slacks).min())
    return Claim(statement, f"least slack {least:.1e} in {len(slacks):,} cases", least > -TOLERANCE)


def grid(values: list[float], n: int) -> Tensor:
    return torch.tensor(list(product(values, repeat=n)), dtype=torch.float64)


def outcome_chances(means: Tensor) -> tuple[Tensor, Tensor]:
    """All 0/1 outcomes, and the chance of each under every row of `means`."""
    outcomes = grid([0, 1], means.shape[-1])
    return outcomes, torch.where(outcomes == 1, means.unsqueeze(-2), 1 - means.unsqueeze(-2)).prod(-1)


@dataclass(frozen=True)
class Bench:
    quick: bool
    output: Path

    def random_means(self, sizes: range, seed: int = 0) -> list[Tensor]:
        """A mix of dense vectors, sparse ones and ones with exact zeros and ones."""
        generator = torch.Generator().manual_seed(seed)
        draws = [
            torch.rand(n, generator=generator, dtype=torch.float64)
            for n in sizes
            for _ in range(2 if self.quick else 40)
        ]
        return [shaped for x in draws for shaped in (x, x**6, (1.6 * x - 0.3).clamp(0, 1))]

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.output / f"{name}.png", dpi=110)
