"""From the command line to the checkpoints that take part, oldest first, and their scores."""

from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.finding.folders import expand, is_average
from awa_torch._checkpoints.finding.ordering import Order, find_copies, in_order
from awa_torch._checkpoints.scores.matching import listed_paths
from awa_torch._checkpoints.scores.tables import Table, read_table
from awa_torch._checkpoints.scores.values import Scores, find_table, read_scores, run_folder


@dataclass
class Selection:
    checkpoints: list[Checkpoint]
    inputs: list[Path]  # all that was read, and so must not be overwritten
    scores: Scores | None = None
    notes: list[str] = field(default_factory=list)


def _paths(options: Namespace, table: Table | None) -> dict[Path, bool]:
    """Each checkpoint, and whether it was named rather than found in a run's folder."""
    arguments = options.checkpoints
    if table and not arguments:
        if table.indexes("checkpoint"):
            return dict.fromkeys(listed_paths(table), True)
        arguments = [run_folder(table)]
    alone = len(arguments) == 1
    return {path: path == argument for argument in arguments for path in expand(argument, alone)}


def _open(named: dict[Path, bool], key: str | None) -> tuple[list[Checkpoint], list[str]]:
    """The checkpoints without the averages that lay among them in a folder, and notes about those."""
    averages = [path for path in named if is_average(path)]
    opened = [Checkpoint(path, key) for path in named if named[path] or path not in averages]
    averages += [c.path for c in opened if c.path not in averages and any(f.holds_result for f in c.files)]
    if len(averages) == len(named):
        return [Checkpoint(path, key) for path in named], []
    notes = [
        f"{'Caution:' if named[path] else 'Skipped:'} {path} is a result of awa-torch, not of training alone."
        for path in averages
    ]
    return [c for c in opened if named[c.path] or c.path not in averages], notes


def _order_matters(options: Namespace) -> bool:
    return bool(
        options.last or (options.scorer and not options.best) or options.baseline not in (None, "uniform")
    )


def _check_count(flag: str, count: int, checkpoints: list[Checkpoint]) -> None:
    if count > len(checkpoints):
        raise ValueError(f"{flag} {count}: there are only {len(checkpoints)} checkpoints to choose from.")


def keep_best(checkpoints: list[Checkpoint], merits: list[float], count: int) -> list[Checkpoint]:
    """The best, still oldest first. Among equals the newer is better."""
    _check_count("--best", count, checkpoints)
    ranked = sorted(range(len(checkpoints)), key=merits.__getitem__)
    return [checkpoints[index] for index in sorted(ranked[-count:])]


def _apply_scores(selection: Selection, scores: Scores, options: Namespace) -> None:
    selection.scores = scores
    selection.checkpoints = list(scores.values)
    selection.notes += [f"Left out {lack}." for lack in scores.unscored]
    if scores.mode is None:
        question = (
            f"{scores.table.path}: is a lower or a higher {scores.column!r} better? Pass --mode min or max"
        )
        if not options.dry_run:
            raise ValueError(f"{question}.")
        selection.notes.append(f"Caution: {question} before writing. This dry run takes higher to be better.")
    if options.best:
        merits = [-value if scores.mode == "min" else value for value in scores.values.values()]
        selection.notes.append(f"Kept the best {options.best} of {len(merits)}.")
        selection.checkpoints = keep_best(selection.checkpoints, merits, options.best)


def select_checkpoints(options: Namespace) -> Selection:
    table = read_table(options.scores) if options.scores else None
    named = _paths(options, table)
    opened, notes = _open(named, options.key)
    # Whoever gives a weight for every path has counted the copies.
    given = str(options.baseline).count(",") + 1
    has_own_weights = given == len(opened) and not (options.last or options.best)
    copies = {} if has_own_weights else find_copies(opened)
    distinct = [checkpoint for checkpoint in opened if checkpoint not in copies]
    order = Order(distinct, "as typed") if options.as_typed else in_order(distinct, all(named.values()))
    if order.doubt and _order_matters(options):
        raise ValueError(f"{order.doubt} Name the checkpoints oldest first, and pass --as-typed.")

    selection = Selection(order.checkpoints, [checkpoint.path for checkpoint in opened], notes=notes)
    selection.notes += [f"Counted once: {c.path} is the same as {first.path}." for c, first in copies.items()]
    selection.notes.append(f"Ordered oldest first, {order.reason}.")
    selection.notes += [f"Caution: {order.doubt}"] if order.doubt else []
    if options.last:
        _check_count("--last", options.last, distinct)
        selection.checkpoints = selection.checkpoints[-options.last :]
        selection.notes.append(f"Kept the last {options.last} of {len(distinct)}.")
    if table is None and not options.scorer and (options.best or options.monitor or options.mode):
        table = read_table(find_table(order.checkpoints))
    if table:
        selection.inputs.append(table.path)
        paths = {
            c: [c.path, *(copy.path for copy in copies if copies[copy] is c)] for c in selection.checkpoints
        }
        optional = [checkpoint for checkpoint in paths if not named[checkpoint.path]]
        if scores := read_scores(table, paths, options.monitor, options.mode, optional):
            _apply_scores(selection, scores, options)
        elif options.best:
            raise ValueError(f"{table.path}: has no scores, which --best needs.")
    return selection
