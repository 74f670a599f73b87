"""What a finished run reports, and its file."""

import math
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from awa_torch._directions import Mode
from awa_torch._results.report import report_of
from awa_torch._store import (
    RESULT,
    NewerFormatError,
    address,
    fetch_checkpoint,
    find_run_dir,
    is_url,
    read_json,
    write_json,
)
from awa_torch.methods._guarantee import Kind

ROWS = ("final", "uniform", "adaptive")
_VECTORS = ("weights", "scores", "baseline")
_TABLES = ("losses", "differences", "standard_errors")


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run. `print(result)` gives the report.

    Attributes:
        method: The method's name.
        summary: What was returned, in plain words.
        steps: The last optimizer step of each snapshot.
        weights: The weight of each snapshot.
        scores: The score of each snapshot; NaN where it has none. By default these are the paper's y.
        baseline: The weights before any scores were seen.
        selected_step: The step that `combine="select"` drew, else None.
        losses: The `measure` of "final", "uniform", "adaptive" and the table's other rows; NaN without data.
        differences: Each of `losses` minus that of the final iterate.
        standard_errors: The standard error of each difference.
        measured_on: The examples behind `losses`.
        guarantee: What is promised for this run, or why nothing is.
        guarantee_kind: "exact", "convex" (only if the loss is convex in the weights), "asymptotic" or "none".
        notes: Everything that was warned about or is worth knowing.
        details: Further data, such as the weights of "online_to_batch", or the other "figures" that validation logged.
        run_dir: The run's folder.
        checkpoint_path: A checkpoint of the result, or None if none was written.
        measure: What `losses` are values of, such as "val_loss".
        mode: "min" if lower values are better, "max" if higher ones are.
        unchanged: Nothing was averaged, and `notes` says why.
    """

    method: str
    summary: str
    steps: list[int]
    weights: Tensor
    scores: Tensor
    baseline: Tensor
    selected_step: int | None
    losses: dict[str, float]
    differences: dict[str, float]
    standard_errors: dict[str, float]
    measured_on: str
    guarantee: str
    guarantee_kind: Kind
    run_dir: Path
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    checkpoint_path: Path | None = None
    measure: str = "loss"
    mode: Mode = "min"
    unchanged: bool = False

    def __str__(self) -> str:
        return report_of(self)

    def _record(self) -> dict[str, Any]:
        """The fields but `run_dir`, as JSON data."""
        content = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "run_dir"}
        content["checkpoint_path"] = self.checkpoint_path and self.checkpoint_path.name
        return {name: _as_json(value) for name, value in content.items()}

    def _save(self) -> None:
        write_json(self.run_dir / RESULT, "result", self._record())

    @classmethod
    def read(cls, run_dir: str | PathLike[str]) -> "Result":
        """The latest result stored in a run's folder. Given a URL, it also downloads the result's checkpoint."""
        found = find_run_dir(run_dir)
        if not (found / RESULT).is_file():
            raise FileNotFoundError(f"The run in {address(found)} has no result yet. Call finish() on it.")
        result = cls._from_record(read_json(found / RESULT, "result"), found)
        if is_url(run_dir) and result.checkpoint_path:
            fetch_checkpoint(found, result.checkpoint_path.name)
        return result

    @classmethod
    def _earlier(cls, run_dir: Path) -> "Result | None":
        """For work that is about to replace it, and so can do without one that is damaged."""
        try:
            return cls.read(run_dir)
        except NewerFormatError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            return None

    @classmethod
    def _from_record(cls, stored: dict[str, Any], run_dir: Path) -> "Result":
        content = {f.name: stored[f.name] for f in fields(cls) if f.name in stored}
        content |= {
            name: torch.tensor([*map(_number, content[name])], dtype=torch.float64, device="cpu")
            for name in _VECTORS
        }
        content |= {name: {key: _number(v) for key, v in content[name].items()} for name in _TABLES}
        content.setdefault("unchanged", "unchanged" in stored.get("details", ()))  # up to format 3
        content["checkpoint_path"] = content["checkpoint_path"] and run_dir / content["checkpoint_path"]
        return cls(run_dir=run_dir, **content)


def _as_json(value: Any) -> Any:
    """JSON has no NaN, and a method's details may hold NumPy's or torch's numbers."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _number(value: float | None) -> float:
    return math.nan if value is None else value
