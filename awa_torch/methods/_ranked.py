"""Methods that rank the snapshots on one shared set of examples, which forfeits any guarantee."""

import math
import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch

from awa_torch._checks import check_count
from awa_torch.methods._base import Choice, Method, NothingUsableError, Scorer


def equal_weights(scorer: Scorer, members: list[int]) -> torch.Tensor:
    weights = torch.zeros(len(scorer), dtype=torch.float64, device="cpu")
    weights[members] = 1 / len(members)
    return weights


def greedy_members(
    scorer: Scorer,
    ranking: Sequence[int],
    best_loss: float,
    is_gain: Callable[[float, float], bool],
    most_refusals: float = math.inf,
) -> list[int]:
    """Start from the best, and keep each next one if the mean's loss `is_gain` on the best so far."""
    soup, refusals = [ranking[0]], 0
    for member in ranking[1:]:
        if is_gain(loss := scorer.loss(equal_weights(scorer, [*soup, member])), best_loss):
            soup, best_loss, refusals = [*soup, member], loss, 0
        elif (refusals := refusals + 1) >= most_refusals:
            break
    return soup


class _Ranked(Method):
    @abstractmethod
    def _members(self, scorer: Scorer, ranking: list[int], best_loss: float) -> list[int]:
        """The snapshots to average, given all usable ones from best to worst."""

    def choose(self, scorer: Scorer) -> Choice:
        means = [scorer.loss(scorer.only(i)) for i in range(len(scorer))]
        losses = torch.tensor(means, dtype=torch.float64, device="cpu")
        ranking = sorted(losses.isfinite().nonzero().flatten().tolist(), key=lambda i: (float(losses[i]), -i))
        if not ranking:
            raise NothingUsableError("No snapshot had a finite loss.")
        left_out = len(scorer) - len(ranking)
        return Choice(
            equal_weights(scorer, self._members(scorer, ranking, float(losses[ranking[0]]))),
            against=f"{self.name} ranks {scorer.wording.noun}s on one shared set of examples",
            as_scored=True,
            scores=1 - losses,
            warnings=[f"{left_out} {scorer.wording.noun}s with a NaN or infinite loss were left out."]
            if left_out
            else [],
        )


class Best(_Ranked):
    """The snapshot with the lowest held-out loss, the latest among equals. No guarantee."""

    name = "best"

    def _members(self, scorer: Scorer, ranking: list[int], best_loss: float) -> list[int]:
        return ranking[:1]


class TopK(_Ranked):
    """The mean of the `k` snapshots with the lowest held-out loss. No guarantee."""

    name = "top_k"

    def __init__(self, k: int = 5) -> None:
        check_count(k, "k")
        self.k = k

    def _members(self, scorer: Scorer, ranking: list[int], best_loss: float) -> list[int]:
        return ranking[: self.k]


class GreedySoup(_Ranked):
    """From best to worst, add each snapshot that does not raise the mean's held-out loss. No guarantee."""

    name = "greedy_soup"

    def _work(self, scorer: Scorer) -> int:
        return (2 * len(scorer) - 1) * scorer.examples

    def _members(self, scorer: Scorer, ranking: list[int], best_loss: float) -> list[int]:
        return greedy_members(scorer, ranking, best_loss, operator.le)
