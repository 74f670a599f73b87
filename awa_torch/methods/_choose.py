"""From snapshots, an evaluator and a method to the model that is handed back."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from awa_torch._checks import as_simplex
from awa_torch._directions import is_better
from awa_torch._evaluation.comparison import loss_of, scores_of
from awa_torch._evaluation.interfaces import Candidate, Evaluator, Rival, Snapshots, Units
from awa_torch._evaluation.subset import AsOneUnit
from awa_torch._messages import describe, the
from awa_torch._rules import strategies
from awa_torch.methods import Choice, Final, Method, OnlineToBatch, Scorer
from awa_torch.methods._advice import advice_on
from awa_torch.methods._guarantee import Guarantee, no_guarantee, state_guarantee
from awa_torch.methods._scorer import NotAMeanError, is_squashed, scorer_for, uniform_weights
from awa_torch.methods._search import best_of_sentence

ALL_TIED = "all candidates tied"


@dataclass(frozen=True)
class Outcome:
    """The model that was chosen.

    Attributes:
        choice: The method's answer.
        weights: Those of the mean that the `candidate` is, or is most like.
        summary: What it is, in plain words.
        drawn: The number of the snapshot that was selected by a draw, if one was.
        tried: The weights of each mean that the method scored.
        paper: The paper's average, if that competed.
        broken: A sentence on each model that measured better, and could not be used.
        all_tie: The user's evaluation could not tell any two models apart.
        advice: What the choice suggests about the run.
    """

    choice: Choice
    weights: Tensor
    candidate: Candidate
    summary: str
    guarantee: Guarantee
    drawn: int | None = None
    rival: Rival | None = None
    tried: Sequence[Tensor] = ()
    paper: "Outcome | None" = None
    broken: Sequence[str] = ()
    all_tie: bool = False
    advice: str | None = None

    def noting(self, note: str) -> "Outcome":
        return replace(self, choice=replace(self.choice, notes=[*self.choice.notes, note]))

    def replaced_by(self, rival: Rival, note: str) -> "Outcome":
        return replace(
            self,
            choice=replace(self.choice, weights=rival.weights),
            weights=rival.weights,
            candidate=rival.candidate,
            summary=rival.summary,
            guarantee=no_guarantee(f"this is {rival.summary}, which measured best on the same data"),
            drawn=None,
            rival=rival,
        ).noting(note)


class _PapersRow(OnlineToBatch):
    """Beside the search it promises nothing, so no loss needs to be refused."""

    _maps_any_loss = True


def choose(
    snapshots: Snapshots,
    evaluator: Evaluator | None,
    method: Method,
    rivals: Sequence[Rival] = (),
    seed: int = 0,
    select: bool = False,
    for_the_paper: Evaluator | None = None,
) -> Outcome:
    """With `select`, one snapshot is drawn by the method's weights. A method that scores nothing needs no evaluator.

    Under the search the `rivals` compete too, and so does the paper's average if it has an evaluator.
    """
    outcome = _by_method(snapshots, evaluator, method, seed, select)
    if evaluator is None:
        return outcome
    if method._admits_rivals:
        if for_the_paper is not None:
            outcome = _with_papers_average(outcome, snapshots, for_the_paper, seed)
        outcome = _best_of_all(outcome, snapshots, evaluator, rivals)
    if _all_tie(outcome, snapshots, evaluator):
        last = _by_method(snapshots, None, Final(), seed, select=False)
        return replace(last, guarantee=no_guarantee(ALL_TIED), paper=outcome.paper, all_tie=True)
    return outcome


def _by_method(
    snapshots: Snapshots, evaluator: Evaluator | None, method: Method, seed: int, select: bool
) -> Outcome:
    tried: dict[Hashable, Tensor] = {}

    def noted(score: Callable[..., Any]) -> Callable[..., Any]:
        def call(weights: Tensor, *examples: Tensor) -> Any:
            tried[snapshots.mix(weights).key] = weights.clone()
            return score(weights, *examples)

        return call

    try:
        scorer = scorer_for(method, snapshots, evaluator, seed)
        choice = method.choose(
            replace(scorer, losses=noted(scorer.losses), whole=scorer.whole and noted(scorer.whole))
        )
    except NotAMeanError:
        assert evaluator is not None
        return _by_method(snapshots, AsOneUnit(evaluator), method, seed, select)
    as_simplex(choice.weights, f"{type(method).__name__}'s Choice.weights", len(scorer))
    drawn = strategies.select(choice.weights, scorer.generator) if select and not choice.as_scored else None
    weights = choice.weights if drawn is None else scorer.only(drawn)
    guarantee = _guarantee(method, choice, evaluator, drawn is not None, snapshots.wording.noun)
    return Outcome(
        choice,
        weights,
        snapshots.mix(weights),
        scorer.describe(weights),
        guarantee,
        drawn,
        tried=[*tried.values()],
    )


def _guarantee(
    method: Method, choice: Choice, evaluator: Evaluator | None, selected: bool, noun: str
) -> Guarantee:
    units = Units(0, 0) if evaluator is None else evaluator.units
    kind, sentence = state_guarantee(choice, selected, units.no_guarantee, units.assumption, noun)
    if evaluator is not None and units.why_no_more is not None and kind != "none":
        mapped = ", mapped into [0, 1] with its order kept" if is_squashed(method, evaluator) else ""
        sentence += (
            f" This is about {evaluator.metric.name}{mapped}, and takes its batches for independent draws."
        )
    return Guarantee(kind, sentence)


def _with_papers_average(outcome: Outcome, snapshots: Snapshots, evaluator: Evaluator, seed: int) -> Outcome:
    """It scores other models on other examples than the search does, and a failure there must not cost the result."""
    try:
        paper = _by_method(snapshots, evaluator, method := _PapersRow(), seed, select=False)
    except Exception as error:
        return outcome.noting(f"The paper's rule has no row ({describe(error).rstrip('.')}).")
    mapped = ", mapped into [0, 1]" if is_squashed(method, evaluator) else ""
    choice = replace(paper.choice, details={"scored_by": f"{evaluator.metric.name}{mapped}"})
    summary = f"the paper's average, a {paper.summary}"
    paper = replace(paper, choice=choice, candidate=paper.candidate._replace(optional=True), summary=summary)
    return replace(outcome, paper=paper)


def _winner(losses: Sequence[float]) -> int:
    """The place of the lowest, if that is better than the first by more than rounding."""
    lowest = min(
        range(len(losses)), key=lambda place: losses[place] if math.isfinite(losses[place]) else math.inf
    )
    return lowest if not math.isfinite(losses[0]) or is_better(losses[lowest], losses[0], "min") else 0


def _best_of_all(
    searched: Outcome, snapshots: Snapshots, evaluator: Evaluator, rivals: Sequence[Rival]
) -> Outcome:
    """The sound model that measures best. A tie goes to the last step, and otherwise to a mean before a rival."""
    scorer, paper = scorer_for(Final(), snapshots, None, 0), searched.paper
    by_key: dict[Hashable, Rival] = {}
    for weights in (scorer.only(len(scorer) - 1), searched.weights, *searched.tried):
        mean = Rival("", scorer.describe(weights), snapshots.mix(weights), weights)
        by_key.setdefault(mean.candidate.key, mean)
    if paper is not None:
        by_key.setdefault(paper.candidate.key, Rival("", paper.summary, paper.candidate, paper.weights))
    means, broken = list(by_key.values()), []
    others = [rival for rival in rivals if rival.candidate.key not in by_key]
    sentence = best_of_sentence(len(means) + len(others), scorer)

    def best_among(models: Sequence[Rival]) -> Rival:
        return models[_winner([loss_of(evaluator, model.candidate) for model in models])]

    def is_rival(model: Rival) -> bool:
        return model.candidate.key not in by_key

    while not is_rival(best := best_among([*means, *others])):
        if (fault := snapshots.fault(best.candidate, best.weights)) is None:
            break
        broken.append(f"{the(best.summary, 'The')} was left out, as it is broken: {fault}.")
        means = [mean for mean in means if mean is not best]

    mean = best_among(means)
    choice = replace(
        searched.choice, weights=mean.weights, details=_details(searched, scorer, evaluator, mean)
    )
    outcome = replace(
        searched,
        choice=choice,
        weights=mean.weights,
        candidate=mean.candidate,
        summary=mean.summary,
        guarantee=Guarantee("none", sentence),
        broken=broken,
        advice=advice_on(snapshots, evaluator, scorer, mean.weights),
    )
    if is_rival(best):
        return outcome.replaced_by(
            best, f"The best of the {snapshots.wording.noun}s was {the(mean.summary)}."
        )
    return outcome


def _details(searched: Outcome, scorer: Scorer, evaluator: Evaluator, chosen: Rival) -> dict[str, Any]:
    """The search's list of its candidates, with the paper's average among them and the true champion."""
    entries = list(searched.choice.details.get("candidates", ()))
    if (paper := searched.paper) is not None:
        loss = loss_of(evaluator, paper.candidate)
        entry = {"label": paper.summary, "loss": loss if math.isfinite(loss) else None}
        entries.append(scorer._entry(paper.weights) | entry)
    champion = next((n for n, entry in enumerate(entries) if entry["label"] == chosen.summary), 0)
    return searched.choice.details | {"candidates": entries, "champion": champion}


def _all_tie(outcome: Outcome, snapshots: Snapshots, evaluator: Evaluator) -> bool:
    """Two models may tie by chance, so it takes three."""
    if not (evaluator.metric.own and outcome.tried) or snapshots.wording.names:  # members have no last step
        return False
    means = map(snapshots.mix, (*outcome.tried, uniform_weights(snapshots)))
    models = {model.key: model for model in (snapshots.final, outcome.candidate, *means)}
    first, *others = (scores_of(evaluator, model).value for model in models.values())
    return len(others) > 1 and all(value == first for value in others)
