"""Means over seeds, with standard errors, and the tables that show them."""

import json
import math
import os
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tabulate import tabulate


class Estimate(NamedTuple):
    mean: float
    error: float

    @classmethod
    def of(cls, values: Iterable[float]) -> "Estimate":
        sample = list(values)
        spread = statistics.stdev(sample) if len(sample) > 1 and all(map(math.isfinite, sample)) else math.nan
        return cls(statistics.fmean(sample), spread / math.sqrt(len(sample)))

    @classmethod
    def paired(cls, values: Sequence[float], reference: Sequence[float]) -> "Estimate":
        return cls.of(a - b for a, b in zip(values, reference, strict=True))

    def show(self, digits: int = 2, scale: float = 1.0, signed: bool = False) -> str:
        mean = f"{self.mean * scale:{'+' if signed else ''}.{digits}f}"
        return mean if math.isnan(self.error) else f"{mean} ± {self.error * scale:.{digits}f}"


class Unit(NamedTuple):
    name: str
    scale: float
    digits: int
    short_name: str

    @classmethod
    def of(cls, data_name: str) -> "Unit":
        special = {
            "text": cls("test cross-entropy, nats", 1, 4, "nats"),
            "passages": cls("test cross-entropy, nats", 1, 4, "nats"),
            "diamonds": cls("test squared error x 1000", 1000, 3, "MSE x 1000"),
        }
        return special.get(data_name, cls("test error, %", 100, 2, "error, %"))

    def show(self, estimate: Estimate, signed: bool = False) -> str:
        return estimate.show(self.digits, self.scale, signed)


def markdown_table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned, so that it also reads well in a terminal. The first row is the header."""
    return tabulate(rows, headers="firstrow", tablefmt="github", disable_numparse=True)


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_results(path: Path, kind: str, content: dict[str, Any]) -> None:
    scratch = path.with_name(f".{path.name}.{os.getpid()}")
    stamped = {"format": f"awa-torch {kind}", "version": 1, **content}
    scratch.write_text(json.dumps(_without_nan(stamped), indent=1) + "\n", encoding="utf-8")
    scratch.replace(path)


def read_results(path: Path, kind: str) -> dict[str, Any]:
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). Delete it and run again.") from error
    if not isinstance(content, dict) or (content.get("format"), content.get("version")) != (
        f"awa-torch {kind}",
        1,
    ):
        raise ValueError(f"{path} is not a version 1 {kind} file. If it is newer, upgrade awa-torch.")
    return content
