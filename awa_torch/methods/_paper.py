"""The paper's methods. Each snapshot is scored on examples of its own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate

import torch
from torch import Tensor

from awa_torch import baselines
from awa_torch._rules.strategies import peel, shuffled
from awa_torch.methods._base import Choice, Method, NothingUsableError, Scorer, check_bounded


def _plain_draw(scorer: Scorer) -> str:
    noun = scorer.wording.noun
    return f"a uniformly drawn {noun}" if len(set(scorer.sizes)) == 1 else f"a {noun} drawn by its length"


def first_half(scorer: Scorer) -> int:
    """How many snapshots have their middle in the first half of the steps."""
    total, ends = sum(scorer.sizes), accumulate(scorer.sizes)
    return sum(2 * end - size < total for end, size in zip(ends, scorer.sizes, strict=True))


def _score_apart(scorer: Scorer, baseline: Tensor, snapshots: Sequence[int], against: str) -> Choice:
    """Score `snapshots` on disjoint random slices. With too few examples, chance decides which go without."""
    if not snapshots:
        return _reweight(scorer, baseline, {}, against)
    if scorer._lacks_batches(len(snapshots)):
        losses = baseline.new_tensor([scorer.loss(scorer.only(snapshot)) for snapshot in snapshots])
        check_bounded(losses)
        choice = _reweight(
            scorer, baseline, dict(zip(snapshots, (1 - losses).tolist(), strict=True)), against
        )
        reason = f"the {len(snapshots)} {scorer.wording.noun}s scored need batches of their own, and {scorer.shortage}"
        return replace(choice, promise="none", against=reason)
    slices = shuffled(scorer.examples, scorer.generator).tensor_split(len(snapshots))
    order = shuffled(len(snapshots), scorer.generator).tolist()
    scores = {
        snapshot: _score(scorer, snapshot, slices[place])
        for snapshot, place in zip(snapshots, order, strict=True)
    }
    return _reweight(scorer, baseline, scores, against)


def _score(scorer: Scorer, snapshot: int, units: Tensor) -> float | None:
    return scorer._mean(scorer.scores(scorer.only(snapshot), units), units) if len(units) else None


def _reweight(scorer: Scorer, baseline: Tensor, own_scores: dict[int, float | None], against: str) -> Choice:
    """Share the scored snapshots' mass among them by S_peel. The others keep their baseline mass."""
    scores = torch.full_like(baseline, math.nan)
    attempted = torch.zeros_like(baseline, dtype=torch.bool)
    for snapshot, score in own_scores.items():
        if score is not None:
            attempted[snapshot], scores[snapshot] = True, score
    scored, failed = scores.isfinite(), attempted & scores.isnan()
    if failed.any() and not scored.any():
        raise NothingUsableError("Every snapshot that was scored had a NaN loss.")

    weights = baseline.masked_fill(failed, 0)
    if scored.any():
        mass = baseline[scored].sum()
        weights[scored] = mass * peel(scores[scored], baseline[scored] / mass)
    warnings, (noun, unit, _) = [], scorer.wording
    if unscored := len(own_scores) - int(attempted.sum()):
        warnings.append(
            f"Too few held-out examples: {unscored} of {len(own_scores)} {noun}s had none of their own and "
            "kept their baseline weight."
        )
    if failed.any():
        steps = ", ".join(str(scorer.steps[i]) for i in failed.nonzero().flatten().tolist())
        warnings.append(f"{noun.capitalize()}s with a NaN score were left out ({unit} {steps}).")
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

    Each snapshot starts with its share of the steps. Those in the first half of the run are scored, and share
    their weight again by S_peel, which for equal lengths is S_bern. A snapshot right in the middle is not scored.
    """

    name = "online_to_batch"
    _can_score_on_training = True

    def choose(self, scorer: Scorer) -> Choice:
        half, baseline = first_half(scorer), scorer.mean_of(0, len(scorer))
        if scorer.batches is not None:
            scores = {early: _score(scorer, early, scorer.batches[early + half]) for early in range(half)}
            return _reweight(scorer, baseline, scores, _plain_draw(scorer))
        unseen = half if scorer.unseen is None else min(half, scorer.unseen)
        return _score_apart(scorer, baseline, range(unseen), _plain_draw(scorer))


class Bern(_PaperMethod):
    """S_bern over all snapshots or, if they differ in length, S_peel from their shares of the steps."""

    name = "bern"

    def choose(self, scorer: Scorer) -> Choice:
        return _score_apart(scorer, scorer.mean_of(0, len(scorer)), range(len(scorer)), _plain_draw(scorer))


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
        snapshots = baseline.nonzero().flatten().tolist()
        label = f"{given} " if isinstance(given, str) else ""
        return _score_apart(
            scorer, baseline, snapshots, f"a {scorer.wording.noun} drawn from the {label}baseline"
        )
