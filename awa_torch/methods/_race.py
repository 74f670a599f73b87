"""The race as a method: its candidates are averaged models, scored on shared units."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from awa_torch._rules.bracket import shuffled
from awa_torch._rules.handicaps import FEWEST_UNITS, Array, handicap_chances
from awa_torch._rules.race import LEAST_MASS, Masses, plan_stages
from awa_torch._rules.strategies import random_fractions, select
from awa_torch.methods._base import Choice, NothingUsableError, Scorer, check_bounded
from awa_torch.methods._contest import TIED, Candidates, Contest, Incumbent, name_outcome, name_units

# In the exact race a unit at most doubles a mass, so fewer than these cannot lift a light candidate.
_FEW_UNITS = 16
_HISTORY_POINTS = 64
_LONG_SHOT = 0.75  # of an even share of the mass


class Race(Contest):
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
        super().__init__(candidates, baseline, alpha, incumbent)
        self.bounded = bounded
        self.needs_bounded_loss = bool(bounded)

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
            return self._work_without_contest(scorer)
        runners = int(self._runners(scorer)[1].count_nonzero())
        if not self._is_exact(scorer):
            return runners * scorer.examples
        stages = plan_stages(runners, scorer.examples, scorer.unit_size)
        return sum((stage.stop - stage.start) * stage.field for stage in stages)

    def _mark_long_shots(self, scorer: Scorer) -> None:
        """The mean of the whole run is never one, since it also stands in the table."""
        field, masses = self._field(scorer)
        spared = [scorer.mean_of(0, len(scorer)), self._incumbent(scorer)]
        for weights in field[masses * len(masses) < _LONG_SHOT]:
            if scorer.mark_long_shot and not any(torch.equal(weights, other) for other in spared):
                scorer.mark_long_shot(weights)

    def choose(self, scorer: Scorer) -> Choice:
        few = f"had only {name_units(scorer, scorer.examples)}"
        if self._lacks_units(scorer):
            needs = f"the race needs {FEWEST_UNITS} {'batches' if scorer.shortage else 'examples'}"
            return self._without_contest(scorer, f"{needs}, and {scorer.shortage or few}")
        field, baseline = self._runners(scorer)
        course = _Course(scorer, field, baseline)
        if exact := self._is_exact(scorer):
            self._mark_long_shots(scorer)
            chances = course.run_exact(LEAST_MASS * (self.alpha or 1))
        else:
            chances = course.run_with_handicaps()
        champion: int = select(chances, scorer.generator)

        candidates, masses = list(field), baseline.tolist()
        details = self._details(scorer, candidates, masses, champion)
        if exact:
            details["history"] = course.history
        else:
            for number, entry in enumerate(details["candidates"]):
                entry |= {"loss": course.losses.get(number), "chance": float(chances[number])}
        outcome = (
            f"{name_outcome(scorer, 'race', int(baseline.count_nonzero()), field[champion])}: "
            f"{name_units(scorer, course.scored)} took its chance in the final draw from "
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
                f"The race skipped {name_units(self._scorer, self._skipped)} with NaN or infinite losses, "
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
