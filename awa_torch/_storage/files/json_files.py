"""Parse JSON within limits, since a small file can ask for gigabytes or for the whole stack."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from awa_torch._storage.files.text_files import TooLargeError, read_text

MOST_BYTES = 64 * 1024 * 1024  # of a file beside the weights; large tokenizers take half of it
MOST_VALUES = 5_000_000
MOST_DEPTH = 100
_VALUE = re.compile(r"\S")


@contextmanager
def _within_limits(text: str, where: object) -> Iterator[list[Any]]:
    """Yields a list for what is parsed."""
    if sum(map(text.count, ",[{")) > MOST_VALUES:
        raise TooLargeError(f"{where}: over the limit of {MOST_VALUES:,} JSON values.")
    too_deep = TooLargeError(f"{where}: its JSON is nested beyond the limit of {MOST_DEPTH} levels.")
    level: list[Any] = []
    try:
        yield level
    except RecursionError:
        raise too_deep from None
    for _ in range(MOST_DEPTH):
        level = [
            inner
            for outer in level
            if isinstance(outer, dict | list)
            for inner in (outer.values() if isinstance(outer, dict) else outer)
        ]
    if any(isinstance(value, dict | list) for value in level):
        raise too_deep


def parse_values(text: str, where: object, most: int, **options: Any) -> list[Any]:
    """The values that follow one another in a log, stopping after one more than the `most`."""
    decoder, end = json.JSONDecoder(**options), 0
    with _within_limits(text, where) as values:
        while len(values) <= most and (start := _VALUE.search(text, end)):
            value, end = decoder.raw_decode(text, start.start())
            values.append(value)
    return values


def parse_json(text: str, where: object) -> Any:
    with _within_limits(text, where) as values:
        values.append(json.loads(text))
    return values[0]


def read_json(path: Path) -> Any:
    return parse_json(read_text(path, MOST_BYTES).content, path)
