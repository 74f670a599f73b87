"""One model from several runs: the best, and each other that improves their mean."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from awa_torch._directions import is_better
from awa_torch._evaluation.comparison import loss_of
from awa_torch._evaluation.interfaces import Candidate, Evaluator, Snapshots, Wording
from awa_torch.methods._base import Choice, Method, Scorer
from awa_torch.methods._ranked import equal_weights, greedy_members

_MOST_REFUSALS = 3  # in a row
_NO_PROMISE = (
    "A soup never measures worse than the best run. That is a measurement on the held-out data, not a guarantee "
    "about new data."
)


class Soup(Method):
    """For `Runs`. A tie is no improvement."""

    name = "soup"
    report_fraction = 0.0
    _ranks_averages = True

    def choose(self, scorer: Scorer) -> Choice:
        ranking, best_loss = range(len(scorer)), scorer.loss(scorer.only(0))
        members = greedy_members(scorer, ranking, best_loss, partial(is_better, mode="min"), _MOST_REFUSALS)
        weights = equal_weights(scorer, members)
        return Choice(weights, against=_NO_PROMISE, as_scored=True, details={"own_sentence": True})


def ranked(evaluator: Evaluator, runs: Mapping[str, Candidate]) -> list[str]:
    """The names of those that have a value, best first. The order in which they were given has no say."""
    losses = {name: loss_of(evaluator, runs[name]) for name in sorted(runs)}
    return sorted((name for name in losses if math.isfinite(losses[name])), key=losses.__getitem__)


class Runs(Snapshots):
    """The results of separate runs, best first.

    Args:
        load_mean: Loads the mean of the runs of those names, which have those weights.
    """

    def __init__(
        self, runs: Mapping[str, Candidate], load_mean: Callable[[Mapping[str, float]], Any]
    ) -> None:
        self._runs, self._load_mean, self.wording = runs, load_mean, Wording("run", "run", list(runs))

    @cached_property
    def final(self) -> Candidate:
        return next(iter(self._runs.values()))

    def mix(self, weights: Tensor) -> Candidate:
        shares = {name: weight for name, weight in zip(self._runs, weights.tolist(), strict=True) if weight}
        if len(shares) == 1:
            return self._runs[next(iter(shares))]
        return Candidate(tuple(shares.items()), partial(self._load_mean, shares), optional=True)
