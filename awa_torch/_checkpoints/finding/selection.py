"""From what the user asked for to the checkpoints that take part, oldest first, and their scores."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.finding.folders import BEST, averages_among, expand
from awa_torch._checkpoints.finding.ordering import Order, find_copies, in_order
from awa_torch._checkpoints.finding.positions import Span, positions_of
from awa_torch._checkpoints.finding.runs import find_two_runs
from awa_torch._checkpoints.scores.matching import listed_paths
from awa_torch._checkpoints.scores.recorded import recorded_scores
from awa_torch._checkpoints.scores.tables import ScoreSheet, read_table
from awa_torch._checkpoints.scores.values import Scores, find_table, read_scores, run_folder
from awa_torch._directions import Mode
from awa_torch._messages import Caution


@dataclass(frozen=True)
class Request:
    """The command's options of the same names, and what follows from its others.

    Attributes:
        needs_order: The weights will depend on which checkpoint comes when.
        needs_scores: Without a table, the run's own log is to be found.
        searches: That needs the order too, and the run's best files as rivals.
        given_weights: How many weights the user gave, one for each checkpoint.
    """

    paths: Sequence[Path]
    key: str | None = None
    steps: Span | None = None
    last: int | None = None
    best: int | None = None
    scores: Path | None = None
    monitor: str | None = None
    mode: Mode | None = None
    as_typed: bool = False
    dry_run: bool = False
    needs_order: bool = False
    needs_scores: bool = False
    searches: bool = False
    given_weights: int | None = None


@dataclass
class Selection:
    checkpoints: list[Checkpoint]
    inputs: list[Path]  # all that was read, and so must not be overwritten
    scores: Scores | None = None
    notes: list[str] = field(default_factory=list)
    rivals: dict[Checkpoint, Checkpoint] = field(
        default_factory=dict
    )  # each best file, and what it is a copy of


def _paths(request: Request, table: ScoreSheet | None) -> dict[Path, bool]:
    """Each checkpoint, and whether it was named rather than found in a run's folder."""
    arguments = request.paths
    if table and not arguments:
        if table.indexes("checkpoint"):
            return dict.fromkeys(listed_paths(table), True)
        arguments = [run_folder(table)]
    alone = len(arguments) == 1
    return {path: path == argument for argument in arguments for path in expand(argument, alone)}


def _open(named: dict[Path, bool], key: str | None) -> tuple[list[Checkpoint], list[str]]:
    """The checkpoints without the averages that lay among them in a folder, and notes about those."""
    averages = averages_among(named)
    opened = [Checkpoint(path, key) for path in named if named[path] or path not in averages]
    averages |= {c.path: c.record.made_by for c in opened if c.record.made_by and c.path not in averages}
    if len(averages) == len(named):
        return [Checkpoint(path, key) for path in named], []
    notes = [
        (Caution if named[path] else "Skipped: {}".format)(f"{path} is {kind}, not of training alone.")
        for path, kind in averages.items()
    ]
    return [c for c in opened if named[c.path] or c.path not in averages], notes


def _check_count(flag: str, count: int, checkpoints: list[Checkpoint]) -> None:
    if count > len(checkpoints):
        raise ValueError(f"{flag} {count}: there are only {len(checkpoints)} checkpoints to choose from.")


def _keep_best(checkpoints: list[Checkpoint], merits: list[float], count: int) -> list[Checkpoint]:
    """The best, still oldest first. Among equals the newer is better."""
    _check_count("--best", count, checkpoints)
    ranked = sorted(range(len(checkpoints)), key=merits.__getitem__)
    return [checkpoints[index] for index in sorted(ranked[-count:])]


def _within(span: Span, checkpoints: list[Checkpoint], notes: list[str]) -> list[Checkpoint]:
    unit, counts = positions_of(checkpoints)
    if not counts:
        raise ValueError(f"--steps: {checkpoints[0].path} neither records its step nor has one in its name.")

    def extent(some: list[Checkpoint]) -> str:
        first, last = min(counts[c] for c in some), max(counts[c] for c in some)
        if unit == "step":
            return f"at steps {first:,} to {last:,}"
        return f"{'at epochs' if unit == 'epoch' else 'numbered'} {first:,} to {last:,} (they record no step)"

    kept = [checkpoint for checkpoint, count in counts.items() if span.holds(count)]
    if not kept:
        raise ValueError(f"--steps: no checkpoint is in that range. They are {extent(list(counts))}.")
    notes += [f"Left out {c.path}: its step is not known." for c in checkpoints if c not in counts]
    notes.append(f"Kept {len(kept)} of {len(checkpoints)}, {extent(kept)}.")
    return kept


def _ordered(
    checkpoints: list[Checkpoint], named: dict[Path, bool], request: Request, notes: list[str]
) -> list[Checkpoint]:
    typed = all(named.values())
    order = Order(checkpoints, "as typed") if request.as_typed else in_order(checkpoints, typed)
    best = [c for c in checkpoints if BEST.search(c.path.name) and (request.searches or not named[c.path])]
    # A shell's * puts model_best.pt wherever the alphabet has it, so a search does not trust the typed order.
    is_unplaced = (
        request.searches and not request.as_typed and {*best} - positions_of(checkpoints).counts.keys()
    )
    if is_unplaced or (order.doubt and (request.last or request.searches)):
        series = [checkpoint for checkpoint in checkpoints if checkpoint not in best]
        if best and series and not (of_series := in_order(series, typed)).doubt:
            order = of_series
            fate = "Not averaging" if request.searches else "Left out"
            notes += [f"{fate} {c.path}: its place in the run is not known." for c in best]
    if order.doubt and (request.needs_order or request.searches or request.last):
        raise ValueError(f"{order.doubt} Name the checkpoints oldest first, and pass --as-typed.")
    notes.append(f"Ordered oldest first, {order.reason}.")
    notes += [Caution(order.doubt)] if order.doubt else []
    return order.checkpoints


def _best_files(opened: list[Checkpoint], newest: Checkpoint) -> list[Checkpoint]:
    """By the run's record, and by their names. A run that calls them all best saved each as it improved."""
    called = [checkpoint for checkpoint in opened if BEST.search(checkpoint.path.name)]
    recorded = [checkpoint for checkpoint in opened if checkpoint.path.name in newest.record.best]
    return recorded or (called if len(called) < len(opened) else [])


def _check_one_run(every: list[Checkpoint], kept: list[Checkpoint], were_named: bool) -> list[str]:
    """Cautions. Two runs are refused if they would be mixed for no other reason than that they share a folder."""
    if not (among_all := find_two_runs(every)):
        return []
    among_kept = among_all if len(kept) == len(every) else find_two_runs(kept)
    if among_kept and among_kept.is_certain and not were_named:
        raise ValueError(f"{among_kept.sentence} Name the checkpoints of one, or choose them with --steps.")
    return [Caution((among_kept or among_all).sentence)]


def _apply_scores(selection: Selection, scores: Scores, request: Request) -> None:
    selection.scores = scores
    selection.checkpoints = list(scores.values)
    selection.notes += [f"Left out {lack}." for lack in scores.unscored]
    if scores.mode is None:
        question = f"{scores.source}: is a lower or a higher {scores.column!r} better? Pass --mode min or max"
        if not request.dry_run:
            raise ValueError(f"{question}.")
        selection.notes.append(Caution(f"{question} before writing. This dry run takes higher to be better."))
    if request.best:
        merits = [-value if scores.mode == "min" else value for value in scores.values.values()]
        selection.notes.append(f"Kept the best {request.best} of {len(merits)}.")
        selection.checkpoints = _keep_best(selection.checkpoints, merits, request.best)


def _score(
    selection: Selection,
    request: Request,
    table: ScoreSheet | None,
    copies: dict[Checkpoint, list[Checkpoint]],
    optional: list[Checkpoint],
) -> None:
    if table is None:
        _apply_scores(selection, recorded_scores(copies, request.monitor, request.mode, optional), request)
        return
    selection.inputs.append(table.path)
    paths = {checkpoint: [copy.path for copy in same] for checkpoint, same in copies.items()}
    if scores := read_scores(table, paths, request.monitor, request.mode, optional):
        _apply_scores(selection, scores, request)
    elif request.best:
        raise ValueError(f"{table.path}: has no scores, which --best needs.")


def select_checkpoints(request: Request) -> Selection:
    table = read_table(request.scores) if request.scores else None
    named = _paths(request, table)
    opened, notes = _open(named, request.key)
    # Whoever gives a weight for every path has counted the copies.
    has_own_weights = request.given_weights == len(opened) and not (
        request.last or request.best or request.steps
    )
    copies = {} if has_own_weights else find_copies(opened)
    notes += [f"Counted once: {c.path} is the same as {first.path}." for c, first in copies.items()]
    distinct = [checkpoint for checkpoint in opened if checkpoint not in copies]
    if request.steps:
        distinct = _within(request.steps, distinct, notes)

    kept = ordered = _ordered(distinct, named, request, notes)
    if request.last:
        _check_count("--last", request.last, kept)
        kept = kept[-request.last :]
        notes.append(f"Kept the last {request.last} of {len(ordered)}.")
    notes += _check_one_run(ordered, kept, all(named[checkpoint.path] for checkpoint in kept))

    selection = Selection(kept, [checkpoint.path for checkpoint in opened], notes=notes)
    if request.searches:
        unplaced = [checkpoint for checkpoint in distinct if checkpoint not in ordered]
        originals = {best: copies.get(best, best) for best in (*_best_files(opened, ordered[-1]), *unplaced)}
        once = {original: best for best, original in originals.items() if original in distinct}
        selection.rivals = {best: original for original, best in once.items()}
    if table is None and request.needs_scores and (log := find_table(ordered[-1])):
        table = read_table(log)
    if table or request.needs_scores:
        same = {c: [c, *(copy for copy in copies if copies[copy] is c)] for c in kept}
        _score(selection, request, table, same, [c for c in kept if not named[c.path]])
    return selection
