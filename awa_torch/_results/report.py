"""A result as text: the verdict, the table, what is worth knowing, and the files."""

import math
from decimal import Decimal
from typing import TYPE_CHECKING

from awa_torch._store import address, readable_size

if TYPE_CHECKING:
    from awa_torch._results.result import Result

BEST, PAPER = "best checkpoint", "online_to_batch"
_MOST_OTHER_METRICS = 4
_SNAPSHOTS_IN_A_LINE = 8


def report_of(result: "Result") -> str:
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


def heading_of(result: "Result") -> str:
    return result.measure + (" (higher is better)" if result.mode == "max" else "")


def _verdict(result: "Result") -> list[str]:
    holder, values = result.details.get("holder", "the model"), result.losses
    summary = result.summary if result.summary.startswith("the ") else f"the {result.summary}"
    if result.details.get("last_step_won") and not result.unchanged:
        return [
            f"awa: {holder} holds {summary}.",
            f"No average or rival beat its {result.measure} of {values['final']:.4g}.",
        ]
    lines = [f"awa: {holder} {'keeps' if result.unchanged else 'now holds'} {summary}."]
    if math.isfinite(values["adaptive"]) and not result.unchanged:
        best = f" and {values[BEST]:.4g} at the best checkpoint" if BEST in values else ""
        lines.append(
            f"{result.measure} is {values['adaptive']:.4g}, against {values['final']:.4g} at the last step"
            f"{_against_noise(result)}{best}."
        )
    return lines


def _against_noise(result: "Result") -> str:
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


def _rows(result: "Result") -> list[list[str]]:
    logged: dict[str, dict[str, float]] = result.details.get("figures", {})
    others = [name for name in logged.get("final", {}) if name != result.measure][:_MOST_OTHER_METRICS]
    rows = [["model", heading_of(result), *others, "difference from final"]]
    for name, value in result.losses.items():
        difference = "" if name == "final" else _difference(value, result.losses["final"])
        if difference and (error := result.standard_errors.get(name, math.nan)) > 0:
            difference += f" +/- {error:.2g}"
        own = logged.get(name, {})
        label = "adaptive (in use)" if name == "adaptive" else name
        rows.append(
            [label, f"{value:.4g}", *(f"{own[n]:.4g}" if n in own else "" for n in others), difference]
        )
    return rows


def _table(result: "Result") -> list[str]:
    rows = _rows(result)
    first, *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([label.ljust(first), *map(str.rjust, values, widths), difference]).rstrip()
        for label, *values, difference in rows
    ]


def _papers_rule(result: "Result") -> list[str]:
    paper = result.details[PAPER]
    snapshots = zip(result.steps, result.scores.tolist(), paper["weights"], strict=True)
    scored = [(step, y, weight) for step, y, weight in snapshots if math.isfinite(y)]
    cells = [(f"{step:,}", f"{y:.3f}", f"{weight:.3f}") for step, y, weight in scored]
    width = max((len(cell) for column in cells for cell in column), default=0)
    lines = [f"{PAPER} is the paper's rule. It scored the run's first half by {paper['scored_by']}:"]
    for start in range(0, len(cells), _SNAPSHOTS_IN_A_LINE):
        rows = zip(*cells[start : start + _SNAPSHOTS_IN_A_LINE], strict=True)
        for label, row in zip(("up to step", "score y", "weight"), rows, strict=True):
            lines.append("  ".join([f"{label:<10}", *(cell.rjust(width) for cell in row)]))
    return [*lines, f"The other steps share {1 - sum(weight for *_, weight in scored):.3f} equally."]


def _files(result: "Result") -> list[str]:
    files = result.details.get("files", {})
    own = [address(result.checkpoint_path)] if result.checkpoint_path else []
    lines = {
        "Result:": ", ".join([*files.get("result", ()), *own]),
        "Raw weights:": ", ".join(files.get("raw", ())),
    }
    if (disk := result.details.get("disk")) is not None:
        freeing = f"awa_torch.delete_snapshots({address(result.run_dir)!r}) frees its snapshots"
        state = freeing if disk["snapshots"] else "its snapshots are deleted"
        lines["Run's folder:"] = f"{readable_size(disk['bytes'])}; {state}"
        if count := disk.get("training_batches"):
            lines["Your data:"] = f"{count} training batches are in that folder, and go with its snapshots"
    return [f"{label:<14}{text}" for label, text in lines.items() if text]
