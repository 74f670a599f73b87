"""The awa-average command."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from safetensors import SafetensorError
from torch import Tensor
from tqdm import tqdm

from awa_torch._checkpoints.command import report, weighting
from awa_torch._checkpoints.command.evaluation import import_function
from awa_torch._checkpoints.files.mixing import Mixture
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.files.writing import (
    Plan,
    check_output,
    output_bytes,
    plan_output,
    spare_bytes,
    write,
)
from awa_torch._checkpoints.finding.agreement import compare_settings, unshared_groups
from awa_torch._checkpoints.finding.positions import parse_span
from awa_torch._checkpoints.finding.selection import Request, Selection, keep_best, select_checkpoints
from awa_torch._checkpoints.scores import tables
from awa_torch._rules.strategies import select

_BY_RANK = "No guarantee: the best were picked by their scores alone"


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number of at least 1, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="awa-average",
        description="Average existing checkpoints: by S_bern given scores, by a tournament or a race given a "
        "scorer, and otherwise uniformly.",
    )
    add, evidence = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("checkpoints", nargs="*", type=Path, help="torch or safetensors files, their folders, or a run's")
    add("-o", "--output", type=Path, help="a file, or for folders a folder")
    evidence(
        "--scores",
        type=Path,
        metavar="TABLE",
        help="CSV or JSON with a 'checkpoint', 'step' or 'epoch' column, such as metrics.csv or "
        f"trainer_state.json; at most {tables.MOST_ROWS:,} rows and {tables.MOST_BYTES // 2**20} MiB",
    )
    add("--monitor", metavar="COLUMN", help="the scores (default: score, or what the run went by)")
    add("--mode", choices=["min", "max"], help="which way is better (default: by the log or the column)")
    add(
        "--steps",
        metavar="A:B",
        help="use only the checkpoints from step A to step B; either may be left off",
    )
    add("--last", type=_count, metavar="K", help="use only the K newest checkpoints")
    add("--best", type=_count, metavar="K", help="average the K best checkpoints equally")
    evidence(
        "--scorer", metavar="MODULE:FUNCTION", help="state dict -> score of each example; runs the tournament"
    )
    add("--race", action="store_true", help="give the scorer's scores to the race instead of the tournament")
    add("--baseline", help="uniform, tail, polynomial, ema, or weights such as 0.2,0.3,0.5; uses S_peel")
    add("--duel", choices=["sign", "t"], default="sign", help="t allows scores outside [0, 1]")
    add("--select", action="store_true", help="draw one checkpoint by the weights instead of averaging")
    add("--seed", type=int, default=0, help="for the draw, the tournament and the race (default: 0)")
    add("--as-typed", action="store_true", help="take the checkpoints to be oldest first as given")
    add("--key", help="average only this state dict of a torch file, such as ema or state/model")
    add("--copy", action="append", default=[], metavar="PATTERN", help="keep these entries as in the newest")
    add("--blend", action="append", default=[], metavar="PATTERN", help="average these, whatever their names")
    add("--dry-run", action="store_true", help="print the weights and write nothing")
    add("--force", action="store_true", help="replace an existing output file, though never an input")
    add("--quiet", action="store_true", help="show no progress bar")
    return parser


def _weights(
    options: argparse.Namespace,
    selection: Selection,
    roles: Roles,
    unshared: Mapping[str, str],
    generator: torch.Generator,
) -> tuple[Tensor, str]:
    checkpoints = selection.checkpoints
    count = options.best or len(checkpoints)
    baseline = None if options.baseline is None else weighting.parse_baseline(options.baseline, count)
    if options.scorer:
        groups = [group for group in checkpoints[-1].titles if group not in unshared]
        score = import_function("--scorer", options.scorer)
        bounded = options.duel == "sign" and not options.best
        with tqdm(desc="scoring", unit="model", leave=False, disable=options.quiet or None) as bar:
            judge = weighting.Judge(
                checkpoints, groups, roles, score, bounded, bool(options.best), bar.update
            )
            selection.notes += judge.notes()
            if not options.best:
                return weighting.from_contest(judge, baseline, options.race, generator)
            selection.checkpoints = keep_best(checkpoints, judge.mean_scores(), options.best)
    if options.best:
        return weighting.from_baseline(count, baseline, _BY_RANK)
    if selection.scores is None:
        return weighting.from_baseline(count, baseline, "No scores were given")
    return weighting.from_scores(selection.scores.in_unit_range(checkpoints)[0], baseline)


def _write(options: argparse.Namespace, mixture: Mixture, plan: Plan) -> None:
    spare_bytes(options.output, output_bytes(mixture.template, plan))
    with tqdm(
        desc="averaging", total=mixture.work, unit_scale=True, leave=False, disable=options.quiet or None
    ) as bar:
        mixture.on_progress = bar.update
        try:
            write(options.output, mixture, plan)
        except (OSError, RuntimeError, SafetensorError) as error:
            raise ValueError(f"{options.output}: could not be written ({error}).") from error


def _request(options: argparse.Namespace) -> Request:
    return Request(
        options.checkpoints,
        key=options.key,
        steps=None if options.steps is None else parse_span(options.steps),
        last=options.last,
        best=options.best,
        scores=options.scores,
        monitor=options.monitor,
        mode=options.mode,
        as_typed=options.as_typed,
        dry_run=options.dry_run,
        needs_order=bool(options.scorer and not options.best) or options.baseline not in (None, "uniform"),
        needs_scores=not options.scorer and bool(options.best or options.monitor or options.mode),
        given_weights=str(options.baseline).count(",") + 1,
    )


def _run(options: argparse.Namespace) -> None:
    selection = select_checkpoints(_request(options))
    roles = Roles(options.copy, options.blend)
    roles.check(selection.checkpoints[-1].entries)
    cautions = compare_settings(selection.checkpoints)
    unshared = unshared_groups(selection.checkpoints, roles.is_copied)
    if not options.dry_run:
        check_output(options.output, selection.checkpoints, selection.inputs, options.force)
    generator = torch.Generator().manual_seed(options.seed)
    weights, remark = _weights(options, selection, roles, unshared, generator)
    checkpoints = selection.checkpoints
    lines = [*report.weights_table(checkpoints, weights.tolist(), selection.scores), *selection.notes, remark]
    if options.select:
        drawn = select(weights, generator)
        weights = (torch.arange(len(checkpoints)) == drawn).double()
        lines.append(f"Selected {checkpoints[drawn].path}")
    if len(checkpoints) == 1:
        cautions.append("Caution: there is only one checkpoint, so the output is a copy of it.")
    mixture = Mixture(checkpoints, weights.tolist(), roles)
    plan = plan_output(options.output, mixture.template, unshared)
    report.say(*lines, *report.plan_lines(mixture.template, plan, unshared), *cautions)
    if not options.dry_run:
        _write(options, mixture, plan)
        report.say(*report.treatment_lines(mixture), f"Wrote {options.output}")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    if not options.checkpoints and not options.scores:
        parser.error("name some checkpoints, or a table of them with --scores")
    if not options.output and not options.dry_run:
        parser.error("give --output, or --dry-run")
    if options.select and options.scorer:
        parser.error("--select does not apply to a tournament or a race, whose winner is returned as scored")
    if options.race and (options.best or not options.scorer):
        parser.error("--race needs --scorer, and does not go with --best")
    if options.scorer and (options.monitor or options.mode):
        parser.error("--monitor and --mode are about a table; a scorer's higher scores are always better")
    try:
        _run(options)
    except (ValueError, OSError) as error:
        print("awa-average:", report.printable(" ".join(str(error).split())), file=sys.stderr)
        return 1
    return 0
