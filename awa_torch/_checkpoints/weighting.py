"""The weights of existing checkpoints: from a table of scores, from a tournament, or from a baseline alone."""

import importlib
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from awa_torch import baselines
from awa_torch._checkpoints.mixing import Mixture
from awa_torch._checkpoints.reading import Checkpoint
from awa_torch._checks import as_floats, check_unit_range
from awa_torch._messages import describe
from awa_torch._rules.duels import Duel
from awa_torch._rules.strategies import bern, peel
from awa_torch._scoring.guarantee import state_guarantee
from awa_torch.methods import Scorer, Tournament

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


def from_scores(scores: Sequence[float | None], baseline: Tensor | None) -> tuple[Tensor, str]:
    if None in scores:
        weights = baselines.uniform(len(scores)) if baseline is None else baseline
        return (
            weights,
            f"No scores were given, so these are the {'uniform' if baseline is None else 'baseline'} weights.",
        )
    return bern(scores) if baseline is None else peel(scores, baseline), _SHARED_SET


def import_scorer(name: str) -> Callable[[dict[str, Any]], Any]:
    module, _, function = name.partition(":")
    if not module or not function:
        raise ValueError(f"--scorer {name}: write it as module:function.")
    sys.path.insert(0, os.getcwd())
    try:
        scorer: Callable[[dict[str, Any]], Any] = getattr(importlib.import_module(module), function)
    except Exception as error:
        raise ValueError(f"--scorer {name}: cannot be imported ({describe(error)}).") from error
    return scorer


def from_tournament(
    checkpoints: Sequence[Checkpoint],
    score: Callable[[dict[str, Any]], Any],
    baseline: Tensor | None,
    duel: Duel,
    generator: torch.Generator,
    on_scored: Callable[[], object],
) -> tuple[Tensor, str]:
    """Windows over the checkpoints compete or, given a baseline, the checkpoints themselves."""
    known: dict[tuple[float, ...], Tensor] = {}

    def all_scores(weights: Tensor) -> Tensor:
        if (key := tuple(weights.tolist())) not in known:
            state = Mixture(checkpoints, key).state()
            try:
                scores = as_floats(score(state), "its result").cpu().double()
                if duel == "sign":
                    check_unit_range(scores, "its result")
            except Exception as error:
                raise ValueError(f"--scorer failed with {describe(error)}") from error
            if scores.ndim != 1 or any(len(scores) != len(other) for other in known.values()):
                raise ValueError(
                    "--scorer must return one score for each example, for the same examples each time."
                )
            known[key] = scores
            on_scored()
        return known[key]

    n = len(checkpoints)
    singles = torch.eye(n, dtype=torch.float64)
    examples = len(all_scores(singles[-1]))
    scorer = Scorer(
        range(1, n + 1), [1] * n, examples, lambda weights, chosen: 1 - all_scores(weights)[chosen], generator
    )
    method = Tournament(duel) if baseline is None else Tournament(duel, singles.tolist(), baseline.tolist())
    choice = method.choose(scorer)
    proviso = "the scorer's examples are independent draws that did not influence training"
    return choice.weights, " ".join(
        [*choice.warnings, state_guarantee(choice, False, None, proviso).sentence]
    )
