"""The score of each checkpoint, from a table."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.libraries import LIBRARIES
from awa_torch._checkpoints.libraries.base import run_of
from awa_torch._checkpoints.scores import matching
from awa_torch._checkpoints.scores.columns import (
    choose_column,
    is_validation,
    leaning,
    may_be_percentage,
    measures_among,
    mode_of,
    plain,
)
from awa_torch._checkpoints.scores.numerals import decimal_marks, to_number
from awa_torch._checkpoints.scores.tables import Row, ScoreSheet, read_table
from awa_torch._directions import Mode


@dataclass
class Scores:
    """`mode` is None if the user did not say, and it is not evident, whether lower or higher is better."""

    source: str  # the table or, for scores that checkpoints record, their folder
    column: str
    measure: str  # the column's name, or for TensorBoard's 'Value' that of its tag
    mode: Mode | None
    origin: str  # such as "the column 'val_loss' of metrics.csv, matched by 'step'"
    values: dict[Checkpoint, float] = field(default_factory=dict)
    unscored: dict[Path, str] = field(default_factory=dict)

    def in_unit_range(self, checkpoints: Sequence[Checkpoint]) -> tuple[list[float], str]:
        """Scores in [0, 1], higher being better, and the formula that gave them."""
        values = [self.values[checkpoint] for checkpoint in checkpoints]
        low, high = min(values), max(values)
        is_loss = self.mode == "min"
        if low >= 0 and high <= 1:
            return ([1 - value for value in values], "1 - value") if is_loss else (values, "value")
        if low > 0 and is_loss:
            return [low / value for value in values], "lowest / value"
        if low >= 0 and not is_loss:
            if high <= 100 and may_be_percentage(self.measure):
                return [value / 100 for value in values], "value / 100"
            return [value / high for value in values], "value / highest"
        worst = high if is_loss else low
        spread = high / 2 - low / 2  # halved so that it cannot overflow
        scaled = [abs(value / 2 - worst / 2) / spread if spread else 1.0 for value in values]
        return scaled, "0 (worst) to 1 (best)"


def _naming_table(newest: Checkpoint) -> ScoreSheet | None:
    """A table in the run's folder whose rows name its checkpoints."""
    for path in sorted(run_of(newest.path).glob("*.csv")):
        with suppress(ValueError):
            table = read_table(path)
            if table.indexes("checkpoint") and matching.by_name(table, {newest: [newest.path]}).rows[newest]:
                return table
    return None


def find_table(newest: Checkpoint) -> ScoreSheet | None:
    """The log that lies with this checkpoint."""
    named = [newest.path.parent / newest.record.log] if newest.record.log else []
    usual = [log for library in LIBRARIES for log in library.logs(newest.path)]
    if log := next(filter(Path.is_file, [*named, *usual]), None):
        return read_table(log)
    # A later test or validation adds a smaller event file to that of the fit.
    events = max(run_of(newest.path).glob("*.tfevents.*"), key=lambda path: path.stat().st_size, default=None)
    return _naming_table(newest) or (read_table(events) if events else None)


def run_folder(table: ScoreSheet) -> Path:
    """Where the checkpoints of a log are, if none was named."""
    folder = table.path.parent
    is_inside_one = folder.absolute().name.startswith("checkpoint-")
    return (folder.parent if folder.name else Path("..")) if is_inside_one else folder


def _lists_names_only(table: ScoreSheet) -> bool:
    others = [column for column in table.columns if column not in table.indexes("checkpoint")]
    named = [column for column in others if plain(column) in ("score", "scores", "loss", "losses")]
    is_empty = len(named) == 1 and not any(named[0] in row.cells for row in table.rows)
    return not others or (is_empty and not any(map(leaning, set(others) - set(named))))


def _decimal_mark(table: ScoreSheet, column: str) -> str | None:
    """That of the column or, if it shows none, of the table. Semicolons often go with decimal commas."""
    marks = decimal_marks(row.cells[column] for row in table.rows if column in row.cells)
    if not marks and table.delimiter == ";":
        marks = decimal_marks(cell for row in table.rows for cell in row.cells.values())
    elif not marks:
        return "."
    return marks.pop() if len(marks) == 1 else None


def _value(table: ScoreSheet, column: str, row: Row, mark: str | None) -> float:
    cell = row.cells.get(column, "")
    try:
        return to_number(cell if "%" in cell or "%" not in column else f"{cell}%", mark)
    except ValueError as error:
        raise ValueError(f"{table.at(row)}: the {column} {cell!r} {error}.") from None


def _check_one_scale(table: ScoreSheet, scores: Scores, rows: Mapping[Checkpoint, Row]) -> None:
    """Fractions and one percentage, as when a person forgets its sign."""
    large = [checkpoint for checkpoint, value in scores.values.items() if value > 1]
    fractions = sum(0 < value <= 1 for value in scores.values.values())
    has_signs = any("%" in row.cells[scores.column] for row in rows.values())
    is_jump = fractions >= len(large) and all(scores.values[checkpoint] >= 10 for checkpoint in large)
    is_share = may_be_percentage(scores.measure) and scores.mode == "max"
    if not (large and fractions and is_share and (has_signs or is_jump)):
        return
    row = rows[large[0]]
    if "%" not in row.cells[scores.column]:
        raise ValueError(
            f"{table.at(row)}: the {scores.column} {row.cells[scores.column]!r} is outside [0, 1], "
            "where others lie. Write all on one scale, or add % to each percentage."
        )


def _logged(table: ScoreSheet, column: str) -> list[float]:
    """The numbers in a column of a Trainer's log, but for an evaluation before training."""
    values = []
    for row in table.rows:
        if column in row.cells and row.cells.get("step") != "0":
            with suppress(ValueError):
                values.append(to_number(row.cells[column], "."))
    return values


def _trainers_choice(table: ScoreSheet) -> dict[str, Mode | None]:
    """The columns that can be the Trainer's metric_for_best_model, each with the way that was better.

    Its state does not name the metric, but has its best value: the lowest or highest of one column.
    """
    try:
        best = to_number(table.best or "", ".")
    except ValueError:
        return {}
    found: dict[str, Mode | None] = {}
    seen = []
    for column in filter(is_validation, measures_among(table.columns)):
        values = _logged(table, column)
        # Columns that agree throughout, as accuracy and micro F1 do, are one.
        if values and best in (min(values), max(values)) and values not in seen:
            seen.append(values)
            found[column] = None if min(values) == max(values) else "min" if best == min(values) else "max"
    # A column that never moved has that value by chance, if another has it too.
    return {column: mode for column, mode in found.items() if mode} or found


def _direction(measure: str, trainers: Mode | None) -> Mode | None:
    """A Trainer that was not told takes even an error rate to be better when higher, so the two must agree."""
    if trainers is None:
        return mode_of(measure)
    return trainers if leaning(measure) in (None, trainers) else None


def _measure(table: ScoreSheet, monitor: str | None, is_log: bool) -> tuple[str, str]:
    """The column to use, and the name of what it measures."""
    values = [column for column in table.columns if plain(column) == "value"]
    is_elsewhere = monitor is not None and any(
        plain(monitor) == plain(c) for c in table.columns if c not in values
    )
    if is_log and len(values) == 1 and not is_elsewhere and not any(map(leaning, table.columns)):
        # TensorBoard exports one tag at a time, and may name the file after it.
        _, marked, tag = table.path.stem.rpartition("tag-")
        tag = tag if marked or is_validation(tag) else ""
        if monitor is None or plain(monitor) == "value":
            return values[0], tag or values[0]
        if marked and plain(monitor) not in plain(tag):
            raise ValueError(f"{table.path}: by its name this is an export of {tag!r}, not of {monitor!r}.")
        return values[0], monitor
    column = choose_column(table.columns, monitor, is_log, table.title)
    return column, column


def read_scores(
    table: ScoreSheet,
    paths: Mapping[Checkpoint, Sequence[Path]],
    monitor: str | None,
    mode: Mode | None,
    optional: Collection[Checkpoint],
) -> Scores | None:
    """None for a table that only lists checkpoints. A log may lack those that are `optional`."""
    is_log = not table.indexes("checkpoint")
    named = None if is_log else matching.by_name(table, paths)
    if named and (unlisted := [checkpoint for checkpoint, rows in named.rows.items() if not rows]):
        raise ValueError(f"{unlisted[0].path}: has no row in {table.title}.")
    if named and monitor is None and _lists_names_only(table):
        return None
    trainers = _trainers_choice(table)
    if monitor is None and len(trainers) > 1:
        raise ValueError(
            f"{table.path}: its best_metric may be {' or '.join(map(repr, trainers))}. Choose with --monitor."
        )
    column, measure = _measure(table, monitor or next(iter(trainers), None), is_log)
    matches = named or matching.by_count(table, column, list(paths))
    tag = "" if measure == column else f" ({measure})"
    origin = f"the column {column!r}{tag} of {table.path}, matched {matches.how}"
    scores = Scores(table.title, column, measure, mode or _direction(measure, trainers.get(column)), origin)
    mark = _decimal_mark(table, column)
    found = {checkpoint: rows for checkpoint, rows in matches.rows.items() if rows}
    for checkpoint in paths:
        if checkpoint not in found:
            where = f"at {sought}" if (sought := matches.sought[checkpoint]) else "for it"
            lack = f"{table.path} has no {column!r} {where}"
            if checkpoint not in optional or len(found) < 2:
                raise ValueError(f"{checkpoint.path}: {lack}. Name only checkpoints that were scored.")
            scores.unscored[checkpoint.path] = lack
            continue
        first, *others = found[checkpoint]
        scores.values[checkpoint] = _value(table, column, first, mark)
        for other in others:
            if _value(table, column, other, mark) != scores.values[checkpoint]:
                raise ValueError(
                    f"{table.at(other)}: {checkpoint.path} is listed twice, with another {column} than in "
                    f"{first.where}. Delete one of the two."
                )
    _check_one_scale(table, scores, {checkpoint: rows[0] for checkpoint, rows in found.items()})
    return scores
