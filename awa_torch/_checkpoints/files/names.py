"""What a checkpoint's name says of how far training had come."""

import re
from pathlib import Path

SNAPSHOT = re.compile(r"(checkpoint|ckpt|epoch|(global_)?step|iter(ation)?)s?[-_=+]?\d", re.IGNORECASE)
HOLDS_CHECKPOINTS = re.compile(r"checkpoints?|ckpts?|weights", re.IGNORECASE)
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e-\d+)?")
LABELLED = {
    # Such as step-100, or 100_steps.
    unit: re.compile(
        rf"(?<![a-z])(?:{before})s?[-_=]?({number})|(?<![\d.=])(\d+)[-_]?(?:{after})s?(?![-_=]?\w)",
        re.IGNORECASE,
    )
    for unit, before, after, number in [
        ("epoch", "epoch|ep", "epoch", r"\d+(?:\.\d+)?"),
        ("step", "step|iter|iteration", "step|iter", r"\d+"),
    ]
}
ALIAS = re.compile(r"last|latest|final|best", re.IGNORECASE)
BEST = re.compile(r"(?<![a-z])best|Best|BEST")


def is_checkpoints_folder(folder: Path) -> bool:
    """Whether its name and place are those of one checkpoint among a run's, rather than of a run."""
    name, outer = folder.absolute().name, folder.absolute().parent.name
    is_counted = SNAPSHOT.match(name) or (name.isdecimal() and HOLDS_CHECKPOINTS.fullmatch(outer))
    return bool(is_counted or ALIAS.match(name) or name.endswith(".ckpt"))


def labelled_in(name: str, unit: str) -> list[str]:
    """The numbers that a name calls its 'step' or 'epoch'."""
    return [before or after for before, after in LABELLED[unit].findall(name)]


def _names(path: Path) -> tuple[str, ...]:
    path = path.absolute()
    return (path.name, path.parent.name) if SNAPSHOT.match(path.parent.name) else (path.name,)


def count_in_name(path: Path, unit: str) -> int | None:
    """The 'step' or 'epoch' in a name or its folder's."""
    labelled = next(filter(None, (labelled_in(name, unit) for name in _names(path))), [""])[-1]
    return int(labelled) if labelled.isdecimal() else None


def number_in_name(path: Path) -> int | None:
    """It rises as training goes on, but what it counts is not known."""
    for name in _names(path):
        if numbers := [int(number) for number in NUMBER.findall(name) if number.isdecimal()]:
            return numbers[-1]
    return None
