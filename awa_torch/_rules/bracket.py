"""The tournament: a fixed bracket of duels, with a fresh fold of examples for each round."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, product

import torch
from torch import Tensor

from awa_torch._checks import Numbers, check_option, in_float64
from awa_torch._messages import warn
from awa_torch._rules.duels import FEWEST_EXAMPLES, Duel, first_advances
from awa_torch._rules.shared_scores import as_table
from awa_torch._rules.strategies import random_fractions

# Later rounds have fewer contenders and closer calls, so they get more of the examples.
FOLD_GROWTH = 1.6


@dataclass(frozen=True)
class Bout:
    """One duel as it was played. `first`, `second` and `winner` number the candidates."""

    round: int
    first: int
    second: int
    winner: int
    level: float
    examples: int


@dataclass(frozen=True)
class _Subtree:
    mass: float
    chances: dict[int, float]  # of each candidate having won this subtree


def count_rounds(masses: Sequence[float]) -> int:
    return (sum(mass > 0 for mass in masses) - 1).bit_length()


def shuffled(examples: int, generator: torch.Generator | None) -> Tensor:
    return random_fractions((examples,), generator).argsort()


def fold_sizes(examples: int, rounds: int, duel: Duel) -> list[int]:
    """With too few examples, the earliest rounds go without."""
    fewest = FEWEST_EXAMPLES[duel]
    served = min(rounds, examples // fewest)
    shares = list(accumulate((FOLD_GROWTH**r for r in range(served)), initial=0.0))
    spare = examples - served * fewest
    edges = [r * fewest + round(spare * share / (shares[-1] or 1)) for r, share in enumerate(shares)]
    return [0] * (rounds - served) + [end - start for start, end in pairwise(edges)]


def split_folds(examples: int, rounds: int, duel: Duel, generator: torch.Generator | None) -> list[Tensor]:
    order = shuffled(examples, generator)
    edges = accumulate(fold_sizes(examples, rounds, duel), initial=0)
    return [order[start:end] for start, end in pairwise(edges)]


def shortage(folds: Sequence[Tensor]) -> str | None:
    empty = sum(len(fold) == 0 for fold in folds)
    if not empty:
        return None
    return (
        f"Too few examples for the tournament: {empty} of its {len(folds)} rounds had none and followed "
        "the baseline. Pass more held-out examples."
    )


def play(
    masses: Sequence[float],
    folds: Sequence[Tensor],
    score: Callable[[int, Tensor], Tensor],
    duel: Duel,
    generator: torch.Generator | None,
    bouts: list[Bout] | None = None,
) -> dict[int, float]:
    """The chance of each candidate being champion. Neighbours meet; an odd one out sits out the round.

    `score(candidate, fold)` is called only for those who can reach the round. Given `bouts`, each winner
    is drawn and recorded there, so that one champion remains.
    """
    field = [_Subtree(mass, {candidate: 1.0}) for candidate, mass in enumerate(masses) if mass > 0]
    for number, fold in enumerate(folds):
        advancing = []
        for left, right in zip(field[::2], field[1::2], strict=False):
            level = left.mass / (left.mass + right.mass)
            scores = {c: score(c, fold) if len(fold) else fold.double() for c in left.chances | right.chances}
            chances: dict[int, float] = defaultdict(float)
            for first, second in product(left.chances, right.chances):
                chance = first_advances(scores[first], scores[second], level, duel, generator)
                if bouts is not None:
                    chance = float(random_fractions((), generator) < chance)
                    bouts.append(Bout(number, first, second, first if chance else second, level, len(fold)))
                meeting = left.chances[first] * right.chances[second]
                chances[first] += meeting * chance
                chances[second] += meeting * (1 - chance)
            advancing.append(_Subtree(left.mass + right.mass, {c: p for c, p in chances.items() if p > 0}))
        field = advancing + field[2 * len(advancing) :]
    return field[0].chances


def tournament(
    scores: Numbers,
    baseline: Numbers | str | None = None,
    generator: torch.Generator | None = None,
    *,
    duel: Duel = "sign",
) -> Tensor:
    """The chance of each of n candidates winning a knockout, from their (n, m) scores on shared examples.

    In expectation the winner is at least as good as a draw from `baseline` (uniform by default), however
    the candidates' scores are correlated. `duel="sign"` is exact and needs scores in [0, 1]; `duel="t"`
    takes any finite scores, higher being better, and keeps the promise only asymptotically. `generator`
    splits the examples among the rounds and rounds fractional differences.

    >>> tournament([[0, 0, 1, 0], [1, 1, 1, 1]]).tolist()
    [0.0, 1.0]
    """
    check_option(duel, "duel", list(FEWEST_EXAMPLES))
    given, prior = as_table(scores, baseline, bounded=duel == "sign")
    masses, table = prior.tolist(), in_float64(given).cpu()
    folds = split_folds(table.shape[1], count_rounds(masses), duel, generator)
    if message := shortage(folds):
        warn(message)
    chances = play(masses, folds, lambda candidate, fold: table[candidate, fold], duel, generator)
    return given.new_tensor([chances.get(candidate, 0.0) for candidate in range(len(given))])
