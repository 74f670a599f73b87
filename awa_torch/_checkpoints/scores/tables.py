"""Read a table of scores as loggers, spreadsheets and people save it: CSV, JSON, JSON lines or events."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from awa_torch._checkpoints.libraries import LIBRARIES
from awa_torch._checkpoints.scores.columns import index_kind, looks_like_a_measure, plain
from awa_torch._storage.files.json_files import parse_values
from awa_torch._storage.files.text_files import TooLargeError, read_text

MOST_BYTES = 32 * 1024 * 1024
MOST_ROWS = 500_000
MOST_COLUMNS = 2_000
_MOST_LINES = 4 * MOST_ROWS  # a spreadsheet may be saved with all of its million empty rows
_HEADER_WITHIN = 50
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


class Row(NamedTuple):
    where: str  # such as 'line 3'
    cells: dict[str, str]  # those that are not empty, by their column


@dataclass(frozen=True)
class ScoreSheet:
    path: Path
    title: str  # what messages call it
    columns: list[str]  # a name that heads two columns is here twice
    rows: list[Row]
    delimiter: str | None = None  # None unless it is a CSV
    best: str | None = None  # the best_metric of a Trainer's state

    def indexes(self, kind: str) -> list[str]:
        """The columns that say which 'checkpoint', 'step' or 'epoch' a row is about."""
        kinds = list(map(index_kind, self.columns))
        if kind == "checkpoint" and kind not in kinds:
            # Beside a step, one path in every row is a setting of the run.
            files = self.indexes("file")
            return (
                files
                if {*kinds} <= {"file", None}
                else [c for c in files if len({r.cells.get(c) for r in self.rows} - {None}) > 1]
            )
        return [column for column, own in zip(self.columns, kinds, strict=True) if own == kind]

    def at(self, row: Row) -> str:
        return f"{self.title}, {row.where}"


def _over_limit(title: str) -> TooLargeError:
    return TooLargeError(f"{title}: over the limit of {MOST_ROWS:,} rows and {MOST_COLUMNS:,} columns.")


def _cleaned(cell: str) -> str:
    """Without padding, invisible marks, or the ="..." that keeps a spreadsheet from altering text."""
    cell = (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _lines(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if any(cells := [cell and _cleaned(cell) for cell in row]):
            yield reader.line_num, cells


def _find_header(text: str, title: str) -> tuple[str, int, list[str]]:
    """The row, under any of the usual delimiters, that reads most like the header of a table of scores."""
    headers, has_wide_row = [], False
    for delimiter in ",;\t|":
        try:
            for line, cells in islice(_lines(text, delimiter), _HEADER_WITHIN):
                if len(cells) - cells.count("") > MOST_COLUMNS:
                    has_wide_row = True
                elif any(map(index_kind, filter(None, cells))):
                    headers.append((delimiter, line, cells))
        except csv.Error:
            continue  # under the wrong delimiter a whole line is one cell, and may be too long
    if has_wide_row and not headers:
        raise _over_limit(title)
    if not headers:
        raise ValueError(
            f"{title}: no header row with a 'checkpoint', 'step' or 'epoch' column. "
            "Start with a line such as: checkpoint,score"
        )

    def merit(header: tuple[str, int, list[str]]) -> tuple[int, int, int]:
        _, line, cells = header
        cells = list(filter(None, cells))
        known = sum(bool(index_kind(cell)) or looks_like_a_measure(cell) for cell in cells)
        return known, sum(bool(re.search(r"[^\W\d]", cell)) for cell in cells), -line

    return max(headers, key=merit)


def _csv_table(text: str, path: Path, title: str) -> ScoreSheet:
    if max(map(text.count, "\r\n")) > _MOST_LINES:
        raise _over_limit(title)
    delimiter, start, header = _find_header(text, title)
    width = max(place for place, cell in enumerate(header) if cell) + 1
    table = ScoreSheet(path, title, [cell for cell in header if cell], [], delimiter)
    try:
        for line, cells in _lines(text, delimiter):
            if len(table.rows) > MOST_ROWS:
                break
            if line <= start or cells == header:
                continue
            if any(cells[width:]):
                raise ValueError(
                    f"{title}, line {line}: more cells than the header has. "
                    "Put quotes round a decimal comma, or use a point."
                )
            filled = {name: cell for name, cell in zip(header, cells, strict=False) if name and cell}
            table.rows.append(Row(f"line {line}", filled))
    except csv.Error as error:
        raise ValueError(f"{title}: not a CSV file ({error}).") from error
    return table


def _table_of_records(path: Path, title: str, rows: list[Row], best: str | None = None) -> ScoreSheet:
    return ScoreSheet(
        path, title, list(dict.fromkeys(column for row in rows for column in row.cells)), rows, best=best
    )


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if content.setdefault(_cleaned(key), value) is not value and content[_cleaned(key)] != value:
            raise ValueError(f"the key {key!r} is given two values")
    return content


def _json_values(text: str, title: str) -> list[Any]:
    """One value, or one a line. Numbers stay text, to be read as those of a CSV are."""
    as_text = {"parse_float": str, "parse_int": str, "parse_constant": str}
    try:
        return parse_values(text, title, MOST_ROWS, object_pairs_hook=_unique, **as_text)
    except TooLargeError:
        raise
    except ValueError as error:
        raise ValueError(f"{title}: not valid JSON ({error}).") from error


def _json_table(text: str, path: Path, title: str) -> ScoreSheet:
    records = _json_values(text, title)
    whole = records[0] if len(records) == 1 else None
    if isinstance(whole, dict) and len(whole) > MOST_COLUMNS:
        raise _over_limit(title)
    state = {plain(key): value for key, value in whole.items()} if isinstance(whole, dict) else {}
    records = state.get("loghistory", whole if isinstance(whole, list) else records)
    records = records if isinstance(records, list) else [records]
    if len(records) > MOST_ROWS:
        raise _over_limit(title)
    numbered = {}
    for number, record in enumerate(records, 1):
        if isinstance(record, list) and len(record) == 3:  # as TensorBoard exports a scalar
            record = dict(zip(("Wall time", "Step", "Value"), record, strict=True))
        if not isinstance(record, dict):
            raise ValueError(
                f'{title}, record {number}: not an object such as {{"step": 100, "eval_loss": 0.5}}.'
            )
        numbered[number] = record
    for library in LIBRARIES:
        numbered = library.mend_log(numbered)
    rows = []
    for number, record in numbered.items():
        cells = {key: _cleaned(value) for key, value in record.items() if isinstance(value, str)}
        rows.append(Row(f"record {number}", {key: cell for key, cell in cells.items() if cell}))
    best = state.get("bestmetric")
    table = _table_of_records(path, title, rows, best if isinstance(best, str) else None)
    if len(table.columns) > MOST_COLUMNS:
        raise _over_limit(title)
    if rows and not any(map(index_kind, table.columns)):
        raise ValueError(f"{title}: no record has a 'checkpoint', 'step' or 'epoch'.")
    return table


def _event_table(path: Path) -> ScoreSheet:
    """The scalars in an event file of TensorBoard, which is streamed."""
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

    if not path.is_file():
        raise ValueError(f"{path}: no such file.")
    scalars = (
        {"step": str(event.step), value.tag: f"{value.simple_value:.9g}"}
        for event in LegacyEventFileLoader(str(path)).Load()
        for value in event.summary.value
        if value.HasField("simple_value") and not index_kind(value.tag)
    )
    try:
        rows = [Row(f"scalar {n}", cells) for n, cells in enumerate(islice(scalars, MOST_ROWS + 1), 1)]
    except Exception as error:
        raise ValueError(f"{path}: damaged, or not an event file ({error}).") from error
    return _table_of_records(path, str(path), rows)


def _text_table(path: Path) -> ScoreSheet:
    text, encoding = read_text(path, MOST_BYTES)
    # A legacy code page is a guess, and so may be why something is not understood.
    title = (
        str(path) if encoding.startswith(("utf", "ascii")) else f"{path} (not UTF-8, so read as {encoding})"
    )
    is_json = path.suffix.lower() in (".json", ".jsonl") or re.match(r'\s*(\{\s*"|\[\s*[\[{])', text)
    return (_json_table if is_json else _csv_table)(text, path, title)


def read_table(path: Path) -> ScoreSheet:
    table = _event_table(path) if ".tfevents." in path.name else _text_table(path)
    if not table.rows:
        raise ValueError(f"{path}: has no rows.")
    if len(table.rows) > MOST_ROWS or len(table.columns) > MOST_COLUMNS:
        raise _over_limit(table.title)
    return table
