"""The weights of existing checkpoints: from a table of scores, from a tournament, or from a baseline alone."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from awa_torch import baselines
from awa_torch._checkpoints.files.checkpoint import MAIN, Checkpoint
from awa_torch._checkpoints.files.mixing import Mixture
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.finding.positions import timeline_of
from awa_torch._checks import as_floats, check_unit_range
from awa_torch._messages import describe
from awa_torch._rules.strategies import bern, peel
from awa_torch.methods import Race, Scorer, Tournament
from awa_torch.methods._guarantee import state_guarantee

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


class Judge:
    """Scores any mixture of the checkpoints with the user's function, and each only once."""

    def __init__(
        self,
        checkpoints: Sequence[Checkpoint],
        groups: Sequence[str],
        roles: Roles,
        score: Callable[[dict[str, Any]], Any],
        bounded: bool,
        ranks_only: bool,
        on_scored: Callable[[], object],
    ) -> None:
        self.count, self.bounded = len(checkpoints), bounded
        self.timeline = timeline_of(checkpoints)
        self._checkpoints, self._groups, self._roles = checkpoints, groups, roles
        self._score, self._on_scored = score, on_scored
        self._ranks_only = ranks_only
        self._known: dict[tuple[float, ...], Tensor] = {}

    def _state(self, weights: Sequence[float]) -> dict[str, Any]:
        """The model's state dict under the newest checkpoint's names or, if there are several, each by its title."""
        mixture, newest = Mixture(self._checkpoints, weights, self._roles), self._checkpoints[-1]

        def state_of(group: str) -> dict[str, Any]:
            state = mixture.state(newest.names_in(group))
            return {newest.entries[name].spot[1]: value for name, value in state.items()}

        if MAIN in self._groups:
            return state_of(MAIN)
        return {newest.titles[group]: state_of(group) for group in self._groups}

    def scores(self, weights: Tensor) -> Tensor:
        if (key := tuple(weights.tolist())) not in self._known:
            state = self._state(key)
            try:
                result = self._score(state)
                is_single = isinstance(result, Real) or getattr(result, "ndim", None) == 0
                scores = as_floats([float(result)] if is_single else result, "its result").cpu().double()
                if self.bounded and scores.numel() > 1:
                    check_unit_range(scores, "its result")
            except Exception as error:
                raise ValueError(f"--scorer failed with {describe(error)}") from error
            if scores.numel() < 2 and not (self._ranks_only and scores.numel()):
                raise ValueError(
                    "--scorer must return a score for each example. To choose by one metric of the whole "
                    "set, such as F1, use --evaluate."
                )
            if scores.ndim != 1 or any(len(scores) != len(other) for other in self._known.values()):
                raise ValueError(
                    "--scorer must return one score for each example, for the same examples each time."
                )
            self._known[key] = scores
            self._on_scored()
        return self._known[key]

    def notes(self) -> list[str]:
        titles = self._checkpoints[-1].titles
        if MAIN not in self._groups or len(self._groups) == 1:
            return []
        others = ", ".join(titles[group] for group in self._groups if group != MAIN)
        return [
            f"Caution: the scorer was given {titles[MAIN]}, so what is said here does not cover {others}. "
            "To score the file as your code loads it, use --evaluate."
        ]

    def mean_scores(self) -> list[float]:
        """Of each checkpoint alone; the lowest possible where that is NaN."""
        means = [self.scores(single).mean() for single in torch.eye(self.count, dtype=torch.float64)]
        return torch.stack(means).nan_to_num(nan=-torch.inf).tolist()


def from_contest(
    judge: Judge, baseline: Tensor | None, race: bool, generator: torch.Generator
) -> tuple[Tensor, str]:
    """Windows over the checkpoints compete or, given a baseline, the checkpoints themselves."""
    n = judge.count
    singles = torch.eye(n, dtype=torch.float64)
    examples = len(judge.scores(singles[-1]))
    scorer = Scorer(
        judge.timeline.counts,
        [1] * n,
        examples,
        lambda weights, chosen: 1 - judge.scores(weights)[chosen],
        generator,
    )
    candidates, masses = (None, None) if baseline is None else (singles.tolist(), baseline.tolist())
    method = (
        Race(candidates, masses, bounded=judge.bounded)
        if race
        else Tournament("sign" if judge.bounded else "t", candidates, masses)
    )
    choice = method.choose(scorer)
    proviso = "the scorer's examples are independent draws that did not influence training"
    sentences = [*choice.notes, *choice.warnings, state_guarantee(choice, False, None, proviso).sentence]
    return choice.weights, judge.timeline.reworded(" ".join(sentences))
