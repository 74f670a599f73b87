"""The race as a method: its candidates are averaged models, scored a stage at a time."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from awa_torch._rules.bracket import shuffled
from awa_torch._rules.race import LEAST_MASS, Array, Masses, plan_stages
from awa_torch._rules.strategies import random_fractions, select
from awa_torch.methods._base import Choice, NothingUsableError, Scorer, check_bounded
from awa_torch.methods._contest import TIED, Candidates, Contest, Incumbent, name_outcome, name_units

# A unit at most doubles a mass, so fewer than these cannot lift a light candidate, however good it is.
_FEWEST_UNITS = 16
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
        bounded: True takes the exact form, for a loss in [0, 1]. False takes the asymptotic form, for any
            finite loss. By default the form is exact just where the loss is known to be bounded.
    """

    name = "race"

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

    def _work(self, scorer: Scorer) -> int:
        runners = int(self._runners(scorer)[1].count_nonzero())
        stages = plan_stages(runners, scorer.examples, scorer.unit_size)
        return sum((stage.stop - stage.start) * stage.field for stage in stages)

    def _repeats(self, scorer: Scorer, exact: bool) -> int:
        """How often each unit counts. A few large batches hold more evidence than one update can take in."""
        if exact or self.alpha is not None:
            return 1
        return math.ceil(min(_FEWEST_UNITS / max(scorer.examples, 1), scorer.unit_size))

    def _mark_long_shots(self, scorer: Scorer) -> None:
        """The mean of the whole run is never one, since it also stands in the table."""
        field, masses = self._field(scorer)
        spared = [scorer.mean_of(0, len(scorer)), self._incumbent(scorer)]
        for weights in field[masses * len(masses) < _LONG_SHOT]:
            if scorer.mark_long_shot and not any(torch.equal(weights, other) for other in spared):
                scorer.mark_long_shot(weights)

    def choose(self, scorer: Scorer) -> Choice:
        self._mark_long_shots(scorer)
        field, baseline = self._runners(scorer)
        exact = scorer.bounded if self.bounded is None else self.bounded
        course = _Course(scorer, field, baseline, exact, self._repeats(scorer, exact))
        chances = course.run(LEAST_MASS * (self.alpha or 1))
        champion: int = select(chances, scorer.generator)

        candidates, masses = list(field), baseline.tolist()
        outcome = (
            f"{name_outcome(scorer, 'race', int(baseline.count_nonzero()), field[champion])}: "
            f"{name_units(scorer, course.scored)} took its chance in the final draw from "
            f"{masses[champion]:.1%} to {chances[champion]:.1%}."
        )
        choice = Choice(
            field[champion],
            "exact" if exact else "asymptotic",
            self._against(scorer, candidates, masses),
            as_scored=True,
            baseline=baseline @ field,
            details=self._details(scorer, candidates, masses, champion) | {"history": course.history},
            notes=[TIED if course.tied else outcome],
        )
        if course.warnings:
            return replace(
                choice, promise="none", against="some losses were not finite", warnings=course.warnings
            )
        if scorer.examples >= _FEWEST_UNITS:
            return choice
        few = f"the race had only {name_units(scorer, scorer.examples)}"
        if exact:
            return replace(choice, notes=[*choice.notes, f"The chances could not move far, as {few}."])
        return replace(choice, promise="none", against=f"{few}, and needs {_FEWEST_UNITS} with this loss")


class _Course:
    """One running of a race.

    Attributes:
        scored: How many units were scored. The race ends early once one candidate has all the mass.
        history: Every candidate's mass, after so many examples.
    """

    def __init__(self, scorer: Scorer, field: Tensor, baseline: Tensor, exact: bool, repeats: int) -> None:
        self._scorer, self._field, self._exact, self._repeats = scorer, field, exact, repeats
        self._masses = Masses(baseline.numpy(), scorer.examples * repeats, exact)
        self._disqualified = self._skipped = 0
        self._compared = self._differed = False
        self.scored = 0
        self.history: dict[str, list[object]] = {"examples": [], "masses": []}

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

    def run(self, least_mass: float) -> Array:
        """The chance of each candidate at the end."""
        scorer, masses = self._scorer, self._masses
        order = shuffled(scorer.examples, scorer.generator)
        # Repeated units take turns over a whole stage, or the first of them would decide alone.
        stride = scorer.examples if self._repeats > 1 else math.ceil(scorer.examples / _HISTORY_POINTS)
        self._record()
        for stage in plan_stages(len(masses.live), scorer.examples, scorer.unit_size):
            if stage.start:
                masses.thin(stage.field, least_mass, self._coin)
                if len(masses.live) == 1:
                    self._record()
                    break
            scores = self._score(order[stage.start : stage.stop])
            usable = np.isfinite(scores).all(0)
            self._skipped += int((~usable).sum())
            scores = np.where(usable, scores, 0.0)
            self._compared |= len(scores) > 1
            self._differed |= bool((scores != scores[0]).any())
            for start in range(0, scores.shape[1], stride):
                lap = scores[:, start : start + stride]
                masses.advance(np.tile(lap, self._repeats))
                self.scored += lap.shape[1]
                self._record()
        if self._skipped == self.scored > 0:
            raise NothingUsableError("No candidate had a finite loss in the race.")
        return masses.of_all()

    def _score(self, units: Tensor) -> Array:
        """The live candidates' scores. Those with more NaN or infinite losses than the soundest go out."""
        losses = torch.stack([self._scorer.losses(self._field[c], units) for c in self._masses.live.tolist()])
        failures = (~losses.isfinite()).sum(1)
        out = failures > failures.min()
        if self._exact:
            check_bounded(losses[losses.isfinite()])
        if out.any():
            self._masses.disqualify(out.numpy())
            self._disqualified += int(out.sum())
        return (-losses[~out]).double().numpy()

    def _coin(self, chance: float) -> bool:
        return float(random_fractions((), self._scorer.generator)) < chance

    def _record(self) -> None:
        self.history["examples"].append(round(self.scored * self._scorer.unit_size))
        self.history["masses"].append(self._masses.of_all().round(4).tolist())
