"""What the columns of a table of scores are, going by their names."""

import re
from collections.abc import Sequence

from awa_torch import _directions
from awa_torch._directions import SHARES, Mode, has_word, words

_INDEXES = {
    "checkpoint": re.compile(r"checkpoints?"),
    "file": re.compile(r"(model|file)?(path|file|filename)|(checkpoint|ckpt)(dir|folder|file)?(name|path)?"),
    "step": re.compile(r"(trainer|train)?(global)?steps?|iter|iteration"),
    "epoch": re.compile(r"(trainer|train)?epochs?"),
}
_VALIDATION = {"val", "valid", "validation", "eval", "dev", "holdout"}
_TRAINING = {"train", "training", "trn", "tr"}
_BOOKKEEPING = re.compile(r"runtime|second|time|timestamp|lr|tokens|samples|steps|flos|num|std")
_SCORES = re.compile(r"scores?|top\d*")


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def measure_of(column: str) -> str:
    """Without the name of the run, which W&B puts first."""
    return column.rpartition(" - ")[2]


def _has(column: str, pattern: re.Pattern[str]) -> bool:
    return has_word(measure_of(column), pattern)


def index_kind(column: str) -> str | None:
    return next((kind for kind, pattern in _INDEXES.items() if pattern.fullmatch(plain(column))), None)


def leaning(column: str) -> Mode | None:
    """In a table of scores, a column that says no more than "score" or "top1" is better when higher."""
    is_only_a_score = _has(column, _SCORES) and not _directions.hints_at_a_direction(measure_of(column))
    return "max" if is_only_a_score else _directions.leaning(measure_of(column))


def mode_of(column: str) -> Mode | None:
    name = measure_of(column)
    return leaning(column) if _directions.knows_every_word(name) else _directions.mode_of(name)


def is_validation(column: str) -> bool:
    return bool(_VALIDATION & {*words(measure_of(column))})


def may_be_percentage(column: str) -> bool:
    return _has(column, SHARES) or _has(column, _SCORES)


def looks_like_a_measure(column: str) -> bool:
    return len(column) < 200 and (leaning(column) is not None or plain(column) == "value")


def measures_among(columns: Sequence[str]) -> list[str]:
    return [
        column
        for column in columns
        if not index_kind(measure_of(column))
        and not column.endswith(("__MIN", "__MAX"))
        and not _has(column, _BOOKKEEPING)
    ]


def _listed(columns: Sequence[str]) -> str:
    return ", ".join(map(repr, columns[:12])) + (", ..." if len(columns) > 12 else "")


def _named(columns: Sequence[str], monitor: str) -> list[str]:
    found = [column for column in columns if column == monitor]
    found = found or [
        column for column in columns if plain(monitor) in (plain(column), plain(measure_of(column)))
    ]
    # As for a Trainer's metric_for_best_model, the prefix may be left off.
    return found or [column for column in columns if plain(measure_of(column)) == f"eval{plain(monitor)}"]


def _evident(measures: Sequence[str], is_log: bool) -> list[str]:
    """The columns with the best claim to be the score."""
    scores = [column for column in measures if plain(column) in ("score", "scores")]
    # In a log a bare loss is the training loss.
    losses = [column for column in measures if plain(column) in ("loss", "losses") and not is_log]
    if scores:
        return scores + losses
    if validation := list(filter(is_validation, measures)):
        unqualified = _VALIDATION | {"loss", "epoch"}
        of_loss = [column for column in validation if "loss" in words(measure_of(column))]
        whole = [column for column in of_loss if {*words(measure_of(column))} <= unqualified]
        return whole or (of_loss if len(of_loss) == 1 else validation)
    return losses or [
        column
        for column in measures
        if looks_like_a_measure(column)
        and not _TRAINING & {*words(measure_of(column))}
        and plain(measure_of(column)) != "loss"
    ]


def choose_column(columns: Sequence[str], monitor: str | None, is_log: bool, where: object) -> str:
    measures = measures_among(columns)
    found = _evident(measures, is_log) if monitor is None else _named(columns, monitor)
    if len(found) == 1:
        return found[0]
    if found:
        remedy = "Choose with --monitor." if len(set(found)) > 1 else "Rename one."
        raise ValueError(f"{where}: one column must be the score, not several: {_listed(found)}. {remedy}")
    lacking = (
        "'score' or 'loss' column, nor one from validation," if monitor is None else f"column {monitor!r}"
    )
    raise ValueError(f"{where}: no {lacking} among {_listed(measures or columns)}. Name one with --monitor.")
