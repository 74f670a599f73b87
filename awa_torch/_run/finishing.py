"""From snapshots to a result: score, weight, select or average, and compare."""

import math
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from awa_torch._directions import is_better
from awa_torch._messages import describe
from awa_torch._model.batches import cloned
from awa_torch._model.state import ModelState
from awa_torch._rules.bracket import shuffled
from awa_torch._rules.strategies import select
from awa_torch._run.classifier_check import NotAClassifierError
from awa_torch._run.host import BestCheckpoint, Data, Host
from awa_torch._run.options import ROWS, Settings
from awa_torch._run.result import BEST, Result
from awa_torch._run.scoring_data import Pool, ScoringData
from awa_torch._run.table import Table
from awa_torch._sandbox import sandbox
from awa_torch._sandbox.defaults import (
    derived_seed,
    reseed,
)
from awa_torch._sandbox.saved_state import SavedState
from awa_torch._scoring.by_validation import NotAMeanError, SwappedWeightsError, ValidationScores
from awa_torch._scoring.candidates import Candidates
from awa_torch._scoring.classifier import zero_one_of_probability
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.measure import Candidate, Squash
from awa_torch._scoring.soundness import UnsoundResultError
from awa_torch._scoring.training_batches import TrainingData
from awa_torch._store import Timeline, best_average, share_up_to
from awa_torch.losses import _is_bounded
from awa_torch.methods import Choice, Final, Method, Scorer
from awa_torch.methods._base import NothingUsableError
from awa_torch.methods._guarantee import Guarantee, no_guarantee, state_guarantee

_MOST_UNITS_FOR_SCALE = 8
_EXAMPLES_TO_CHECK = 16

# Stores the model under a name. It is also told which entries validation wrote.
Keep = Callable[[str, Collection[str]], None]


class _Outcome(NamedTuple):
    choice: Choice
    weights: Tensor  # of the model to build
    drawn: int | None  # the snapshot that was selected, if one was
    guarantee: Guarantee
    model: Candidate
    summary: str
    is_mixture: bool = True  # rather than a model from elsewhere, which the weights only resemble


def unchanged_result(method: Method, step: int, reason: str, run_dir: Path) -> Result:
    """The result of a run that keeps its trained weights, unmeasured."""
    one, unknown = torch.ones(1, dtype=torch.float64, device="cpu"), dict.fromkeys(ROWS, math.nan)
    kind, sentence = no_guarantee("the trained weights were kept as they are")
    return Result(
        method.name, f"the final iterate at step {step:,}", [step], one, one * math.nan, one, None,
        unknown, unknown, unknown, "no examples", sentence, kind, run_dir, [reason], {"unchanged": True},
    )  # fmt: skip


def candidates_of(
    timeline: Timeline,
    state: ModelState,
    evaluator: Evaluator,
    data: Data,
    settings: Settings,
    cleanup: ExitStack,
) -> Candidates:
    lack = f"there was no training data to measure them on. {data.training_remedy}".strip()
    training = TrainingData(
        data.training, lack, settings.batchnorm_examples, evaluator, timeline.folder, cleanup
    )
    return Candidates(timeline, state, evaluator.ranks, training, settings.state_rules)


def running_weights(timeline: Timeline, step: int) -> Tensor:
    """Each snapshot's share of the running average at `step`."""
    origin = timeline.manifest.ledger.origin
    edges = torch.tensor([origin, *(s.last for s in timeline.segments)], dtype=torch.float64, device="cpu")
    weights: Tensor = share_up_to(edges.clamp(max=step) - origin, max(step - origin, 1)).diff()
    return weights / weights.sum()


class Finishing:
    """One pass over a stopped run. It leaves the model holding the adaptive result."""

    def __init__(
        self, settings: Settings, host: Host, data: Data, timeline: Timeline, cleanup: ExitStack, bar: bool
    ) -> None:
        if not timeline.segments:
            raise NothingUsableError(" ".join(["No snapshot is usable.", *timeline.warnings]))
        self._settings, self._host, self._timeline, self._ranks = settings, host, timeline, host.ranks
        self._evaluator = evaluator = host.evaluator(settings.loss)
        self.warnings = list(timeline.warnings)
        self._candidates = candidates_of(timeline, host.state, evaluator, data, settings, cleanup)
        evaluator.seed = self._seed_of_run()
        reseed(evaluator.seed, host.state.device)
        self._data = ScoringData(settings, host, data, timeline, evaluator, cleanup)
        self._keep_final_because = host.keep_final_because
        if len(timeline) < 2:
            self._keep_final_because = self._keep_final_because or "there was no second snapshot"
        self._mixtures = self._scorer(Final(), None)  # it only makes and describes weights
        last = self._mixture(self._mixtures.only(len(timeline) - 1))
        self._final = Candidate(
            last.key if timeline.ends_with_final else "final", self._candidates.load_final
        )
        with SavedState(
            evaluator.model, buffers=False
        ):  # or a cache might hold an earlier snapshot's weights
            self._gather()
        self._candidates.probe(self._short_pass())
        if bar and host.ranks.leads:
            unit = "model" if self._validations else "example"
            evaluator.bar = cleanup.enter_context(tqdm(desc="awa: scoring", unit=unit, total=0, leave=False))
            for scores in self._validations:
                scores.on_validation = partial(evaluator.advance, 1)

    def _seed_of_run(self) -> int:
        """One fixed seed would give every run the same draw, and a promise in expectation would mean nothing."""
        variables, entries = self._host.state.variables(), self._host.state.entries()
        weights = [entry for name, entry in entries.items() if isinstance(variables[name], nn.Parameter)]
        # Rounded, so that the same run on other hardware or ranks mostly draws the same.
        firsts = [f"{float(w[(0,) * w.ndim]):.3g}" for w in weights if w.numel()]
        return derived_seed(
            self._settings.seed, self._timeline.segments[-1].last, self._ranks.gather(firsts)[0]
        )

    def _mixture(self, weights: Tensor) -> Candidate:
        return Candidate(tuple(weights.round(decimals=12).tolist()), partial(self._candidates.load, weights))

    @property
    def _validations(self) -> set[ValidationScores]:
        pools = (self._data.main, self._data.holdout)
        return {pool.scores for pool in pools if pool and isinstance(pool.scores, ValidationScores)}

    def _gather(self) -> None:
        earlier = sorted({len(self._timeline) * share // 8 for share in (6, 4, 1)}, reverse=True)
        try:
            self._data.gather([self._final, *(self._mixture(self._mixtures.only(i)) for i in earlier)])
        except SwappedWeightsError:
            raise
        except Exception as error:
            if not self._settings.scores_anything:
                self._data.notes.append(f"The models could not be measured. {describe(error)}")
            elif not isinstance(error, NotAClassifierError):
                raise
            elif not self._keep_final_because:
                self._keep_final_because = "there is nothing to score by"
                self.warnings.append(f"The model keeps its trained weights: {error}.")
        self.warnings += self._data.warnings

    def _is_squashed(self, method: Method) -> bool:
        return method.needs_bounded_loss and self._data.measure.own

    def _squashing(self, pool: Pool) -> tuple[Pool, Squash]:
        """The map into [0, 1] is fitted on a few units, which are then scored no more."""
        if pool.batches is not None:
            return pool, Squash()
        generator = torch.Generator().manual_seed(derived_seed(self._evaluator.seed, "scale"))
        order = shuffled(len(pool.numbers), generator)
        count = min(max(len(order) // 8, 1), _MOST_UNITS_FOR_SCALE)
        uniform = self._mixture(self._mixtures.mean_of(0, len(self._timeline)))
        losses = torch.cat([pool.losses(model, order[:count]) for model in (self._final, uniform)])
        return replace(pool, share=pool.numbers[order[count:]]), Squash.around(losses)

    def _scorer(self, method: Method, pool: Pool | None) -> Scorer:
        scores, measure = pool and pool.scores, self._data.measure
        is_whole = pool is not None and pool.share is None
        squash: Callable[[Tensor], Tensor] = torch.clone
        if pool and self._is_squashed(method):
            pool, squash = self._squashing(pool)

        def losses(weights: Tensor, examples: Tensor) -> Tensor:
            if pool is None:
                raise ValueError("This method scores snapshots, so it must set needs_examples = True.")
            return squash(pool.losses(self._mixture(weights), examples))

        def whole(weights: Tensor) -> float:
            assert pool is not None
            return float(squash(torch.tensor(pool.loss(self._mixture(weights)), dtype=torch.float64)))

        segments = self._timeline.segments
        bounded = _is_bounded(measure.loss_fn) or measure.loss_fn is zero_one_of_probability
        return Scorer(
            steps=[segment.last for segment in segments],
            sizes=[segment.size for segment in segments],
            examples=len(pool.numbers) if pool else 0,
            losses=losses,
            generator=torch.Generator().manual_seed(derived_seed(self._evaluator.seed, "choice")),
            first_steps=[segment.first for segment in segments],
            unseen=pool.unseen if pool else None,
            batches=pool.batches if pool and len(pool.scores) > 1 else None,
            ends_with_final=self._timeline.ends_with_final,
            bounded=bounded and measure.by_example,
            unit_size=pool.scores.size if pool else 1,
            mark_long_shot=self._candidates.mark_long_shot,
            unit_sizes=pool.sizes if pool else None,
            whole=whole if is_whole and isinstance(scores, ValidationScores) else None,
            shortage=pool.scores.shortage if pool else None,
        )

    def _choose(self, method: Method, pool: Pool | None) -> _Outcome:
        try:
            scorer = self._scorer(method, pool)
            choice = method.choose(scorer)
        except NotAMeanError:
            for scores in self._validations:
                scores.use_whole_figures()
            return self._choose(method, pool)
        drawn: int | None = None
        if self._settings.combine == "select" and not choice.as_scored:
            drawn = select(choice.weights, scorer.generator)
        weights = choice.weights if drawn is None else scorer.only(drawn)
        guarantee = self._guarantee(method, choice, pool, drawn is not None)
        return _Outcome(choice, weights, drawn, guarantee, self._mixture(weights), scorer.describe(weights))

    def _guarantee(self, method: Method, choice: Choice, pool: Pool | None, selected: bool) -> Guarantee:
        lapse = pool.lapse if pool else None
        if pool and pool is not self._data.holdout and self._candidates.treatment.looks_ahead:
            lapse = lapse or "the snapshots take state, such as masks, from later training on their examples"
        scores = pool.scores if pool and isinstance(pool.scores, ValidationScores) else None
        if scores is not None:
            lapse = lapse or ("some models had no figure" if scores.failures else None)
            lapse = lapse or (None if scores.by_batch else scores.shortage)
        kind, sentence = state_guarantee(choice, selected, lapse, pool.proviso if pool else "")
        if scores is not None and kind != "none":
            mapped = ", mapped into [0, 1] with its order kept" if self._is_squashed(method) else ""
            sentence += (
                f" This is about {scores.measure.name}{mapped}, and takes its batches for independent draws."
            )
        return Guarantee(kind, sentence)

    def _instead(
        self, main: _Outcome, model: Candidate, weights: Tensor, summary: str, note: str
    ) -> _Outcome:
        """A model that is no mixture of the snapshots replaces the method's choice."""
        choice = replace(main.choice, weights=weights, notes=[*main.choice.notes, note])
        guarantee = no_guarantee(f"this is {summary}, which measured better on the same data")
        return _Outcome(choice, weights, None, guarantee, model, summary, is_mixture=False)

    def _against_running_average(self, main: _Outcome, pool: Pool) -> _Outcome:
        """The best of the averages that were validated during training is one more candidate of the search."""
        file = best_average(self._timeline.folder)
        if not all(self._ranks.gather(file is not None)) or file is None:
            return main

        def load() -> None:
            self._candidates.load_final()
            self._host.state.load(dict(file.read(file.shapes)), self._ranks)

        model, summary = Candidate("running average", load), f"the running average at step {file.last:,}"
        if not is_better(pool.loss(model), pool.loss(main.model), "min"):
            return main
        note = f"It was the best during training, and beats the best of the snapshots ({main.summary})."
        return self._instead(main, model, running_weights(self._timeline, file.last), summary, note)

    def _against_best(
        self, main: _Outcome, best: BestCheckpoint, held: Callable[[], None]
    ) -> tuple[_Outcome, dict[str, Any]]:
        """What is returned, and the report's record of the best checkpoint."""
        settings, recorded = self._settings, best.figures.get(best.monitor, math.nan)
        matters = (
            best.step is not None
            or settings.as_best
            or settings.main._ranks_averages
            or self._data.is_hosts_own
        )
        figure = self._data.hosts_figures(main.model).get(best.monitor, math.nan) if matters else math.nan
        if best.step is not None and (math.isnan(figure) or is_better(recorded, figure, best.mode)):
            nearest = int((torch.tensor(self._mixtures.steps) - best.step).abs().argmin())
            note = (
                f"The best checkpoint stays in the model, as its {best.monitor} is {recorded:.4g} against "
                f"{figure:.4g} for {settings.main.name}'s choice ({main.summary})."
            )
            summary = f"the best checkpoint, from step {best.step:,}"
            main = self._instead(main, Candidate(BEST, held), self._mixtures.only(nearest), summary, note)
            figure = recorded
        known = {"recorded": recorded, "result": figure}
        record = {"path": best.path, "monitor": best.monitor, "mode": best.mode}
        return main, record | {name: value for name, value in known.items() if math.isfinite(value)}

    def run(self, run_dir: Path, keep: Keep, best: BestCheckpoint | None, held: Callable[[], None]) -> Result:
        """`keep` is called while the model holds "uniform" and "adaptive". `held` loads what it held at first."""
        settings, data = self._settings, self._data
        method = Final() if self._keep_final_because else settings.main
        rivals = {label: m for label, m in settings.compared.items() if data.holdout or not m.needs_examples}
        if (bar := self._evaluator.bar) is not None and not self._validations:
            pools = [(method, data.main), *((rival, data.holdout) for rival in rivals.values())]
            rows = len(data.report.numbers) * (len(ROWS) + len(rivals)) if data.report else 0
            bar.reset(total=sum(m._work(self._scorer(m, pool)) for m, pool in pools) + rows)

        main = self._choose(method, data.main)
        if method._admits_rivals and data.main:
            main = self._against_running_average(main, data.main)
        details = main.choice.details | {
            "first_steps": self._mixtures.first_steps,
            "sizes": self._mixtures.sizes,
        }
        if best is not None:
            main, details["best_checkpoint"] = self._against_best(main, best, held)
        compared = {label: self._choose(rival, data.holdout) for label, rival in rivals.items()}
        uniform = self._mixtures.mean_of(0, len(self._timeline))
        models = {"final": self._final, "uniform": self._mixture(uniform), "adaptive": main.model}
        models |= {label: rival.model for label, rival in compared.items()}
        table = self._measure(models)
        self._evaluator.bar = None
        self._load_result(main, table, models["uniform"], keep)
        self._warn(main, table)

        if data.measure.own:
            shown = (
                {BEST: best.figures}
                if best and data.is_hosts_own and data.measure.name in best.figures
                else {}
            )
            details |= {
                "own_measure": True,
                "is_hosts_own": data.is_hosts_own,
                "figures": table.logged | shown,
            }
        if self._keep_final_because:
            details["unchanged"] = True
        if any(scores.failures for scores in self._validations):
            details["incomplete"] = True
        if compared:
            details["compared"] = {
                label: {"summary": rival.summary, "guarantee": rival.guarantee.sentence}
                for label, rival in compared.items()
            }
        choice, steps = main.choice, list(self._mixtures.steps)
        return Result(
            method=settings.main.name,
            summary=main.summary,
            steps=steps,
            weights=choice.weights,
            scores=torch.full_like(uniform, math.nan) if choice.scores is None else choice.scores,
            baseline=uniform if choice.baseline is None else choice.baseline,
            selected_step=None if main.drawn is None else steps[main.drawn],
            losses={name: table.figure(name) for name in models},
            differences={name: table.difference(name) for name in models},
            standard_errors={name: table.standard_error(name) for name in models},
            measured_on=table.measured_on,
            guarantee=main.guarantee.sentence,
            guarantee_kind=main.guarantee.kind,
            run_dir=run_dir,
            notes=[*self.warnings, *self._notes(main, compared, table)],
            details=details,
            measure=data.measure.name if data.report else "loss",
            mode=data.measure.mode,
        )

    def _measure(self, models: dict[str, Candidate]) -> Table:
        table = Table(self._data.measure, self._data.report)
        try:
            for name, model in models.items():
                table.add(name, model)
        except Exception as error:
            if self._settings.scores_anything or isinstance(error, SwappedWeightsError):
                raise
            self._data.notes.append(f"The models could not be measured. {describe(error)}")
            table.give_up()
        return table

    def _load_result(self, main: _Outcome, table: Table, uniform: Candidate, keep: Keep) -> None:
        def complete(name: str, model: Candidate) -> None:
            written = {
                key: value for scores in self._validations for key, value in scores.written(model).items()
            }
            if written:
                self._host.state.load(written, self._ranks)
            self._ranks.together(partial(keep, name, written))

        if self._validations and math.isfinite(table.figure("final")) > math.isfinite(
            table.figure("adaptive")
        ):
            causes = [cause for scores in self._validations for cause in scores.failures]
            raise UnsoundResultError(f"The chosen model is broken: it has no figure ({causes[-1]}).")
        uniform.load()
        complete("uniform", uniform)
        if main.is_mixture:
            self._candidates.load_checked(main.weights, self._short_pass())
        else:
            self._candidates.load_final()
            main.model.load()
        complete("adaptive", main.model)

    def _short_pass(self) -> Callable[[], object] | None:
        """A call that runs the model on a few examples, if there are any."""
        data, host = self._data, self._host
        pool = data.report or (data.main if self._settings.scores_anything else None)
        if pool is None or not len(pool.numbers) or (self._validations and data.first_batch is None):
            return None
        if not self._validations:
            as_it_is = Candidate(None, lambda: None)
            return partial(pool.losses, as_it_is, torch.arange(min(len(pool.numbers), _EXAMPLES_TO_CHECK)))
        evaluator = self._evaluator.for_training_batches()

        def run_first_batch() -> None:
            with sandbox(host), evaluator.eval_mode(evaluator.model):
                evaluator.call(cloned(data.first_batch))

        return run_first_batch

    def _warn(self, main: _Outcome, table: Table) -> None:
        self.warnings += [*main.choice.warnings, *self._candidates.treatment.warnings()]
        if causes := [cause for scores in self._validations for cause in scores.failures]:
            self.warnings.append(
                f"Validation gave no figure for {len(causes)} of the models ({causes[0].rstrip('.')}). Once that is "
                "mended, finish() tries again from the snapshots."
            )
        if table.is_worse("adaptive"):
            remedy = self._settings.main._remedy_if_worse
            error = table.standard_error("adaptive")
            self.warnings.append(
                f"The result measures worse than the final iterate, by {abs(table.difference('adaptive')):.3g}"
                f"{'' if math.isnan(error) else f' +/- {error:.2g}'}. {self._host.way_back} brings the trained "
                f"weights back{f', and {remedy}' if remedy else ''}."
            )

    def _notes(self, main: _Outcome, compared: dict[str, _Outcome], table: Table) -> list[str]:
        notes = [*main.choice.notes, *self._data.notes, *self._candidates.treatment.notes()]
        if self._keep_final_because:
            notes.append(f"Nothing was averaged: {self._keep_final_because}.")
        elif table.all_tie and not main.choice.notes:
            notes.append("The models in the table tie on every example: this measure cannot tell them apart.")
        if unpromised := [label for label, rival in compared.items() if rival.guarantee.kind == "none"]:
            notes.append(f"No guarantee comes with {', '.join(unpromised)}.")
        if self._timeline.final is None:
            notes.append('The final iterate was not stored, so "final" is the newest snapshot.')
        return notes
