"""What the race and the tournament share: averaged models compete, and one is returned as it was scored."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from awa_torch import baselines
from awa_torch._checks import as_simplex
from awa_torch.methods._base import Choice, Method, Scorer
from awa_torch.methods._search import Search, best_of
from awa_torch.methods._windows import default_windows

Candidates: TypeAlias = Sequence[Sequence[float]] | Callable[[Sequence[int]], Tensor]
Incumbent: TypeAlias = Sequence[float] | Callable[[Sequence[int]], Tensor]

TIED = (
    "All candidates tied on every example, so the winner was drawn by chance. "
    "Check that the loss suits the model, or use a finer one."
)


class Contest(Method):
    snapshots = "means"

    def __init__(
        self,
        candidates: Candidates | None,
        baseline: Sequence[float] | None,
        alpha: float | None,
        incumbent: Incumbent | None,
    ) -> None:
        if alpha is not None and not 0 < alpha < 1:
            raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha}.")
        if incumbent is not None and alpha is None:
            raise ValueError("An incumbent needs a level at which to defend it; pass alpha, such as 0.05.")
        if baseline is not None and candidates is None:
            raise ValueError(
                "The number of default windows depends on the run; pass candidates with baseline."
            )
        for name, given in {"candidates": candidates, "baseline": baseline, "incumbent": incumbent}.items():
            if given is not None and not callable(given):
                as_simplex(given, name)
        if baseline is not None and candidates is not None and not callable(candidates):
            as_simplex(baseline, "baseline", len(candidates))
        self.candidates = candidates
        self.baseline = baseline
        self.alpha = alpha
        self.incumbent = incumbent

    def _field(self, scorer: Scorer) -> tuple[Tensor, Tensor]:
        """(candidates, snapshots) weights, and the candidates' masses."""
        if self.candidates is None:
            windows = default_windows(scorer).values()
            field = torch.stack([window.weights for window in windows])
            return field, field.new_tensor([window.mass for window in windows])
        given = self.candidates(scorer.steps) if callable(self.candidates) else self.candidates
        candidates = as_simplex(given, "candidates", len(scorer)).cpu().reshape(-1, len(scorer))
        baseline = "uniform" if self.baseline is None else self.baseline
        return candidates, baselines._resolve(baseline, len(candidates)).cpu()

    def _incumbent(self, scorer: Scorer) -> Tensor:
        if self.incumbent is None:
            return scorer.only(len(scorer) - 1)
        given = self.incumbent(scorer.steps) if callable(self.incumbent) else self.incumbent
        return as_simplex(given, "incumbent", len(scorer)).cpu()

    def _work_without_contest(self, scorer: Scorer) -> int:
        if self.alpha is not None:
            return 0
        if self.candidates is None:
            return Search()._work(scorer)
        return int(self._field(scorer)[1].count_nonzero()) * scorer.examples

    def _without_contest(self, scorer: Scorer, reason: str) -> Choice:
        """With too few units, the best whole value wins, unless there is an incumbent to defend."""
        if self.alpha is not None:
            incumbent = self._incumbent(scorer)
            kept = f"The {scorer.describe(incumbent).removeprefix('the ')} was kept"
            warning = f"{kept}, since alpha={self.alpha:g} allows no change without evidence: {reason}."
            return Choice(incumbent, against=reason, as_scored=True, warnings=[warning])
        if self.candidates is None:
            choice, instead = Search().choose(scorer), "The search chose instead"
        else:
            field, masses = self._field(scorer)
            field, masses = field[masses > 0], masses[masses > 0]
            heaviest_first = masses.argsort(descending=True, stable=True).tolist()
            choice = best_of(scorer, list(field), list(map(scorer.loss, field)), heaviest_first)
            instead = "The candidate with the best value was returned instead"
        details = choice.details | {"own_sentence": False, "bounded": self.needs_bounded_loss}
        return replace(choice, against=f"{reason}. {instead}", details=details)

    def _against(self, scorer: Scorer, candidates: Sequence[Tensor], masses: Sequence[float]) -> str:
        """What the winner is promised to match. With `alpha`, the last candidate is the incumbent."""
        if self.alpha is not None:
            return f"{scorer.describe(candidates[-1])}, except with probability at most {self.alpha:g}"
        count = sum(mass > 0 for mass in masses)
        if self.candidates is not None:
            return f"a blind pick among the {count} candidates, by the odds they started with"
        late = sum(mass for weights, mass in zip(candidates, masses, strict=True) if weights[-1] > 0)
        return f"a blind pick among {count} windows of the run ({late:.0%} of the odds on those that reach its end)"

    def _details(
        self, scorer: Scorer, candidates: Sequence[Tensor], masses: Sequence[float], champion: int
    ) -> dict[str, Any]:
        entries = [
            scorer._entry(weights) | {"mass": mass} for weights, mass in zip(candidates, masses, strict=True)
        ]
        return {"candidates": entries, "champion": champion, "alpha": self.alpha}


def name_units(scorer: Scorer, count: int) -> str:
    one, many = ("example", "examples") if scorer.unit_size == 1 else ("batch", "batches")
    return f"{count:,} held-out {one if count == 1 else many}"


def name_outcome(scorer: Scorer, contest: str, entrants: int, winner: Tensor) -> str:
    return f"The {scorer.describe(winner).removeprefix('the ')} won a {contest} of {entrants} candidates"
