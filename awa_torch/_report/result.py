"""What a finished run reports, its file, and its text: the verdict, the table, the notes and the files."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from humanize import naturalsize
from tabulate import tabulate
from torch import Tensor

from awa_torch._directions import Mode, leaning
from awa_torch._messages import printable, the
from awa_torch._storage import (
    RESULT,
    NewerFormatError,
    address,
    fetch_checkpoint,
    find_run_dir,
    read_json,
    write_json,
)
from awa_torch.methods._guarantee import Kind

BEST, PAPER = "best checkpoint", "online_to_batch"
_MOST_OTHER_METRICS = 4
_SNAPSHOTS_IN_A_LINE = 8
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
        differences: Each of `losses` minus that of the final iterate or, in a soup, of the best run.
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
        return _report_of(self)

    @property
    def _reference(self) -> str:
        """The row that the differences are from."""
        return str(self.details["soup"]["runs"][0]) if "soup" in self.details else "final"

    @property
    def _has_snapshots(self) -> bool:
        """Whether its run could be finished again."""
        return bool(self.details.get("disk", {}).get("snapshots", True))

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
        result = cls._without_checkpoint(run_dir)
        if result.checkpoint_path:
            fetch_checkpoint(result.run_dir, result.checkpoint_path.name)
        return result

    @classmethod
    def _without_checkpoint(cls, run_dir: str | PathLike[str]) -> "Result":
        found = find_run_dir(run_dir)
        if not (found / RESULT).is_file():
            raise FileNotFoundError(f"The run in {address(found)} has no result yet. Call finish() on it.")
        return cls._from_record(read_json(found / RESULT, "result"), found)

    @classmethod
    def _earlier(cls, run_dir: Path) -> "Result | None":
        """For work that is about to replace it, and so can do without one that is damaged."""
        try:
            return cls._without_checkpoint(run_dir)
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


def _report_of(result: Result) -> str:
    is_measured = any(map(math.isfinite, result.losses.values()))
    method = f"The method is {result.method}." + (
        f" Measured on {result.measured_on}." if is_measured else ""
    )
    is_brief = result.details.get("last_step_won") or (result.unchanged and not is_measured)
    basis = [] if is_brief else [method, result.guarantee]
    advice = [f"Hint: {result.details['advice']}"] if "advice" in result.details else []
    parts = [
        _verdict(result),
        _table(result) if is_measured else [],
        _papers_rule(result) if PAPER in result.details and not is_brief else [],
        [*basis, *result.notes, *advice],
        _files(result),
    ]
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def heading_of(result: Result) -> str:
    return result.measure + (" (higher is better)" if result.mode == "max" else "")


def _verdict(result: Result) -> list[str]:
    holder, values = result.details.get("holder", "the model"), result.losses
    summary = the(result.summary)
    if result.details.get("last_step_won") and not result.unchanged:
        return [
            f"awa: {holder} holds {summary}.",
            f"No average or rival beat its {result.measure} of {values['final']:.4g}.",
        ]
    if len(result.details.get("soup", {}).get("members", ())) == 1:
        return [f"awa: {holder} now holds {summary}.", f"Its {result.measure} is {values['adaptive']:.4g}."]
    lines = [f"awa: {holder} {'keeps' if result.unchanged else 'now holds'} {summary}."]
    if math.isfinite(values["adaptive"]) and not result.unchanged:
        reference = result._reference
        where = f"for the best run, {reference}" if "soup" in result.details else "at the last step"
        best = f" and {values[BEST]:.4g} at the best checkpoint" if BEST in values else ""
        lines.append(
            f"{result.measure} is {values['adaptive']:.4g}, against {values[reference]:.4g} {where}"
            f"{_against_noise(result)}{best}."
        )
    return lines


def _against_noise(result: Result) -> str:
    gain = result.differences["adaptive"] * (-1 if result.mode == "min" else 1)
    error = result.standard_errors["adaptive"]
    if result.details.get("clear_gain"):
        return f" (clearly better: a gain of {gain / error:.1f} standard errors)"
    if gain < -error < 0:
        return f" (worse by {-gain / error:.1f} standard errors)"
    # A result of an earlier release does not say how many models it was the best of.
    return " (no clear gain)" if gain <= error or (error > 0 and "clear_gain" in result.details) else ""


def _difference(value: float, other: float) -> str:
    """That of the two values as they are printed."""
    if not (math.isfinite(value) and math.isfinite(other)):
        return ""
    difference = float(Decimal(f"{value:.4g}") - Decimal(f"{other:.4g}"))
    return f"{difference:+.8g}" if difference else "0"


def _rows(result: Result) -> list[list[str]]:
    logged: dict[str, dict[str, float]] = result.details.get("figures", {})
    reference, members = result._reference, result.details.get("soup", {}).get("members", ())
    names = [name for name in logged.get(reference, {}) if name != result.measure]
    # Scores such as an accuracy come before counts and other statistics.
    others = sorted(names, key=lambda name: leaning(name) is None)[:_MOST_OTHER_METRICS]
    rows = [["model", heading_of(result), *others, f"difference from {'the best' if members else 'final'}"]]
    for name, value in result.losses.items():
        difference = "" if name == reference else _difference(value, result.losses[reference])
        if difference and (error := result.standard_errors.get(name, math.nan)) > 0:
            difference += f" +/- {error:.2g}"
        own = logged.get(name, {})
        label = "adaptive (in use)" if name == "adaptive" else printable(name)
        label += " (in the soup)" if name in members and len(members) > 1 else ""
        rows.append(
            [label, f"{value:.4g}", *(f"{own[n]:.4g}" if n in own else "" for n in others), difference]
        )
    return rows


def aligned(rows: Sequence[Sequence[str]], sides: Sequence[str]) -> list[str]:
    """The lines of a table of texts, with each column to the "left" or the "right"."""
    return tabulate(rows, tablefmt="plain", colalign=sides, disable_numparse=True).splitlines()


def _table(result: Result) -> list[str]:
    rows = _rows(result)
    return aligned(rows, ["left", *["right"] * (len(rows[0]) - 2), "left"])


def _papers_rule(result: Result) -> list[str]:
    paper = result.details[PAPER]
    snapshots = zip(result.steps, result.scores.tolist(), paper["weights"], strict=True)
    scored = [(step, y, weight) for step, y, weight in snapshots if math.isfinite(y)]
    cells = [(f"{step:,}", f"{y:.3f}", f"{weight:.3f}") for step, y, weight in scored]
    lines = [f"{PAPER} is the paper's rule. It scored the run's first half by {paper['scored_by']}:"]
    for start in range(0, len(cells), _SNAPSHOTS_IN_A_LINE):
        columns = [("up to step", "score y", "weight"), *cells[start : start + _SNAPSHOTS_IN_A_LINE]]
        lines += aligned([*zip(*columns, strict=True)], ["left", *["right"] * (len(columns) - 1)])
    return [*lines, f"The other steps share {1 - sum(weight for *_, weight in scored):.3f} equally."]


def _files(result: Result) -> list[str]:
    files = result.details.get("files", {})
    own = [address(result.checkpoint_path)] if result.checkpoint_path else []
    lines = {
        "Result:": ", ".join([*files.get("result", ()), *own]),
        "Raw weights:": ", ".join(files.get("raw", ())),
    }
    if (disk := result.details.get("disk")) is not None:
        freeing = f"awa_torch.delete_snapshots({address(result.run_dir)!r}) frees its snapshots"
        state = freeing if disk["snapshots"] else "its snapshots are deleted"
        state = "a soup has no snapshots" if "soup" in result.details else state
        lines["Run's folder:"] = f"{naturalsize(disk['bytes'])}; {state}"
        if count := disk.get("training_batches"):
            lines["Your data:"] = f"{count} training batches are in that folder, and go with its snapshots"
    return [f"{label:<14}{text}" for label, text in lines.items() if text]
