"""Parse JSON within limits, since a small file can ask for gigabytes or for the whole stack."""

import json
import re
from pathlib import Path
from typing import Any

from awa_torch._storage.files.text_files import TooLargeError, read_text

MOST_BYTES = 64 * 1024 * 1024  # of a file beside the weights; large tokenizers take half of it
MOST_VALUES = 5_000_000
MOST_DEPTH = 100
_GAP = re.compile(r"\s*")


def _is_too_deep(values: list[Any]) -> bool:
    for _ in range(MOST_DEPTH + 1):
        containers = [value for value in values if isinstance(value, dict | list)]
        if not containers:
            return False
        values = [
            inner for outer in containers for inner in (outer.values() if isinstance(outer, dict) else outer)
        ]
    return True


def parse_values(text: str, where: object, most: int, **options: Any) -> list[Any]:
    """The values that follow one another in the text, stopping after one more than the `most`."""
    if sum(map(text.count, ",[{")) > MOST_VALUES:
        raise TooLargeError(f"{where}: over the limit of {MOST_VALUES:,} JSON values.")
    too_deep = TooLargeError(f"{where}: its JSON is nested beyond the limit of {MOST_DEPTH} levels.")
    decoder, end = json.JSONDecoder(**options), 0
    values: list[Any] = []
    try:
        while len(values) <= most and (start := _GAP.match(text, end).end()) < len(text):  # type: ignore[union-attr]
            value, end = decoder.raw_decode(text, start)
            values.append(value)
    except RecursionError:
        raise too_deep from None
    if _is_too_deep(values):
        raise too_deep
    return values


def parse_json(text: str, where: object) -> Any:
    values = parse_values(text, where, 1)
    if len(values) != 1:
        raise ValueError("it does not hold one JSON value")
    return values[0]


def read_json(path: Path) -> Any:
    return parse_json(read_text(path, MOST_BYTES), path)
