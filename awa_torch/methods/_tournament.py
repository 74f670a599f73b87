"""The tournament as a method: its candidates are averaged models, scored only when they play."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace

import torch
from torch import Tensor

from awa_torch import baselines
from awa_torch._checks import as_simplex, check_option
from awa_torch._rules.bracket import Bout, count_rounds, deal_folds, play, shortage
from awa_torch._rules.duels import FEWEST_EXAMPLES, Duel
from awa_torch.methods._base import Choice, Method, NothingUsableError, Scorer
from awa_torch.methods._windows import default_windows


class Tournament(Method):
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
    snapshots = "means"

    def __init__(
        self,
        duel: Duel = "sign",
        candidates: Sequence[Sequence[float]] | Callable[[Sequence[int]], Tensor] | None = None,
        baseline: Sequence[float] | None = None,
        alpha: float | None = None,
        incumbent: Sequence[float] | Callable[[Sequence[int]], Tensor] | None = None,
    ) -> None:
        check_option(duel, "duel", list(FEWEST_EXAMPLES))
        if alpha is not None and not 0 < alpha < 1:
            raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha}.")
        if incumbent is not None and alpha is None:
            raise ValueError("An incumbent needs a level for its duel; pass alpha, such as 0.05.")
        if baseline is not None and candidates is None:
            raise ValueError(
                "The number of default windows depends on the run; pass candidates with baseline."
            )
        for name, given in {"candidates": candidates, "baseline": baseline, "incumbent": incumbent}.items():
            if given is not None and not callable(given):
                as_simplex(given, name)
        if baseline is not None and candidates is not None and not callable(candidates):
            as_simplex(baseline, "baseline", len(candidates))
        self.duel = duel
        self.candidates = candidates
        self.baseline = baseline
        self.alpha = alpha
        self.incumbent = incumbent
        self.name = "tournament" if duel == "sign" else "tournament_t"
        self.needs_bounded_loss = duel == "sign"

    def _field(self, scorer: Scorer) -> tuple[Tensor, Tensor]:
        if self.candidates is None:
            return default_windows(scorer)
        given = self.candidates(scorer.steps) if callable(self.candidates) else self.candidates
        candidates = as_simplex(given, "candidates", len(scorer)).cpu().reshape(-1, len(scorer))
        baseline = "uniform" if self.baseline is None else self.baseline
        return candidates, baselines._resolve(baseline, len(candidates)).cpu()

    def _incumbent(self, scorer: Scorer) -> Tensor:
        if self.incumbent is None:
            return scorer.only(len(scorer) - 1)
        given = self.incumbent(scorer.steps) if callable(self.incumbent) else self.incumbent
        return as_simplex(given, "incumbent", len(scorer)).cpu()

    def choose(self, scorer: Scorer) -> Choice:
        field, baseline = self._field(scorer)
        candidates, masses = list(field), baseline.tolist()
        rounds = count_rounds(masses)
        folds = deal_folds(scorer.examples, rounds + (self.alpha is not None), self.duel, scorer.generator)
        forfeited = set()

        def score(candidate: int, fold: Tensor) -> Tensor:
            weights = candidates[candidate]
            scores = scorer.scores(weights, fold) if self.duel == "sign" else -scorer.losses(weights, fold)
            if not scores.isfinite().all():
                forfeited.add(candidate)
            return scores

        bouts: list[Bout] = []
        (champion,) = play(masses, folds[:rounds], score, self.duel, scorer.generator, bouts)
        against = "a candidate drawn from the baseline"
        if self.alpha is not None:
            incumbent = self._incumbent(scorer)
            candidates.append(incumbent)
            last_masses = [self.alpha * (c == champion) for c in range(len(masses))] + [1 - self.alpha]
            (champion,) = play(last_masses, folds[rounds:], score, self.duel, scorer.generator, bouts)
            bouts[-1] = replace(bouts[-1], round=rounds)
            masses.append(0.0)
            against = f"{scorer.describe(incumbent)}, except with probability at most {self.alpha:g}"
        if champion in forfeited:
            raise NothingUsableError("No candidate had a finite loss throughout the tournament.")

        choice = Choice(
            candidates[champion],
            "exact" if self.duel == "sign" else "asymptotic",
            against,
            as_scored=True,
            baseline=baseline @ field,
            details={
                "candidates": [_entry(scorer, *pair) for pair in zip(candidates, masses, strict=True)],
                "bouts": [asdict(bout) for bout in bouts],
                "champion": champion,
                "alpha": self.alpha,
            },
            warnings=[message] if (message := shortage(folds)) else [],
        )
        if forfeited:
            warnings = [
                *choice.warnings,
                f"{len(forfeited)} candidates with a NaN or infinite loss were left out.",
            ]
            return replace(choice, promise="none", against="some losses were not finite", warnings=warnings)
        return choice


def _entry(scorer: Scorer, weights: Tensor, mass: float) -> dict[str, object]:
    used = torch.nonzero(weights).flatten().tolist()
    return {
        "label": scorer.describe(weights),
        "first_step": (scorer.first_steps or scorer.steps)[used[0]],
        "last_step": scorer.steps[used[-1]],
        "mass": mass,
    }
