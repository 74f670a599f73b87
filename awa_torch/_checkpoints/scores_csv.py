"""Read a table of checkpoints and scores as spreadsheets and people save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from awa_torch._checkpoints.text_files import read_text

MOST_BYTES = 1024 * 1024
MOST_ROWS = 10_000
_HEADER_WITHIN = 50
_COLUMNS = ("checkpoint", "score", "loss")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def _cleaned(cell: str) -> str:
    """Without padding, invisible marks, or the ="..." that keeps a spreadsheet from altering text."""
    return re.sub(r'^="(.*)"$', r"\1", cell.translate(_INVISIBLE).strip())


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if any(cells := [_cleaned(cell) for cell in row]):
            yield reader.line_num, cells


def _column_name(cell: str) -> str:
    name = re.sub(r"[\W_]", "", cell.casefold())
    return {"checkpoints": "checkpoint", "scores": "score", "losses": "loss"}.get(name, name)


@dataclass(frozen=True)
class _Header:
    delimiter: str
    line: int
    cells: list[str]

    def places(self, name: str) -> list[int]:
        return [place for place, cell in enumerate(self.cells) if _column_name(cell) == name]


def _find_header(text: str, path: Path) -> _Header:
    """The row, under any of the usual delimiters, that names the most of our columns."""
    headers = [
        _Header(delimiter, line, cells)
        for delimiter in ",;\t|"
        for _, (line, cells) in zip(range(_HEADER_WITHIN), _rows(text, delimiter), strict=False)
    ]
    headers = [header for header in headers if header.places("checkpoint")]
    if not headers:
        raise ValueError(
            f"{path}: no header row with a 'checkpoint' column. Start with the line: checkpoint,score"
        )
    return max(
        headers, key=lambda header: (sum(bool(header.places(name)) for name in _COLUMNS), -header.line)
    )


def _value_column(header: _Header, where: str) -> int | None:
    values = header.places("score") + header.places("loss")
    if len(values) > 1 or len(header.places("checkpoint")) > 1:
        raise ValueError(
            f"{where}: keep one 'checkpoint' column and one 'score' or 'loss' column, not several."
        )
    if not values and (
        others := [cell for cell in header.cells if cell and _column_name(cell) != "checkpoint"]
    ):
        raise ValueError(
            f"{where}: no 'score' or 'loss' column among {', '.join(map(repr, others))}. Rename one."
        )
    return values[0] if values else None


def _score(cell: str, heading: str, where: str) -> float:
    name = _column_name(heading)
    text = "".join(unicodedata.normalize("NFKC", cell).split()).replace("\u2212", "-").lstrip("'").lower()
    number = text.removesuffix("%") if text.endswith("%") else text.removeprefix("%")
    if not _NUMBER.fullmatch(number):
        raise ValueError(f"{where}: the {name} {cell!r} is not a number. Give one, or delete the row.")
    value = float(number.replace(",", ".")) / (100 if number != text or "%" in heading else 1)
    if not 0 <= value <= 1:
        raise ValueError(
            f"{where}: the {name} {cell!r} is outside [0, 1]. Add % to a percentage; cap and scale an unbounded loss."
        )
    return value if name == "score" else 1 - value


def _checkpoint(cell: str, folder: Path, where: str) -> Path:
    spellings = [cell, cell.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    for spelling in spellings if cell else ():
        if (folder / spelling).exists():
            return folder / spelling
    raise ValueError(f"{where}: there is no checkpoint {cell!r}. Paths are relative to the CSV's folder.")


def read_scores(path: Path) -> list[tuple[Path, float | None]]:
    """Each checkpoint with its score in [0, 1]. Either all have one or none has."""
    text = read_text(path, MOST_BYTES)
    try:
        header = _find_header(text, path)
        rows = [(line, cells) for line, cells in _rows(text, header.delimiter) if line > header.line]
    except csv.Error as error:
        raise ValueError(f"{path}: not a CSV file ({error}).") from error
    rows = [(line, cells) for line, cells in rows if cells != header.cells]
    if not 0 < len(rows) <= MOST_ROWS:
        raise ValueError(f"{path}: {len(rows):,} rows of checkpoints; there must be 1 to {MOST_ROWS:,}.")
    names, values = header.places("checkpoint")[0], _value_column(header, f"{path}, line {header.line}")
    width = max(place for place, cell in enumerate(header.cells) if cell) + 1
    if values is not None and not any(any(cells[values : values + 1]) for _, cells in rows):
        values = None

    scores = []
    for line, cells in rows:
        where = f"{path}, line {line}"
        if any(cells[width:]):
            raise ValueError(
                f"{where}: more cells than the header has. Put quotes round a decimal comma, or use a point."
            )
        cells += [""] * (width - len(cells))
        checkpoint = _checkpoint(cells[names], path.parent, where)
        scores.append(
            (checkpoint, None if values is None else _score(cells[values], header.cells[values], where))
        )
    return scores
