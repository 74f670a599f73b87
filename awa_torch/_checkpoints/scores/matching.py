"""Find the row of a table that belongs to each checkpoint: by its name, its step or its epoch."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.names import count_in_name
from awa_torch._checkpoints.scores.columns import index_kind, plain
from awa_torch._checkpoints.scores.numerals import to_count
from awa_torch._checkpoints.scores.tables import Row, ScoreSheet

MOST_CHECKPOINTS = 10_000


class Matches(NamedTuple):
    rows: dict[Checkpoint, list[Row]]  # empty for a checkpoint that has none
    how: str
    sought: dict[Checkpoint, str]  # such as 'step 100'


def _spellings(cell: str) -> list[str]:
    forward = cell.replace("\\", "/")
    return [cell, forward, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD"))]


def _named_rows(table: ScoreSheet) -> list[tuple[Row, str, Path | None]]:
    """Each row with the name in it and the checkpoint of that name, if it exists."""
    column, *others = table.indexes("checkpoint")
    if others:
        raise ValueError(f"{table.path}: keep one 'checkpoint' column, not several.")
    # A log has rows between its checkpoints.
    rows = [row for row in table.rows if column in row.cells or index_kind(column) == "checkpoint"]
    if len(rows) > MOST_CHECKPOINTS:
        raise ValueError(
            f"{table.path}: {len(rows):,} rows of checkpoints; there must be 1 to {MOST_CHECKPOINTS:,}."
        )
    named = []
    for row in rows:
        cell = row.cells.get(column, "")
        paths = (table.path.parent / spelling for spelling in _spellings(cell) if cell)
        named.append((row, cell, next(filter(os.path.exists, paths), None)))
    return named


def listed_paths(table: ScoreSheet) -> list[Path]:
    paths = []
    for row, cell, path in _named_rows(table):
        if path is None:
            raise ValueError(
                f"{table.at(row)}: there is no checkpoint {cell!r}. Paths are relative to the table's folder; "
                "if it was deleted, name the checkpoints that remain."
            )
        paths.append(path)
    return paths


def by_name(table: ScoreSheet, paths: Mapping[Checkpoint, Sequence[Path]]) -> Matches:
    """`paths` has each checkpoint's own and those of its copies. A row may give just the end of a path."""
    exact, endings = defaultdict(list), defaultdict(list)
    for row, cell, path in _named_rows(table):
        if path is not None:
            exact[path.resolve()].append(row)
        elif cell:
            endings[PurePosixPath(_spellings(cell)[1]).parts].append(row)
    rows = {}
    owners: dict[tuple[str, ...], Checkpoint] = {}
    for checkpoint, own in paths.items():
        rows[checkpoint] = next((exact[path.resolve()] for path in own if path.resolve() in exact), [])
        parts = Path(os.path.abspath(checkpoint.path)).parts
        ending = next((parts[start:] for start in range(len(parts)) if parts[start:] in endings), None)
        if ending and not rows[checkpoint]:
            rows[checkpoint] = endings[ending]
            if owners.setdefault(ending, checkpoint) is not checkpoint:
                raise ValueError(
                    f"{table.at(endings[ending][0])}: may be {owners[ending].path} or {checkpoint.path}. "
                    "Give paths relative to the table's folder."
                )
    return Matches(rows, "by name", dict.fromkeys(paths, ""))


def _logged_count(checkpoint: Checkpoint, kind: str) -> int | None:
    """The 'step' or 'epoch' under which a log should have the checkpoint."""
    for counter in ("logged_step", "global_step", "step") if kind == "step" else ("logged_epoch", "epoch"):
        if counter in checkpoint.counters:
            return checkpoint.counters[counter]
    return count_in_name(checkpoint.path, kind)


def _rows_by_count(table: ScoreSheet, index: str, column: str) -> dict[float, list[Row]]:
    rows = defaultdict(list)
    for row in table.rows:
        if column in row.cells and index in row.cells:
            if (count := to_count(row.cells[index])) is None:
                raise ValueError(f"{table.at(row)}: the {index} {row.cells[index]!r} is not a number.")
            rows[count].append(row)
    return rows


def _shift(table: ScoreSheet, kind: str, logged: Collection[float], counts: Mapping[Checkpoint, int]) -> int:
    """Some loggers count from 0 and some from 1. The unexpected kind is assumed only if the other fits nowhere."""
    is_known = all(f"logged_{kind}" in checkpoint.counters for checkpoint in counts)
    fitting = {shift: sum(count + shift in logged for count in counts.values()) for shift in (0, -1, 1)}
    if not fitting[0]:
        other = 1 if is_known else -1
        return other if kind == "step" and fitting[other] else 0
    if not is_known and max(fitting.values()) > fitting[0]:
        raise ValueError(
            f"{table.title}: its {kind}s fit the checkpoints' better if one counts from 0 and the other from 1, so a "
            "row may be of the next checkpoint. Give the table a 'checkpoint' column, or leave out the unscored."
        )
    return 0


def _indexes_of(table: ScoreSheet, column: str) -> dict[str, list[str]]:
    """The columns of steps and of epochs. Those that only other rows fill, as training's may, are left out."""
    every = {kind: names for kind in ("step", "epoch") if (names := table.indexes(kind))}
    filled = {name for row in table.rows if column in row.cells for name in row.cells}
    usable = {kind: [name for name in names if name in filled] for kind, names in every.items()}
    return {kind: names for kind, names in usable.items() if names} or every


def by_count(table: ScoreSheet, column: str, checkpoints: Sequence[Checkpoint]) -> Matches:
    indexes = _indexes_of(table, column)
    for kind in indexes:
        if counts := {c: count for c in checkpoints if (count := _logged_count(c, kind)) is not None}:
            break
    else:
        kind = next(iter(indexes), "epoch")
        raise ValueError(
            f"{checkpoints[0].path}: neither records its {kind} nor labels one in its name, as {kind}-100 does, so "
            f"it has no row in {table.path}. Give the table a 'checkpoint' column."
        )
    owners: dict[int, Checkpoint] = {}
    for checkpoint, count in counts.items():
        if owners.setdefault(count, checkpoint) is not checkpoint:
            raise ValueError(
                f"{checkpoint.path}: is at the same {kind} as {owners[count].path}, so {table.path} cannot tell "
                "them apart. Leave one out, or give the table a 'checkpoint' column."
            )
    # W&B's own step counts calls to log, so the trainer's is preferred.
    index = max(indexes[kind], key=lambda name: "global" in plain(name))
    if table.columns.count(index) > 1:
        raise ValueError(f"{table.path}: keep one {index!r} column, not several.")
    rows = _rows_by_count(table, index, column)
    shift = _shift(table, kind, rows, counts)
    is_from_zero = kind == "step" and shift < all("logged_step" in c.counters for c in counts)
    how = f"by {index!r}" + (", which counts from 0" if is_from_zero else "")
    if " - " in column and plain(index) == "step":
        how += " (in W&B the number of calls to log, unless you passed it the step)"
    matched = {c: rows.get(counts[c] + shift, []) if c in counts else [] for c in checkpoints}
    return Matches(
        matched, how, {c: f"{kind} {counts[c] + shift}" if c in counts else "" for c in checkpoints}
    )
