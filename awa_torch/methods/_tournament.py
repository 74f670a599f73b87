"""The tournament as a method: its candidates are averaged models, scored only when they play."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import torch
from torch import Tensor

from awa_torch._checks import check_option
from awa_torch._rules.bracket import Bout, count_rounds, fold_sizes, play, shortage, split_folds
from awa_torch._rules.duels import FEWEST_EXAMPLES, Duel
from awa_torch.methods._base import Choice, NothingUsableError, Scorer
from awa_torch.methods._contest import TIED, Candidates, Contest, Incumbent, name_outcome, name_units


class Tournament(Contest):
    """A knockout between averaged models, whose champion is returned exactly as it was scored.

    Args:
        duel: "sign" is exact and needs a loss in [0, 1]; "t" takes any finite loss and is asymptotic.
        candidates: Weight vectors over the snapshots, in bracket order, or a function from the snapshots'
            steps to them. By default, the final iterate and windows over the run.
        baseline: The mass of each candidate. Uniform by default over candidates that you pass.
        alpha: Adds a last duel, in which a champion worse than the incumbent replaces it with
            probability at most `alpha`.
        incumbent: A weight vector, or a function from the steps to one. By default the final iterate.
    """

    name = "tournament"

    def __init__(
        self,
        duel: Duel = "sign",
        candidates: Candidates | None = None,
        baseline: Sequence[float] | None = None,
        alpha: float | None = None,
        incumbent: Incumbent | None = None,
    ) -> None:
        check_option(duel, "duel", list(FEWEST_EXAMPLES))
        self.duel = duel
        super().__init__(candidates, baseline, alpha, incumbent)
        self.name = "tournament" if duel == "sign" else "tournament_t"
        self.needs_bounded_loss = duel == "sign"

    def _lacks_batches(self, scorer: Scorer) -> bool:
        rounds = count_rounds(self._field(scorer)[1].tolist()) + (self.alpha is not None)
        return scorer._lacks_batches(rounds * FEWEST_EXAMPLES[self.duel])

    def _work(self, scorer: Scorer) -> int:
        if self._lacks_batches(scorer):
            return self._work_without_contest(scorer)
        contenders, playing = int(self._field(scorer)[1].count_nonzero()), []
        while contenders > 1:
            playing.append(contenders - contenders % 2)
            contenders -= contenders // 2
        if self.alpha is not None:
            playing.append(2)
        sizes = fold_sizes(scorer.examples, len(playing), self.duel)
        return sum(count * size for count, size in zip(playing, sizes, strict=True))

    def choose(self, scorer: Scorer) -> Choice:
        if self._lacks_batches(scorer):
            reason = f"each round of the tournament needs batches of its own, and {scorer.shortage}"
            return self._without_contest(scorer, reason)
        field, baseline = self._field(scorer)
        candidates, masses = list(field), baseline.tolist()
        rounds = count_rounds(masses)
        folds = split_folds(scorer.examples, rounds + (self.alpha is not None), self.duel, scorer.generator)
        forfeited = set()
        first_scores: dict[int, Tensor] = {}  # on each fold, which its first example identifies
        differed = False

        def score(candidate: int, fold: Tensor) -> Tensor:
            nonlocal differed
            weights = candidates[candidate]
            scores = scorer.scores(weights, fold) if self.duel == "sign" else -scorer.losses(weights, fold)
            if not scores.isfinite().all():
                forfeited.add(candidate)
            differed |= not torch.equal(scores, first_scores.setdefault(int(fold[0]), scores))
            return scorer._by_size(scores, fold)

        bouts: list[Bout] = []
        (champion,) = play(masses, folds[:rounds], score, self.duel, scorer.generator, bouts)
        if self.alpha is not None:
            candidates.append(self._incumbent(scorer))
            last_masses = [self.alpha * (c == champion) for c in range(len(masses))] + [1 - self.alpha]
            (champion,) = play(last_masses, folds[rounds:], score, self.duel, scorer.generator, bouts)
            bouts[-1] = replace(bouts[-1], round=rounds)
            masses.append(0.0)
        if champion in forfeited:
            raise NothingUsableError("No candidate had a finite loss throughout the tournament.")

        tied = bool(first_scores) and not differed
        outcome = (
            f"{name_outcome(scorer, 'knockout', len(bouts) + 1, candidates[champion])}, "
            f"on {name_units(scorer, sum(map(len, folds)))}."
        )
        choice = Choice(
            candidates[champion],
            "exact" if self.duel == "sign" else "asymptotic",
            self._against(scorer, candidates, masses),
            as_scored=True,
            baseline=baseline @ field,
            details=self._details(scorer, candidates, masses, champion)
            | {"bouts": [asdict(bout) for bout in bouts]},
            warnings=[message] if (message := shortage(folds)) else [],
            notes=[TIED if tied else outcome],
        )
        if forfeited:
            warnings = [
                *choice.warnings,
                f"{len(forfeited)} candidates with a NaN or infinite loss were left out.",
            ]
            return replace(choice, promise="none", against="some losses were not finite", warnings=warnings)
        return choice
