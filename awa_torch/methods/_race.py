"""The race as a method: its candidates are averaged models, scored on shared units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from awa_torch import baselines
from awa_torch._checks import as_simplex
from awa_torch._messages import the
from awa_torch._rules.handicaps import FEWEST_UNITS, Array, handicap_chances
from awa_torch._rules.race import LEAST_MASS, Masses, plan_stages
from awa_torch._rules.strategies import random_fractions, select, shuffled
from awa_torch.methods._base import Choice, Method, NothingUsableError, Scorer, check_bounded
from awa_torch.methods._search import Search, best_of
from awa_torch.methods._windows import default_windows

Candidates: TypeAlias = Sequence[Sequence[float]] | Callable[[Sequence[int]], Tensor]
Incumbent: TypeAlias = Sequence[float] | Callable[[Sequence[int]], Tensor]

TIED = (
    "All candidates tied on every example, so the winner was drawn by chance. "
    "Check that the loss suits the model, or use a finer one."
)

# In the exact race a unit at most doubles a mass, so fewer than these cannot lift a light candidate.
_FEW_UNITS = 16
_HISTORY_POINTS = 64
_UNLIKELY = 0.75  # of an even share of the mass


def _name_units(scorer: Scorer, count: int) -> str:
    one, many = ("example", "examples") if scorer.unit_size == 1 else ("batch", "batches")
    return f"{count:,} held-out {one if count == 1 else many}"


class Race(Method):
    """A race between averaged models on shared examples, whose winner is returned exactly as it was scored.

    Args:
        candidates: Weight vectors over the snapshots, or a function from the snapshots' steps to them. By
            default, the final iterate and windows over the run.
        baseline: The mass of each candidate. Uniform by default over candidates that you pass.
        alpha: The incumbent starts with mass 1 - alpha, so that a worse model replaces it with probability
            at most `alpha`.
        incumbent: A weight vector, or a function from the steps to one. By default the final iterate.
        bounded: True takes the exact form, for a loss in [0, 1]. False takes the form with handicaps, which
            is asymptotic, for any finite loss. By default it is exact just where the loss is known to be bounded.
    """

    name = "race"
    snapshots = "means"
    _ranks_averages = True
    _remedy_if_worse = "Race(alpha=0.05) replaces it only on strong evidence"

    def __init__(
        self,
        candidates: Candidates | None = None,
        baseline: Sequence[float] | None = None,
        alpha: float | None = None,
        incumbent: Incumbent | None = None,
        bounded: bool | None = None,
    ) -> None:
        if bounded is not None and not isinstance(bounded, bool):
            raise ValueError(f"bounded must be True, False or None, not {bounded!r}.")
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
        self.bounded = bounded
        self.needs_bounded_loss = bool(bounded)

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

    def _work_without_race(self, scorer: Scorer) -> int:
        if self.alpha is not None:
            return 0
        if self.candidates is None:
            return Search()._work(scorer)
        return int(self._field(scorer)[1].count_nonzero()) * scorer.examples

    def _without_race(self, scorer: Scorer, reason: str) -> Choice:
        """With too few units, the best whole value wins, unless there is an incumbent to defend."""
        if self.alpha is not None:
            incumbent = self._incumbent(scorer)
            kept = f"{the(scorer.describe(incumbent), 'The')} was kept"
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

    def _runners(self, scorer: Scorer) -> tuple[Tensor, Tensor]:
        """The field and, with `alpha`, the incumbent last, which takes over from any candidate like it."""
        field, masses = self._field(scorer)
        if self.alpha is None:
            return field, masses
        incumbent = self._incumbent(scorer)
        differs = (field != incumbent).any(1)
        challengers = self.alpha * masses[differs]
        return (
            torch.cat([field[differs], incumbent[None]]),
            torch.cat([challengers, 1 - challengers.sum(0, keepdim=True)]),
        )

    def _is_exact(self, scorer: Scorer) -> bool:
        return scorer.bounded if self.bounded is None else self.bounded

    def _lacks_units(self, scorer: Scorer) -> bool:
        """The exact promise holds for any number of single examples."""
        takes_any = self._is_exact(scorer) and scorer.shortage is None
        return scorer.examples < FEWEST_UNITS and not takes_any

    def _work(self, scorer: Scorer) -> int:
        if self._lacks_units(scorer):
            return self._work_without_race(scorer)
        runners = int(self._runners(scorer)[1].count_nonzero())
        if not self._is_exact(scorer):
            return runners * scorer.examples
        stages = plan_stages(runners, scorer.examples, scorer.unit_size)
        return sum((stage.stop - stage.start) * stage.field for stage in stages)

    def _mark_unlikely(self, scorer: Scorer) -> None:
        """The mean of the whole run is never one, since it also stands in the table."""
        field, masses = self._field(scorer)
        spared = [scorer.mean_of(0, len(scorer)), self._incumbent(scorer)]
        for weights in field[masses * len(masses) < _UNLIKELY]:
            if scorer.mark_long_shot and not any(torch.equal(weights, other) for other in spared):
                scorer.mark_long_shot(weights)

    def choose(self, scorer: Scorer) -> Choice:
        few = f"had only {_name_units(scorer, scorer.examples)}"
        if self._lacks_units(scorer):
            needs = f"the race needs {FEWEST_UNITS} {'batches' if scorer.shortage else 'examples'}"
            return self._without_race(scorer, f"{needs}, and {scorer.shortage or few}")
        field, baseline = self._runners(scorer)
        course = _Course(scorer, field, baseline)
        if exact := self._is_exact(scorer):
            self._mark_unlikely(scorer)
            chances = course.run_exact(LEAST_MASS * (self.alpha or 1))
        else:
            chances = course.run_with_handicaps()
        champion: int = select(chances, scorer.generator)

        candidates, masses = list(field), baseline.tolist()
        entries = [scorer._entry(one) | {"mass": mass} for one, mass in zip(candidates, masses, strict=True)]
        details: dict[str, Any] = {"candidates": entries, "champion": champion, "alpha": self.alpha}
        if exact:
            details["history"] = course.history
        else:
            for number, entry in enumerate(entries):
                entry |= {"loss": course.losses.get(number), "chance": float(chances[number])}
        winner = the(scorer.describe(field[champion]), "The")
        outcome = (
            f"{winner} won a race of {int(baseline.count_nonzero())} candidates: "
            f"{_name_units(scorer, course.scored)} took its chance in the final draw from "
            f"{masses[champion]:.1%} to {chances[champion]:.1%}."
        )
        notes = [TIED if course.tied else outcome]
        if exact and scorer.examples < _FEW_UNITS:
            notes.append(f"The chances could not move far, as the race {few}.")
        choice = Choice(
            field[champion],
            "exact" if exact else "asymptotic",
            self._against(scorer, candidates, masses),
            as_scored=True,
            baseline=baseline @ field,
            details=details,
            warnings=course.warnings,
            notes=notes,
        )
        if course.warnings:
            return replace(choice, promise="none", against="some losses were not finite")
        return choice if course.scored else replace(choice, promise="none", against="nothing was scored")


class _Course:
    """One running of a race, which gives the chance of each candidate.

    Attributes:
        scored: How many units were scored. The exact race ends early once one candidate has all the mass.
        history: In the exact race, every candidate's mass after so many examples.
        losses: With handicaps, the mean loss of each candidate that has one, by its number.
    """

    def __init__(self, scorer: Scorer, field: Tensor, baseline: Tensor) -> None:
        self._scorer, self._field = scorer, field
        self._masses = Masses(baseline.numpy(), scorer.examples)
        self._disqualified = self._skipped = 0
        self._compared = self._differed = False
        self.scored = 0
        self.history: dict[str, list[Any]] = {"examples": [], "masses": []}
        self.losses: dict[int, float] = {}

    @property
    def tied(self) -> bool:
        return self._compared and not self._differed

    @property
    def warnings(self) -> list[str]:
        warnings = []
        if self._disqualified:
            warnings.append(f"{self._disqualified} candidates with a NaN or infinite loss were left out.")
        if self._skipped:
            warnings.append(
                f"The race skipped {_name_units(self._scorer, self._skipped)} with NaN or infinite losses, "
                "since no candidate was free of them."
            )
        return warnings

    def run_with_handicaps(self) -> Array:
        scorer, units = self._scorer, torch.arange(self._scorer.examples, device="cpu")
        losses, usable = self._losses(units, bounded=False)
        self.scored = len(units)
        losses, units = losses[:, usable], units[usable]
        if len(units) < FEWEST_UNITS:
            raise NothingUsableError("No candidate had enough finite losses for the race.")
        live, chances = self._masses.live, self._masses.of_all()
        self.losses = {c: scorer._mean(own, units) for c, own in zip(live.tolist(), losses, strict=True)}
        sizes = scorer._sizes_of(units).numpy()
        chances[live] = handicap_chances(-losses.numpy(), chances[live], sizes, scorer.generator)
        return chances

    def run_exact(self, least_mass: float) -> Array:
        scorer, masses = self._scorer, self._masses
        order = shuffled(scorer.examples, scorer.generator)
        stride = math.ceil(scorer.examples / _HISTORY_POINTS)
        self._record()
        for stage in plan_stages(len(masses.live), scorer.examples, scorer.unit_size):
            if stage.start:
                masses.thin(stage.field, least_mass, self._coin)
                if len(masses.live) == 1:
                    self._record()
                    break
            units = order[stage.start : stage.stop]
            losses, usable = self._losses(units, bounded=True)
            for lap in scorer._by_size(-losses.where(usable, 0.0), units).split(stride, dim=1):
                masses.advance(lap.numpy())
                self.scored += lap.shape[1]
                self._record()
        if self._skipped == self.scored > 0:
            raise NothingUsableError("No candidate had a finite loss in the race.")
        return masses.of_all()

    def _losses(self, units: Tensor, bounded: bool) -> tuple[Tensor, Tensor]:
        """The live candidates' losses, and the units on which all are finite.

        Candidates with more NaN or infinite losses than the soundest go out.
        """
        losses = torch.stack([self._scorer.losses(self._field[c], units) for c in self._masses.live.tolist()])
        if bounded:
            check_bounded(losses[losses.isfinite()])
        failures = (~losses.isfinite()).sum(1)
        out = failures > failures.min()
        if out.any():
            self._masses.disqualify(out.numpy())
            self._disqualified += int(out.sum())
        losses = losses[~out].double()
        usable = losses.isfinite().all(0)
        self._skipped += int((~usable).sum())
        self._compared |= len(losses) > 1
        self._differed |= bool((losses != losses[0])[:, usable].any())
        return losses, usable

    def _coin(self, chance: float) -> bool:
        return float(random_fractions((), self._scorer.generator)) < chance

    def _record(self) -> None:
        self.history["examples"].append(round(self.scored * self._scorer.unit_size))
        self.history["masses"].append(self._masses.of_all().round(4).tolist())
