"""The awa-average command."""

import argparse
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import NoReturn

import torch
from torch import Tensor

from awa_torch import methods
from awa_torch._checkpoints.command import report, search, weighting
from awa_torch._checkpoints.command.evaluation import (
    Command,
    EvaluationError,
    FileEvaluation,
    import_function,
)
from awa_torch._checkpoints.command.export import Export
from awa_torch._checkpoints.command.inputs import Inputs
from awa_torch._checkpoints.command.opening import open_inputs
from awa_torch._checkpoints.command.soup import Members, make_soup
from awa_torch._checkpoints.files.output import Output, input_path, local
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.files.writing import plan_output, write
from awa_torch._checkpoints.finding.positions import parse_span
from awa_torch._checkpoints.finding.selection import Request, Selection
from awa_torch._checkpoints.scores import tables
from awa_torch._messages import Caution, printable
from awa_torch._rules.strategies import select

_BY_RANK = "No guarantee: the best were picked by their scores alone"


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number of at least 1, not {text!r}")
    return int(text)


def _count_or_share(text: str) -> int | float:
    if not text.endswith("%"):
        return _count(text)
    with suppress(ValueError):
        if 0 < (percent := float(text[:-1])) <= 100:
            return percent / 100
    raise argparse.ArgumentTypeError(f"give a share above 0% and up to 100%, not {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="awa-average",
        description="Average existing checkpoints: by a search given your evaluation, by S_bern given scores, and "
        "otherwise uniformly.",
    )
    add, evidence = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add(
        "checkpoints",
        nargs="*",
        help="torch or safetensors files, their folders, a run's or a sweep's, or a run of awa-torch",
    )
    add("-o", "--output", help="a file, or for folders a folder")
    evidence(
        "--evaluate", metavar="MODULE:FUNCTION", help="path of a checkpoint -> its score; runs the search"
    )
    evidence(
        "--evaluate-command",
        metavar="COMMAND",
        help="the same as a command, with {} for the path; its output ends with a number or with JSON",
    )
    evidence(
        "--scores",
        metavar="TABLE",
        help="CSV or JSON with a 'checkpoint', 'step' or 'epoch' column, such as metrics.csv or "
        f"trainer_state.json; at most {tables.MOST_ROWS:,} rows and {tables.MOST_BYTES // 2**20} MiB",
    )
    add(
        "--monitor",
        metavar="NAME",
        help="the metric to go by (default: score, or what the run went by)",
    )
    add("--mode", choices=["min", "max"], help="which way is better (default: by the log or by --monitor)")
    add(
        "--steps",
        metavar="A:B",
        help="use only the checkpoints from step A to step B; either may be left off",
    )
    add(
        "--last",
        type=_count_or_share,
        metavar="K",
        help="use only the K newest checkpoints, or a share such as 10%%",
    )
    add(
        "--like",
        metavar="CHECKPOINT",
        help="for a run of awa-torch: the checkpoint whose form the output takes",
    )
    add("--best", type=_count, metavar="K", help="average the K best checkpoints equally")
    add("--method", metavar="NAME", help="how the evaluation chooses: search (the default), race or another")
    add("--baseline", help="uniform, tail, polynomial, ema, or weights such as 0.2,0.3,0.5; uses S_peel")
    add("--select", action="store_true", help="draw one checkpoint by the weights instead of averaging")
    add("--seed", type=int, default=0, help="for any random draw (default: 0)")
    runs = parser.add_mutually_exclusive_group().add_argument
    runs(
        "--as-typed", action="store_true", help="take the checkpoints to be one run's, oldest first as given"
    )
    runs("--soup", action="store_true", help="take them to be of several runs, though they lie together")
    add("--key", help="average only this state dict of a torch file, such as ema or state/model")
    add(
        "--copy",
        action="append",
        default=[],
        metavar="PATTERN",
        help="keep these entries or settings as in the newest",
    )
    add("--blend", action="append", default=[], metavar="PATTERN", help="average these, whatever their names")
    add(
        "--dry-run",
        action="store_true",
        help="print the weights, a run's windows or a search's first candidates, and write nothing",
    )
    add("--force", action="store_true", help="replace an existing output file, though never an input")
    add("--quiet", action="store_true", help="show no progress bar")
    return parser


def _weights(options: argparse.Namespace, selection: Selection) -> tuple[Tensor, str]:
    checkpoints = selection.checkpoints
    count = options.best or len(checkpoints)
    baseline = None if options.baseline is None else weighting.parse_baseline(options.baseline, count)
    if options.best:
        return weighting.from_baseline(count, baseline, _BY_RANK)
    if selection.scores is None:
        return weighting.from_baseline(count, baseline, "No scores were given")
    return weighting.from_scores(selection.scores.in_unit_range(checkpoints)[0], baseline)


def _evaluation(options: argparse.Namespace) -> FileEvaluation | None:
    if options.evaluate_command is not None:
        return FileEvaluation.of(Command(options.evaluate_command), options.monitor, options.mode, "--")
    if options.evaluate is not None:
        return FileEvaluation.of(
            import_function("--evaluate", options.evaluate), options.monitor, options.mode, "--"
        )
    return None


def _request(options: argparse.Namespace, searches: bool) -> Request:
    return Request(
        list(map(input_path, options.checkpoints)),
        key=options.key,
        steps=None if options.steps is None else parse_span(options.steps),
        last=options.last,
        like=options.like and local(options.like),
        best=options.best,
        scores=options.scores and local(options.scores),
        monitor=options.monitor,
        mode=options.mode,
        as_typed=options.as_typed,
        soup=options.soup,
        dry_run=options.dry_run,
        needs_order=options.baseline not in (None, "uniform"),
        needs_scores=not searches and bool(options.best or options.monitor or options.mode),
        searches=searches,
        given_weights=str(options.baseline).count(",") + 1,
        for_checkpoints_only=any(
            [options.best, options.scores, options.baseline, options.select, options.key and not options.like]
        )
        or (bool(options.monitor or options.mode) and not searches),
    )


def _weigh_and_write(options: argparse.Namespace, inputs: Inputs, output: Output | None) -> None:
    selection, _, unshared, cautions = inputs
    weights, remark = _weights(options, selection)
    checkpoints, whole = selection.checkpoints, options.dry_run
    lines = [
        *report.weights_table(checkpoints, weights.tolist(), selection.scores, whole),
        *selection.notes,
        *report.left_out_lines(selection.left_out, whole),
        remark,
    ]
    if options.select:
        drawn = select(weights, torch.Generator().manual_seed(options.seed))
        weights = (torch.arange(len(checkpoints)) == drawn).double()
        lines.append(f"Selected {checkpoints[drawn].path}")
    if len(checkpoints) == 1:
        cautions.append(Caution("there is only one checkpoint, so the output is a copy of it."))
    mixture = inputs.mixture(weights.tolist())
    plan = plan_output(output.path if output else None, mixture.template, unshared)
    report.say(*lines, *report.plan_lines(mixture, plan, unshared, whole), *cautions)
    if output and not options.dry_run:
        write(output, mixture, plan, options.quiet)
        report.say(*report.treatment_lines(mixture), f"Wrote {output.path}")


def _run(options: argparse.Namespace) -> None:
    output = Output(local(options.output), options.force) if options.output else None
    method, evaluation = methods._resolve(options.method or "search"), _evaluation(options)
    request, roles = _request(options, evaluation is not None), Roles(options.copy, options.blend)
    inputs = open_inputs(request, roles, None if options.dry_run else output, options.method)
    if isinstance(inputs, Export):
        if output is None or options.dry_run:
            report.say(*inputs.preview(output.path if output else None, method if evaluation else None))
        else:
            result = inputs.write(output, evaluation, method, report.say, options.quiet, options.seed)
            report.say(*str(result).splitlines())
    elif isinstance(inputs, Members):
        assert evaluation is not None
        if output is None or options.dry_run:
            report.say(*inputs.preview())
        else:
            report.say(*str(make_soup(inputs, output, evaluation, report.say, options.quiet)).splitlines())
    elif evaluation is None:
        _weigh_and_write(options, inputs, output)
    elif output is None or options.dry_run:
        report.say(*search.preview(inputs, output.path if output else None, method))
    else:
        result = search.search(inputs, output, evaluation, method, report.say, options.quiet, options.seed)
        report.say(*str(result).splitlines())


def _interrupt(number: int, frame: object) -> NoReturn:
    raise KeyboardInterrupt(number)


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """So that a scheduler's time limit or a closed terminal leaves as little behind as Ctrl-C does."""
    with ExitStack() as stack:
        for number in signal.Signals if threading.current_thread() is threading.main_thread() else ():
            if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) == signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.signal(number, _interrupt))
        yield


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    if not options.checkpoints and not options.scores:
        parser.error("name some checkpoints, or a table of them with --scores")
    if not options.output and not options.dry_run:
        parser.error("give --output, or --dry-run")
    is_search = options.evaluate is not None or options.evaluate_command is not None
    if options.method and not is_search:
        parser.error("--method chooses by your evaluation, so it needs --evaluate or --evaluate-command")
    if is_search and (options.best or options.select or options.baseline is not None):
        parser.error(
            "a search finds the weights itself, so it does not go with --best, --baseline or --select"
        )
    try:
        with _signals_as_interrupts():
            _run(options)
    except KeyboardInterrupt as interrupt:
        print("awa-average: interrupted.", file=sys.stderr)
        return 128 + next((number for number in interrupt.args if isinstance(number, int)), signal.SIGINT)
    except (ValueError, OSError) as error:
        last_lines = error.last_lines if isinstance(error, EvaluationError) else []
        lines = [f"awa-average: {' '.join(str(error).split())}", *(f"  | {line}" for line in last_lines)]
        print(*map(printable, lines), sep="\n", file=sys.stderr)
        return 1
    return 0
