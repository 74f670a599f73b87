"""From what the user asked for to the checkpoints that take part, oldest first, and their scores."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.names import BEST
from awa_torch._checkpoints.finding.folders import Found, averages_among, expand
from awa_torch._checkpoints.finding.ordering import Order, find_copies, in_order
from awa_torch._checkpoints.finding.positions import Span, positions_of
from awa_torch._checkpoints.finding.runs import are_several_runs, check_not_trials, find_two_runs
from awa_torch._checkpoints.finding.series import check_one_series
from awa_torch._checkpoints.scores.matching import listed_paths
from awa_torch._checkpoints.scores.recorded import monitored_by, recorded_scores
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
        for_checkpoints_only: Some option has no meaning for one of our own runs.
    """

    paths: Sequence[Path]
    key: str | None = None
    steps: Span | None = None
    last: int | float | None = None  # a float is a share
    like: Path | None = None
    best: int | None = None
    scores: Path | None = None
    monitor: str | None = None
    mode: Mode | None = None
    as_typed: bool = False
    soup: bool = False
    dry_run: bool = False
    needs_order: bool = False
    needs_scores: bool = False
    searches: bool = False
    given_weights: int | None = None
    for_checkpoints_only: bool = False


@dataclass
class Selection:
    """
    Attributes:
        inputs: All that was read, and so must not be overwritten.
        left_out: All else that was named or found, with the reason.
        rivals: Each of the run's best files, and what it is a copy of.
    """

    checkpoints: list[Checkpoint] = field(default_factory=list)
    inputs: list[Path] = field(default_factory=list)
    scores: Scores | None = None
    notes: list[str] = field(default_factory=list)
    left_out: dict[Path, str] = field(default_factory=dict)
    rivals: dict[Checkpoint, Checkpoint] = field(default_factory=dict)
    is_several_runs: bool = False

    def keep(self, kept: Iterable[Checkpoint], why_not_others: str) -> None:
        before, self.checkpoints = self.checkpoints, list(kept)
        staying = set(self.checkpoints)
        self.left_out |= {c.path: why_not_others for c in before if c not in staying}


def _find(request: Request, table: ScoreSheet | None) -> tuple[Found, set[Path]]:
    """Also those that were named, rather than found in a run's folder."""
    arguments = request.paths
    if table and not arguments:
        if table.indexes("checkpoint"):
            return Found(paths := listed_paths(table)), set(paths)
        arguments = [run_folder(table)]
    every = Found([])
    for argument in arguments:
        found = expand(argument, alone=len(arguments) == 1)
        every.checkpoints += found.checkpoints
        every.uncounted |= found.uncounted
        every.left_out |= found.left_out
    return every, set(arguments)


def _open(found: Found, named: set[Path], key: str | None) -> Selection:
    """Without the averages that lay among the checkpoints in a folder."""
    paths = list(dict.fromkeys(found.checkpoints))
    left_out = {path: reason for path, reason in found.left_out.items() if path not in named}
    averages, opened = averages_among(paths), []
    for path in paths:
        try:
            opened += [Checkpoint(path, key)] if path in named or path not in averages else []
        except ValueError as error:
            if path not in found.uncounted:
                raise
            left_out[path] = str(error).removeprefix(f"{path}: ").rstrip(".")
    averages |= {c.path: c.record.made_by for c in opened if c.record.made_by and c.path not in averages}
    if len(averages) == len(paths):
        return Selection([Checkpoint(path, key) for path in paths], paths, left_out=left_out)
    notes: list[str] = [
        Caution(f"{p} is {kind}, not of training alone.") for p, kind in averages.items() if p in named
    ]
    left_out |= {path: kind for path, kind in averages.items() if path not in named}
    selection = Selection([c for c in opened if c.path not in left_out], notes=notes, left_out=left_out)
    selection.inputs = [checkpoint.path for checkpoint in selection.checkpoints]
    for unsure in [c for c in selection.checkpoints if c.path in found.uncounted and c.path not in named]:
        others = [c for c in selection.checkpoints if c is not unsure]
        if not unsure.counters or any(c.counters == unsure.counters for c in others):
            selection.keep(others, "it records no place of its own in the run")
    return selection


def _check_count(flag: str, count: int, checkpoints: list[Checkpoint]) -> None:
    if count > len(checkpoints):
        raise ValueError(f"{flag} {count}: there are only {len(checkpoints)} checkpoints to choose from.")


def _keep_best(checkpoints: list[Checkpoint], merits: list[float], count: int) -> list[Checkpoint]:
    """The best, still oldest first. Among equals the newer is better."""
    _check_count("--best", count, checkpoints)
    ranked = sorted(range(len(checkpoints)), key=merits.__getitem__)
    return [checkpoints[index] for index in sorted(ranked[-count:])]


def _keep_within(span: Span, selection: Selection) -> None:
    checkpoints = selection.checkpoints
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
    selection.keep(counts, "its step is not known")
    selection.keep(kept, "outside --steps")
    selection.notes.append(f"Kept {len(kept)} of {len(checkpoints)}, {extent(kept)}.")


def _put_in_order(selection: Selection, named: set[Path], request: Request) -> None:
    checkpoints = selection.checkpoints
    typed = all(checkpoint.path in named for checkpoint in checkpoints)
    order = Order(checkpoints, "as typed") if request.as_typed else in_order(checkpoints, typed)
    best = {c for c in checkpoints if BEST.search(c.path.name) and (request.searches or c.path not in named)}
    # A shell's * puts model_best.pt wherever the alphabet has it, so a search does not trust the typed order.
    is_unplaced = request.searches and not request.as_typed and best - positions_of(checkpoints).counts.keys()
    if is_unplaced or (order.doubt and (request.last or request.searches)):
        series = [checkpoint for checkpoint in checkpoints if checkpoint not in best]
        if best and series and not (of_series := in_order(series, typed)).doubt:
            order = of_series
    if order.doubt and (request.needs_order or request.searches or request.last):
        raise ValueError(f"{order.doubt} Name the checkpoints oldest first, and pass --as-typed.")
    fate = ", so it only competes" if request.searches else ""
    selection.keep(order.checkpoints, f"its place in the run is not known{fate}")
    selection.notes.append(f"Ordered oldest first, {order.reason}.")
    selection.notes += [Caution(order.doubt)] if order.doubt and not request.soup else []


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
    selection.left_out |= scores.unscored
    if scores.mode is None:
        question = f"{scores.source}: is a lower or a higher {scores.column!r} better? Pass --mode min or max"
        if not request.dry_run:
            raise ValueError(f"{question}.")
        selection.notes.append(Caution(f"{question} before writing. This dry run takes higher to be better."))
    if request.best:
        merits = [-value if scores.mode == "min" else value for value in scores.values.values()]
        selection.keep(
            _keep_best(selection.checkpoints, merits, request.best), f"not among the best {request.best}"
        )


def _score(
    selection: Selection,
    request: Request,
    table: ScoreSheet | None,
    copies: dict[Checkpoint, list[Checkpoint]],
    optional: set[Checkpoint],
) -> None:
    monitor, mode = request.monitor, request.mode
    monitored = monitored_by([copy for same in copies.values() for copy in same])
    is_log = table is None or not table.indexes("checkpoint")
    if monitor is None and is_log and len(monitored) > 1:
        raise ValueError(f"The run monitored {' and '.join(map(repr, monitored))}. Choose with --monitor.")
    if monitor is None and is_log and monitored:
        (name,) = monitored
        if table and name in table.columns:
            monitor = name
        elif not request.scores:
            monitor, table = name, None
    mode = mode or monitored.get(monitor or "")
    if table is None:
        _apply_scores(selection, recorded_scores(copies, monitor, mode, optional), request)
        return
    selection.inputs.append(table.path)
    paths = {checkpoint: [copy.path for copy in same] for checkpoint, same in copies.items()}
    if scores := read_scores(table, paths, monitor, mode, optional):
        _apply_scores(selection, scores, request)
    elif request.best:
        raise ValueError(f"{table.path}: has no scores, which --best needs.")


def select_checkpoints(request: Request) -> Selection:
    table = read_table(request.scores) if request.scores else None
    found, named = _find(request, table)
    selection = _open(found, named, request.key)
    opened = selection.checkpoints
    # Whoever gives a weight for every path has counted the copies.
    has_own_weights = request.given_weights == len(opened) and not (
        request.last or request.best or request.steps
    )
    copies = {} if has_own_weights else find_copies(opened)
    selection.checkpoints = [checkpoint for checkpoint in opened if checkpoint not in copies]
    selection.left_out |= {copy.path: f"the same as {first.path}" for copy, first in copies.items()}
    if request.steps:
        _keep_within(request.steps, selection)
    distinct = selection.checkpoints
    were_named = all(checkpoint.path in named for checkpoint in distinct)
    if not (were_named and (request.as_typed or request.soup or has_own_weights or table)):
        check_one_series(distinct, were_named)
    if not request.as_typed:
        selection.is_several_runs = request.soup or are_several_runs(distinct, [c.path for c in distinct])
        if request.searches:
            check_not_trials(distinct)

    _put_in_order(selection, named, request)
    ordered = selection.checkpoints
    if request.last:
        count = request.last if isinstance(request.last, int) else max(round(request.last * len(ordered)), 1)
        _check_count("--last", count, ordered)
        selection.keep(ordered[-count:], f"before the last {count}")
    kept = selection.checkpoints
    if not request.soup:
        selection.notes += _check_one_run(ordered, kept, all(checkpoint.path in named for checkpoint in kept))

    if request.searches:
        placed = set(ordered)
        unplaced = [checkpoint for checkpoint in distinct if checkpoint not in placed]
        originals = {best: copies.get(best, best) for best in (*_best_files(opened, ordered[-1]), *unplaced)}
        once = {original: best for best, original in originals.items() if original in distinct}
        selection.rivals = {best: original for original, best in once.items()}
    if table is None and request.needs_scores and not selection.is_several_runs:
        table = find_table(ordered[-1])
    if table or request.needs_scores:
        same = {checkpoint: [checkpoint] for checkpoint in kept}
        for copy, original in copies.items():
            same.get(original, []).append(copy)
        _score(selection, request, table, same, {c for c in kept if c.path not in named})
    return selection
