"""What a checkpoint's name says of how far training had come."""

import re
from collections.abc import Collection
from pathlib import Path

SNAPSHOT = re.compile(r"(checkpoint|ckpt|epoch|(global_)?step|iter(ation)?)s?[-_=]?\d", re.IGNORECASE)
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e-\d+)?")
LABELLED = {
    "epoch": re.compile(r"(?<![a-z])(?:epoch|ep)s?[-_=]?(\d+(?:\.\d+)?)", re.IGNORECASE),
    "step": re.compile(r"(?<![a-z])(?:step|iter|iteration)s?[-_=]?(\d+)", re.IGNORECASE),
}


def _names(path: Path) -> tuple[str, ...]:
    path = path.absolute()
    return (path.name, path.parent.name) if SNAPSHOT.match(path.parent.name) else (path.name,)


def is_labelled(path: Path, kind: str) -> bool:
    return any(map(LABELLED[kind].search, _names(path)))


def count_in_name(path: Path, kind: str, recorded: Collection[int]) -> int | None:
    """The 'step' or 'epoch' in a name or its folder's. A bare number is either, unless it is `recorded`."""
    for name in _names(path):
        if labelled := LABELLED[kind].findall(name):
            return int(labelled[-1]) if labelled[-1].isdecimal() else None
        numbers = [int(number) for number in NUMBER.findall(name) if number.isdecimal()]
        if numbers and not any(pattern.search(name) for pattern in LABELLED.values()):
            return None if numbers[-1] in recorded else numbers[-1]
    return None
