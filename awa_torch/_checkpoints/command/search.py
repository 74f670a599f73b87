"""The core's search and report, over checkpoints and with the user's evaluation of a file."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from awa_torch._checkpoints.command import report
from awa_torch._checkpoints.command.candidates import CandidateFiles, write_mixture
from awa_torch._checkpoints.command.evaluation import FileEvaluation
from awa_torch._checkpoints.command.inputs import Inputs
from awa_torch._checkpoints.command.snapshots import CheckpointSnapshots, FileSnapshots
from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.mixing import Mixture
from awa_torch._checkpoints.files.output import Output
from awa_torch._checkpoints.files.writing import output_bytes, plan_output, write
from awa_torch._evaluation.by_validation import ValidationEvaluator
from awa_torch._evaluation.returned import metric_of
from awa_torch._messages import Caution, printable, the
from awa_torch._report.assembly import models_to_compare, result_of
from awa_torch._report.result import Result, aligned
from awa_torch._report.table import Table
from awa_torch.methods import Method, Search, Uniform
from awa_torch.methods._choose import Outcome, choose
from awa_torch.methods._search import first_windows

Say = Callable[..., object]  # takes lines

_BATCHNORM = "BatchNorm statistics were averaged in each candidate, for want of data to recompute them on."
_ALL_TIE = Caution(
    "the evaluation gave every candidate the same score, so the output is the newest. Check that "
    "it loads the path that it is given."
)
_NO_ROOM = (
    "The disk has little room, so each candidate is mixed from the checkpoints themselves, which is slower."
)


def _opening(inputs: Inputs, whole: bool = False) -> list[str]:
    checkpoints = inputs.selection.checkpoints
    extent = f"Found {len(checkpoints)} checkpoints, from {checkpoints[0].path} to {checkpoints[-1].path}."
    alone = Caution(f"there is only one checkpoint, {checkpoints[0].path}, so nothing can be averaged.")
    left_out = report.left_out_lines(inputs.selection.left_out, whole)
    return [extent if len(checkpoints) > 1 else alone, *inputs.selection.notes, *left_out, *inputs.cautions]


def _plan_lines(inputs: Inputs, output: Path | None, mixture: Mixture) -> list[str]:
    plan = plan_output(output, mixture.template, inputs.unshared)
    return report.plan_lines(mixture, plan, inputs.unshared)


def first_candidates(snapshots: FileSnapshots, method: Method) -> list[str]:
    if not isinstance(method, Search):
        return [f"The method is {method.name}."]
    first = [snapshots.mix(snapshots.scorer.mean_of(*edges)) for edges in first_windows(snapshots.scorer)]
    keys = dict.fromkeys(model.key for model in (*first, *(rival.candidate for rival in snapshots.rivals)))
    heading = "The search would evaluate these, and up to four more that depend on their scores:"
    return [heading, *(f"  {snapshots.labels[key]}" for key in keys)]


def preview(inputs: Inputs, output: Path | None, method: Method) -> list[str]:
    snapshots = CheckpointSnapshots(inputs)
    tried = first_candidates(snapshots, method)
    return [*_opening(inputs, whole=True), *tried, *_plan_lines(inputs, output, snapshots.final.load())]


def largest_output(templates: Iterable[Checkpoint], unshared: Collection[str], output: Path) -> int:
    return max(output_bytes(c, plan_output(output, c, unshared)) for c in templates)


def _scores_table(snapshots: FileSnapshots, evaluator: ValidationEvaluator, outcome: Outcome) -> list[str]:
    """Every candidate, in the order of its evaluation."""
    name = evaluator.metric.name
    rows = [[name, "candidate"]]
    for key, validation in evaluator.validations.items():
        label = snapshots.labels[key]
        value = "failed" if validation.failure else f"{validation.value(name):.6g}"
        rows.append([value, f"{label}{'  (chosen)' if key == outcome.candidate.key else ''}"])
    return aligned([list(map(printable, row)) for row in rows], ["right", "left"])


def _dropped(snapshots: FileSnapshots, evaluator: ValidationEvaluator) -> Iterator[str]:
    name = evaluator.metric.name
    causes: dict[str, list[str]] = {}
    for key, validation in evaluator.validations.items():
        if not math.isfinite(value := validation.value(name)):
            cause = str(validation.failure or f"its {name} is {value}")
            causes.setdefault(cause, []).append(snapshots.labels[key])
    for cause, (label, *others) in causes.items():
        more = f" and {len(others)} more" if others else ""
        yield Caution(f"dropped {the(label)}{more}: {cause.rstrip('.')}.")


def _result(
    method: Method,
    snapshots: FileSnapshots,
    outcome: Outcome,
    table: Table,
    inputs: Inputs,
    output: Path,
    notes: list[str],
) -> Result:
    paths = [checkpoint.path for checkpoint in inputs.selection.checkpoints]
    notes = [*outcome.choice.notes, *notes]
    result = result_of(method, snapshots, outcome, table, paths[-1].parent, notes)
    details = result.details | {"holder": str(output), "checkpoints": list(map(str, paths))}
    details["left_out"] = {str(path): reason for path, reason in inputs.selection.left_out.items()}
    return replace(result, details=details, checkpoint_path=output)


def _cautions(lines: list[str]) -> list[str]:
    return [line for line in lines if isinstance(line, Caution)]


class Searched(NamedTuple):
    outcome: Outcome
    table: Table
    cautions: list[str]
    mixture: Any  # the one that was delivered


def run_search(
    snapshots: FileSnapshots, files: CandidateFiles, method: Method, say: Say, quiet: bool, seed: int
) -> Searched:
    """Leave the best candidate at the files' target."""
    with tqdm(desc="searching", unit="model", leave=False, disable=quiet or None) as bar:
        # The newest may have diverged.
        trials = snapshots.final, snapshots.mix(snapshots.scorer.only(0))
        pick_metric = partial(metric_of, monitor=files.evaluation.monitor, mode=files.evaluation.mode)
        evaluator = ValidationEvaluator(files.validate, pick_metric, trials)
        units = evaluator.units.count
        bar.total = method._work(replace(snapshots.scorer, examples=units)) // units + len(snapshots.rivals)
        bar.update(len(evaluator.validations))
        evaluator.on_validation = bar.update
        outcome = choose(snapshots, evaluator, method, snapshots.rivals, seed)
        table = Table(evaluator, models_to_compare(snapshots, outcome, snapshots.rivals))
        files.evaluate_last(outcome.candidate)
        mixture = files.deliver(outcome.candidate)
    say("", *_scores_table(snapshots, evaluator, outcome), "")
    cautions = list(_dropped(snapshots, evaluator))
    cautions += [Caution(warning) for warning in outcome.choice.warnings if not evaluator.failures]
    return Searched(outcome, table, [*cautions, *([_ALL_TIE] if outcome.all_tie else [])], mixture)


def search(
    inputs: Inputs,
    output: Output,
    evaluation: FileEvaluation,
    method: Method,
    say: Say,
    quiet: bool,
    seed: int = 0,
) -> Result:
    snapshots = CheckpointSnapshots(inputs)
    templates = [*inputs.selection.checkpoints, *inputs.selection.rivals]
    spare = output.spare_bytes(2 * largest_output(templates, inputs.unshared, output.path))
    say(*_opening(inputs))
    with output.writing() as target:
        if not snapshots.store_means(target.with_name(f"{target.name}-means"), spare // 2):
            say(_NO_ROOM)
        title = f"the newest checkpoint, {inputs.selection.checkpoints[-1].path}"
        files = CandidateFiles(
            partial(write_mixture, inputs.unshared), target, evaluation, snapshots.final, title
        )
        outcome, table, cautions, mixture = run_search(snapshots, files, method, say, quiet, seed)
    has_statistics = mixture.treated.pop("statistics", None) and len(snapshots.steps) > 1
    done = [*_plan_lines(inputs, output.path, mixture), *report.treatment_lines(mixture)]
    say(*done, "")
    notes = _cautions([*_opening(inputs), *done, *cautions])
    notes += [_BATCHNORM] if has_statistics else []
    return _result(method, snapshots, outcome, table, inputs, output.path, notes)


def plain_mean(inputs: Inputs, output: Output, say: Say, quiet: bool) -> Result:
    method, snapshots = Uniform(), CheckpointSnapshots(inputs)
    outcome = choose(snapshots, None, method)
    mixture = inputs.mixture(outcome.weights.tolist())
    say(*_opening(inputs))
    write(output, mixture, plan_output(output.path, mixture.template, inputs.unshared), quiet)
    notes = [
        *_cautions(_opening(inputs)),
        *_plan_lines(inputs, output.path, mixture),
        *report.treatment_lines(mixture),
    ]
    table = Table(None, models_to_compare(snapshots, outcome))
    return _result(method, snapshots, outcome, table, inputs, output.path, notes)
