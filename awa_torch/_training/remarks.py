"""What a finished run tells its user beside the table: warnings, notes and details."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from awa_torch._evaluation.interfaces import Candidate, Evaluator
from awa_torch._report.result import Result
from awa_torch._report.table import Table
from awa_torch._training.host import BestCheckpoint
from awa_torch.methods import Method
from awa_torch.methods._choose import Outcome

NO_HOOKS = (
    "This run's batches went through its data module's transfer hooks, which are not at hand. Pass datamodule=, "
    "the Trainer that has them, or loaders whose batches are ready for the model."
)


def check_same_data(evaluator: Evaluator, final: Candidate, run_dir: Path) -> None:
    """Batches that are not ready for the model show in its score, and would give a broken result."""
    stored, name = Result._earlier(run_dir), evaluator.metric.name
    if stored is None or stored.measure != name:
        return
    earlier = stored.losses["final"]
    if abs((now := evaluator.score(final).value) - earlier) > 0.25 * abs(earlier):
        raise ValueError(
            f"The final iterate's {name} is {now:.4g} on these batches, and was {earlier:.4g}. {NO_HOOKS}"
        )


def warnings_on(
    table: Table, outcome: Outcome, failures: Sequence[str], method: Method, way_back: str
) -> list[str]:
    warnings = []
    if outcome.broken:
        others = f" So were {len(outcome.broken) - 1} more." if len(outcome.broken) > 1 else ""
        warnings.append(
            f"{outcome.broken[0]}{others} If the model has state that must not be averaged, name it in state_rules, "
            "and finish again."
        )
    if failures:
        warnings.append(
            f"Validation gave no value for {len(failures)} of the models ({failures[0].rstrip('.')}). Once that is "
            "mended, finish() tries again from the snapshots."
        )
    if table.is_worse("adaptive"):
        remedy, error = method._remedy_if_worse, table.standard_error("adaptive")
        warnings.append(
            f"The result measures worse than the final iterate, by {abs(table.difference('adaptive')):.3g}"
            f"{'' if math.isnan(error) else f' +/- {error:.2g}'}. {way_back} brings the trained "
            f"weights back{f', and {remedy}' if remedy else ''}."
        )
    return warnings


def notes_on(
    table: Table, outcome: Outcome, compared: Mapping[str, Outcome], keep_final_because: str | None
) -> list[str]:
    notes = []
    if keep_final_because:
        notes.append(f"Nothing was averaged: {keep_final_because}.")
    elif outcome.all_tie:
        notes.append("All candidates tied: this metric cannot tell them apart.")
    elif table.all_tie and not outcome.choice.notes:
        notes.append("The models in the table tie on every example: this metric cannot tell them apart.")
    notes += [
        f"In the row {label}: {warning}"
        for label, other in compared.items()
        for warning in other.choice.warnings
    ]
    if unpromised := [label for label, other in compared.items() if other.guarantee.kind == "none"]:
        notes.append(f"No guarantee comes with {', '.join(unpromised)}.")
    return notes


def details_on(
    compared: Mapping[str, Outcome], best: BestCheckpoint | None, values: Mapping[str, float]
) -> dict[str, Any]:
    """`values` are the result's, by the host's own validation."""
    details: dict[str, Any] = {}
    if best is not None:
        known = {"recorded": best.value, "result": values.get(best.monitor, math.nan)}
        finite = {name: value for name, value in known.items() if math.isfinite(value)}
        details["best_checkpoint"] = {"path": best.path, "monitor": best.monitor, "mode": best.mode} | finite
    if compared:
        details["compared"] = {
            label: {"summary": other.summary, "guarantee": other.guarantee.sentence}
            for label, other in compared.items()
        }
    return details
