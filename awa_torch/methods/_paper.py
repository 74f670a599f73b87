"""The paper's methods. Each snapshot is scored on examples of its own."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from awa_torch import baselines
from awa_torch._rules.bracket import shuffled
from awa_torch._rules.strategies import peel
from awa_torch.methods._base import Choice, Method, NothingUsableError, Scorer

_UNIFORM_DRAW = "a uniformly drawn snapshot"


def _own_slices(scorer: Scorer, snapshots: Sequence[int]) -> dict[int, Tensor]:
    """Disjoint random slices. With too few examples, chance decides which snapshots go without."""
    if not snapshots:
        return {}
    slices = shuffled(scorer.examples, scorer.generator).tensor_split(len(snapshots))
    order = shuffled(len(snapshots), scorer.generator).tolist()
    return {snapshot: slices[place] for snapshot, place in zip(snapshots, order, strict=True)}


def _reweight(scorer: Scorer, baseline: Tensor, slices: dict[int, Tensor], against: str) -> Choice:
    """Share the scored snapshots' mass among them by S_peel. The others keep their baseline mass."""
    scores = torch.full_like(baseline, math.nan)
    attempted = torch.zeros_like(baseline, dtype=torch.bool)
    for snapshot, examples in slices.items():
        if len(examples):
            attempted[snapshot] = True
            scores[snapshot] = scorer.scores(scorer.only(snapshot), examples).mean()
    scored, failed = scores.isfinite(), attempted & scores.isnan()
    if failed.any() and not scored.any():
        raise NothingUsableError("Every snapshot that was scored had a NaN loss.")

    weights = baseline.masked_fill(failed, 0)
    if scored.any():
        mass = baseline[scored].sum()
        weights[scored] = mass * peel(scores[scored], baseline[scored] / mass)
    warnings = []
    if unscored := len(slices) - int(attempted.sum()):
        warnings.append(
            f"Too few held-out examples: {unscored} of {len(slices)} snapshots had none of their own and "
            "kept their baseline weight."
        )
    if failed.any():
        steps = ", ".join(str(scorer.steps[i]) for i in failed.nonzero().flatten().tolist())
        warnings.append(f"Snapshots with a NaN score were left out (step {steps}).")
        return Choice(
            weights / weights.sum(), "none", "the loss was NaN on some examples",
            scores=scores, baseline=baseline, warnings=warnings,
        )  # fmt: skip
    return Choice(weights, "selection", against, scores=scores, baseline=baseline, warnings=warnings)


class _PaperMethod(Method):
    needs_bounded_loss = True
    # The weights are multilinear in the scores: more examples would not move their expectation.
    report_fraction = 0.5

    def _work(self, scorer: Scorer) -> int:
        return scorer.examples


class OnlineToBatch(_PaperMethod):
    """The paper's online-to-batch conversion.

    Of n snapshots the first h = n // 2 are scored, and share h / n of the weight by S_bern. The others,
    with the middle one if n is odd, get 1 / n each.
    """

    name = "online_to_batch"

    def choose(self, scorer: Scorer) -> Choice:
        half = len(scorer) // 2
        if scorer.batches is not None:
            slices = {snapshot: scorer.batches[snapshot + half] for snapshot in range(half)}
        else:
            slices = _own_slices(scorer, range(half if scorer.unseen is None else min(half, scorer.unseen)))
        return _reweight(scorer, baselines.uniform(len(scorer)), slices, _UNIFORM_DRAW)


class Bern(_PaperMethod):
    """S_bern over all snapshots."""

    name = "bern"

    def choose(self, scorer: Scorer) -> Choice:
        slices = _own_slices(scorer, range(len(scorer)))
        return _reweight(scorer, baselines.uniform(len(scorer)), slices, _UNIFORM_DRAW)


class Peel(_PaperMethod):
    """S_peel over all snapshots.

    Args:
        baseline: A name in `awa_torch.baselines`, a probability vector, or a function from the number of
            snapshots to one.
    """

    name = "peel"

    def __init__(self, baseline: str | Sequence[float] | Callable[[int], Tensor] = "polynomial") -> None:
        if not callable(baseline):
            baselines._resolve(baseline, None)
        self.baseline = baseline

    def choose(self, scorer: Scorer) -> Choice:
        given = self.baseline(len(scorer)) if callable(self.baseline) else self.baseline
        baseline = baselines._resolve(given, len(scorer)).cpu()
        slices = _own_slices(scorer, baseline.nonzero().flatten().tolist())
        label = f"{given} " if isinstance(given, str) else ""
        return _reweight(scorer, baseline, slices, f"a snapshot drawn from the {label}baseline")
