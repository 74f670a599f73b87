"""From snapshots, an evaluator and a method to the model that is handed back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from awa_torch._checks import as_simplex
from awa_torch._choosing.advice import advice_on
from awa_torch._choosing.comparison import loss_of
from awa_torch._choosing.interfaces import Candidate, Evaluator, Rival, Snapshots, Units
from awa_torch._choosing.scorer import NotAMeanError, is_squashed, scorer_for
from awa_torch._choosing.subset import AsOneUnit
from awa_torch._directions import is_better, is_tie
from awa_torch._rules import strategies
from awa_torch.methods import Choice, Method
from awa_torch.methods._guarantee import Guarantee, no_guarantee, state_guarantee


@dataclass(frozen=True)
class Outcome:
    """The model that was chosen.

    Attributes:
        choice: The method's answer.
        weights: Those of the mean that the `candidate` is, or is most like.
        summary: What it is, in plain words.
        drawn: The number of the snapshot that was selected by a draw, if one was.
        advice: What the choice suggests about the run.
    """

    choice: Choice
    weights: Tensor
    candidate: Candidate
    summary: str
    guarantee: Guarantee
    drawn: int | None = None
    rival: Rival | None = None
    advice: str | None = None

    def replaced_by(self, rival: Rival, note: str) -> "Outcome":
        choice = replace(self.choice, weights=rival.weights, notes=[*self.choice.notes, note])
        guarantee = no_guarantee(f"this is {rival.summary}, which measured best on the same data")
        return Outcome(
            choice, rival.weights, rival.candidate, rival.summary, guarantee, None, rival, self.advice
        )


def choose(
    snapshots: Snapshots,
    evaluator: Evaluator | None,
    method: Method,
    rivals: Sequence[Rival] = (),
    seed: int = 0,
    select: bool = False,
) -> Outcome:
    """With `select`, one snapshot is drawn by the method's weights. A method that scores nothing needs no evaluator."""
    try:
        outcome = _by_method(snapshots, evaluator, method, seed, select)
    except NotAMeanError:
        assert evaluator is not None
        outcome = _by_method(snapshots, AsOneUnit(evaluator), method, seed, select)
    if evaluator is not None and method._admits_rivals:
        outcome = _against_rivals(outcome, rivals, evaluator, snapshots.final)
    return outcome


def _by_method(
    snapshots: Snapshots, evaluator: Evaluator | None, method: Method, seed: int, select: bool
) -> Outcome:
    scorer = scorer_for(method, snapshots, evaluator, seed)
    choice = method.choose(scorer)
    as_simplex(choice.weights, f"{type(method).__name__}'s Choice.weights", len(scorer))
    drawn = strategies.select(choice.weights, scorer.generator) if select and not choice.as_scored else None
    weights = choice.weights if drawn is None else scorer.only(drawn)
    guarantee = _guarantee(method, choice, evaluator, drawn is not None)
    outcome = Outcome(choice, weights, snapshots.mix(weights), scorer.describe(weights), guarantee, drawn)
    if evaluator is not None and method._admits_rivals:
        return replace(outcome, advice=advice_on(snapshots, evaluator, scorer, weights))
    return outcome


def _guarantee(method: Method, choice: Choice, evaluator: Evaluator | None, selected: bool) -> Guarantee:
    units = Units(0, 0) if evaluator is None else evaluator.units
    kind, sentence = state_guarantee(choice, selected, units.no_guarantee, units.proviso)
    if evaluator is not None and units.shortage is not None and kind != "none":
        mapped = ", mapped into [0, 1] with its order kept" if is_squashed(method, evaluator) else ""
        sentence += (
            f" This is about {evaluator.metric.name}{mapped}, and takes its batches for independent draws."
        )
    return Guarantee(kind, sentence)


def _against_rivals(
    chosen: Outcome, rivals: Sequence[Rival], evaluator: Evaluator, final: Candidate
) -> Outcome:
    outcome, loss = chosen, partial(loss_of, evaluator)
    for rival in rivals:
        own, leading = loss(rival.candidate), loss(outcome.candidate)
        # A best-so-far metric gives every model the record, which the best checkpoint earned.
        holds_record = rival.keeps_ties and is_tie(own, leading) and is_tie(own, loss(final))
        if (math.isfinite(own) and is_better(own, leading, "min")) or holds_record:
            note = f"The best of the snapshots was the {chosen.summary.removeprefix('the ')}."
            outcome = chosen.replaced_by(rival, note)
    return outcome
