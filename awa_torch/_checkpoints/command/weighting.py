"""The weights of existing checkpoints: from a table of scores, or from a baseline alone."""

from collections.abc import Sequence

from torch import Tensor

from awa_torch import baselines
from awa_torch._rules.strategies import bern, peel

_SHARED_SET = (
    "Scores from one shared validation set carry no guarantee: it needs each checkpoint scored on unseen "
    "examples of its own, and is then about a selected checkpoint."
)


def parse_baseline(text: str, count: int) -> Tensor:
    try:
        given: str | list[float] = [float(part) for part in text.split(",")]
    except ValueError:
        given = text
    return baselines._resolve(given, count)


def from_baseline(count: int, baseline: Tensor | None, reason: str) -> tuple[Tensor, str]:
    weights = baselines.uniform(count) if baseline is None else baseline
    return weights, f"{reason}, so these are the {'uniform' if baseline is None else 'baseline'} weights."


def from_scores(scores: Sequence[float], baseline: Tensor | None) -> tuple[Tensor, str]:
    return bern(scores) if baseline is None else peel(scores, baseline), _SHARED_SET
