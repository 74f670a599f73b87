"""Numbers as spreadsheets and people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}({0}\d{{3}})+({1}\d*)?"
_DECIMAL = re.compile(r"[-+]?[\d.,]*([.,])\d*(e[-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _bare(cell: str) -> str:
    text = "".join(unicodedata.normalize("NFKC", cell).split()).replace("\u2212", "-").lower()
    text = re.sub(r"(?<=\d)['\u2019](?=\d{3})", "", text.lstrip("'"))
    return re.sub(r"^tensor\(([^,]*)(,device=.*)?\)$", r"\1", text).strip("%")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that are evidently decimal ones, which settles what a number such as 1,234 means."""
    texts = (text for text in map(_bare, cells) if not _EITHER.fullmatch(text))
    return {found[1] for text in texts if (found := _DECIMAL.fullmatch(text))}


def to_number(cell: str, mark: str | None) -> float:
    """Errors complete the sentence: The score '...' ...

    >>> to_number("1.234,5", None), to_number("1,234", ","), to_number("91.3 %", None)
    (1234.5, 1.234, 0.913)
    """
    text = _bare(cell)
    if _EITHER.fullmatch(text):
        if text[-4] != mark:
            raise ValueError("may have a decimal mark or a thousands separator. Write it like 1234 or 1.2340")
    elif re.fullmatch(_GROUPED.format(",", r"\."), text):
        text = text.replace(",", "")
    elif re.fullmatch(_GROUPED.format(r"\.", ","), text):
        text = text.replace(".", "")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError("is not a number. Give one, or leave that checkpoint out")
    return round(float(text) / 100, 15) if "%" in unicodedata.normalize("NFKC", cell) else float(text)


def to_count(cell: str) -> float | None:
    """A step or an epoch, or None if the cell holds no number. 1,000 and 1.000 are a thousand."""
    if cell.isascii() and cell.isdecimal():
        return float(cell)
    text = _bare(cell)
    if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", text):
        text = re.sub("[.,]", "", text)
    try:
        return to_number(text, None)
    except ValueError:
        return None
