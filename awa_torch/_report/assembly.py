"""Make the result of a choice."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch

from awa_torch._evaluation.interfaces import Candidate, Rival, Snapshots
from awa_torch._report.result import PAPER, ROWS, Result
from awa_torch._report.table import Table
from awa_torch.methods import Method
from awa_torch.methods._choose import Outcome
from awa_torch.methods._guarantee import no_guarantee
from awa_torch.methods._scorer import uniform_weights


def models_to_compare(
    snapshots: Snapshots, outcome: Outcome, rivals: Sequence[Rival] = ()
) -> dict[str, Candidate]:
    """The rows of the table."""
    own = {"final": snapshots.final, "uniform": snapshots.mix(uniform_weights(snapshots))}
    if outcome.paper is not None:
        own[PAPER] = outcome.paper.candidate
    others = {rival.name: rival.candidate for rival in rivals}
    return own | others | {"adaptive": outcome.candidate._replace(optional=False)}


def result_of(
    method: Method, snapshots: Snapshots, outcome: Outcome, table: Table, run_dir: Path, notes: Sequence[str]
) -> Result:
    choice, steps, uniform = outcome.choice, list(snapshots.steps), uniform_weights(snapshots)
    details = choice.details | {"first_steps": list(snapshots.first_steps), "sizes": list(snapshots.sizes)}
    if table.metric.own and table.logged:
        details["figures"] = table.logged
    if outcome.advice:
        details["advice"] = outcome.advice
    scores = choice.scores
    if (paper := outcome.paper) is not None:
        scores, details[PAPER] = (
            paper.choice.scores,
            {"weights": paper.weights.tolist()} | paper.choice.details,
        )
    tried = len(outcome.tried) + len(table.rows) - len(ROWS)
    details["clear_gain"] = table.is_clear_gain("adaptive", max(tried, 1))
    details["last_step_won"] = method._admits_rivals and outcome.candidate.key == snapshots.final.key
    unscored = [f"The {name} has no row, as it could not be scored." for name in table.left_out]
    return Result(
        method=method.name,
        summary=outcome.summary,
        steps=steps,
        weights=choice.weights,
        scores=torch.full_like(uniform, math.nan) if scores is None else scores,
        baseline=uniform if choice.baseline is None else choice.baseline,
        selected_step=None if outcome.drawn is None else steps[outcome.drawn],
        losses={name: table.value(name) for name in table.rows},
        differences={name: table.difference(name) for name in table.rows},
        standard_errors={name: table.standard_error(name) for name in table.rows},
        measured_on=table.measured_on,
        guarantee=outcome.guarantee.sentence,
        guarantee_kind=outcome.guarantee.kind,
        run_dir=run_dir,
        notes=[*notes, *unscored],
        details=details,
        measure=table.metric.name,
        mode=table.metric.mode,
    )


def unchanged_result(method: Method, step: int, reason: str, run_dir: Path) -> Result:
    """The result of a run that keeps its trained weights, unmeasured."""
    one, unknown = torch.ones(1, dtype=torch.float64, device="cpu"), dict.fromkeys(ROWS, math.nan)
    kind, sentence = no_guarantee("the trained weights were kept as they are")
    return Result(
        method=method.name,
        summary=f"the final iterate at step {step:,}",
        steps=[step],
        weights=one,
        scores=one * math.nan,
        baseline=one,
        selected_step=None,
        losses=unknown,
        differences=unknown,
        standard_errors=unknown,
        measured_on="no examples",
        guarantee=sentence,
        guarantee_kind=kind,
        run_dir=run_dir,
        notes=[reason],
        unchanged=True,
    )
