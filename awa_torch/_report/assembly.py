"""Make the result of a choice."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import torch

from awa_torch._evaluation.interfaces import Candidate, Evaluator, Rival, Snapshots
from awa_torch._report.result import PAPER, ROWS, Result
from awa_torch._report.table import Table
from awa_torch.methods import Method
from awa_torch.methods._choose import Outcome
from awa_torch.methods._guarantee import no_guarantee
from awa_torch.methods._scorer import uniform_weights
from awa_torch.methods._soup import Runs, Soup

_NOTHING_MIXES = (
    "No other run improved on it, so the best run stands. "
    "Runs mix only if they had one start, new layers included."
)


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
    # A soup's rows are all behind the best run, so only its means could have been ahead by chance.
    tried = len(outcome.tried) + (-1 if snapshots.wording.names else len(table.rows) - len(ROWS))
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


def no_run_fits(where: str, left_out: Mapping[str, str]) -> ValueError:
    reasons = "".join(f" {name}: {reason}." for name, reason in list(left_out.items())[:3])
    return ValueError(
        f"No run in {where} can be used.{reasons}" if left_out else f"There is no run in {where}."
    )


def soup_result(
    runs: Runs,
    outcome: Outcome,
    evaluator: Evaluator,
    scored: Mapping[str, Candidate],
    left_out: Mapping[str, str],
    folder: Path,
) -> Result:
    """`scored` has every run that has a value, best first."""
    names = list(runs.wording.names)
    members = [name for name, weight in zip(names, outcome.weights.tolist(), strict=True) if weight]
    notes = [f"Left out {name}: {left_out[name]}." for name in sorted(left_out)]
    if len(members) == 1:
        notes.append(_NOTHING_MIXES if len(names) > 1 else "There is no other run to mix it with.")
    table = Table(evaluator, {**scored, "adaptive": outcome.candidate})
    result = result_of(Soup(), runs, outcome, table, folder, notes)
    details = result.details | {"soup": {"runs": names, "members": members, "left_out": dict(left_out)}}
    summary = f"the best run, {names[0]}" if len(members) == 1 else f"soup of {len(members)} runs"
    return replace(result, summary=summary, details=details)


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
