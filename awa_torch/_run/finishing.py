"""From snapshots to a result: score, weight, select or average, and compare."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from awa_torch._messages import describe
from awa_torch._rules.strategies import select
from awa_torch._run.confirming import NotAClassifierError
from awa_torch._run.evidence import Evidence, Pool
from awa_torch._run.host import Data, Host
from awa_torch._run.options import ROWS, Settings
from awa_torch._run.result import Result
from awa_torch._run.table import Table
from awa_torch._scoring.candidates import Candidates
from awa_torch._scoring.classifier import zero_one_of_probability
from awa_torch._scoring.guarantee import Guarantee, no_guarantee, state_guarantee
from awa_torch._scoring.isolation import Memento, creating_on, default_device, derived_seed, reseed
from awa_torch._scoring.measure import Squash
from awa_torch._scoring.training_batches import TrainingBatches
from awa_torch._store import Timeline
from awa_torch.losses import _is_bounded
from awa_torch.methods import Choice, Final, Method, Race, Scorer
from awa_torch.methods._base import NothingUsableError

_UNITS_FOR_SCALE = 8
_EXAMPLES_TO_CHECK = 16


class _Outcome(NamedTuple):
    choice: Choice
    weights: Tensor  # of the model to build
    drawn: int | None  # the snapshot that was selected, if one was
    guarantee: Guarantee


def unchanged_result(method: Method, step: int, reason: str, run_dir: Path) -> Result:
    """The result of a run that keeps its trained weights, unmeasured."""
    one, unknown = torch.ones(1, dtype=torch.float64, device="cpu"), dict.fromkeys(ROWS, math.nan)
    kind, sentence = no_guarantee("the trained weights were kept as they are")
    return Result(
        method.name, f"the final iterate at step {step:,}", [step], one, one * math.nan, one, None,
        unknown, unknown, unknown, "no examples", sentence, kind, run_dir, [reason], {"unchanged": True},
    )  # fmt: skip


class Finishing:
    """One pass over a stopped run. It leaves the model holding the adaptive result."""

    def __init__(
        self, settings: Settings, host: Host, data: Data, timeline: Timeline, cleanup: ExitStack, bar: bool
    ) -> None:
        if not timeline.segments:
            raise NothingUsableError(" ".join(["No snapshot is usable.", *timeline.warnings]))
        host.users_device = default_device()
        cleanup.enter_context(creating_on("cpu"))
        self._settings, self._host, self._timeline, self._ranks = settings, host, timeline, host.ranks
        self._evaluator = evaluator = host.evaluator(settings.loss)
        self.warnings = list(timeline.warnings)
        training, count = data.training, settings.batchnorm_examples
        fetch = None
        if training is not None and count:
            fetch = partial(TrainingBatches, training, count, self._ranks, timeline.folder, cleanup)
        self._candidates = Candidates(timeline, evaluator, fetch, settings.state_rules)
        self._training_remedy = data.training_remedy
        evaluator.seed = self._seed_of_run()
        reseed(evaluator.seed, host.state.device)
        self._evidence = Evidence(settings, host, data, timeline, evaluator, cleanup)
        self._keep_final_because = host.keep_final_because
        if len(timeline) < 2:
            self._keep_final_because = self._keep_final_because or "there was no second snapshot"
        attributes = Memento(evaluator.model, buffer_values=False)
        self._gather()
        attributes.restore()  # or a cache might hold an earlier snapshot's weights
        self._candidates.find_caches(self._short_pass(self._evidence.report))
        if bar and host.ranks.leads:
            evaluator.bar = cleanup.enter_context(
                tqdm(desc="awa: scoring", unit="example", total=0, leave=False)
            )

    def _seed_of_run(self) -> int:
        """One fixed seed would give every run the same draw, and a promise in expectation would mean nothing."""
        variables, entries = self._host.state.variables(), self._host.state.entries()
        weights = [entry for name, entry in entries.items() if isinstance(variables[name], nn.Parameter)]
        # Rounded, so that the same run on other hardware or ranks mostly draws the same.
        firsts = [f"{float(w[(0,) * w.ndim]):.3g}" for w in weights if w.numel()]
        return derived_seed(
            self._settings.seed, self._timeline.segments[-1].last, self._ranks.gather(firsts)[0]
        )

    def _gather(self) -> None:
        candidates, scorer = self._candidates, self._scorer(Final(), None)
        earlier = {len(scorer) * share // 8 for share in (6, 4, 1)}
        models: list[Callable[[], None]] = [
            candidates.load_final,
            *(partial(candidates.load, scorer.only(i)) for i in sorted(earlier)[::-1]),
        ]
        try:
            self._evidence.gather(models)
        except Exception as error:
            if not self._settings.scores_anything:
                self._evidence.notes.append(f"The models could not be measured. {describe(error)}")
            elif not isinstance(error, NotAClassifierError):
                raise
            elif not self._keep_final_because:
                self._keep_final_because = "there is nothing to score by"
                self.warnings.append(f"The model keeps its trained weights: {error}.")
        self.warnings += self._evidence.warnings

    def _is_squashed(self, method: Method) -> bool:
        return method.needs_bounded_loss and self._evidence.measure.own

    @cached_property
    def _squash(self) -> Squash:
        report, scorer = self._evidence.report, self._scorer(Final(), None)
        if report is None or not report.apart:
            return Squash()
        losses = []
        for weights in (scorer.only(len(scorer) - 1), scorer.mean_of(0, len(scorer))):
            self._candidates.load(weights)
            losses.append(report.losses(torch.arange(min(len(report.numbers), _UNITS_FOR_SCALE))))
        return Squash.around(torch.cat(losses))

    def _scorer(self, method: Method, pool: Pool | None) -> Scorer:
        def losses(weights: Tensor, examples: Tensor) -> Tensor:
            if pool is None:
                raise ValueError("This method scores snapshots, so it must set needs_examples = True.")
            squash = self._squash if self._is_squashed(method) else None
            self._candidates.load(weights)
            return squash(pool.losses(examples)) if squash else pool.losses(examples)

        segments, measure = self._timeline.segments, self._evidence.measure
        bounded = _is_bounded(measure.loss_fn) or measure.loss_fn is zero_one_of_probability
        return Scorer(
            steps=[segment.last for segment in segments],
            sizes=[segment.size for segment in segments],
            examples=len(pool.numbers) if pool else 0,
            losses=losses,
            generator=torch.Generator().manual_seed(derived_seed(self._evaluator.seed, "choice")),
            first_steps=[segment.first for segment in segments],
            unseen=pool.unseen if pool else None,
            batches=pool.batches if pool else None,
            ends_with_final=self._timeline.ends_with_final,
            bounded=bounded and measure.of_unit is None,
            unit_size=pool.units.size if pool else 1,
            mark_long_shot=self._candidates.mark_long_shot,
        )

    def _choose(self, method: Method, pool: Pool | None) -> _Outcome:
        scorer = self._scorer(method, pool)
        choice = method.choose(scorer)
        drawn: int | None = None
        if self._settings.combine == "select" and not choice.as_scored:
            drawn = select(choice.weights, scorer.generator)
        weights = choice.weights if drawn is None else scorer.only(drawn)
        return _Outcome(choice, weights, drawn, self._guarantee(method, choice, pool, drawn is not None))

    def _guarantee(self, method: Method, choice: Choice, pool: Pool | None, selected: bool) -> Guarantee:
        lapse = pool.lapse if pool else None
        if pool and pool is not self._evidence.holdout and self._candidates.looks_ahead:
            lapse = lapse or "the snapshots take state, such as masks, from later training on their examples"
        kind, sentence = state_guarantee(choice, selected, lapse, pool.proviso if pool else "")
        measure = self._evidence.measure
        if pool and kind != "none" and measure.of_unit is not None:
            mapped = ", mapped into [0, 1] with its order kept" if self._is_squashed(method) else ""
            sentence += f" This is about {measure.name} on samples of {pool.units.size:.0f} examples{mapped}."
        return Guarantee(kind, sentence)

    def run(self, run_dir: Path, keep: Callable[[str], None]) -> Result:
        """`keep(name)` is called while the model holds "uniform", and again for "adaptive"."""
        settings, evidence = self._settings, self._evidence
        method = Final() if self._keep_final_because else settings.main
        rivals = {
            label: m for label, m in settings.rivals.items() if evidence.holdout or not m.needs_examples
        }
        table, scorer = Table(evidence.measure, evidence.report), self._scorer(method, evidence.main)
        if (bar := self._evaluator.bar) is not None:
            scorers = [(method, scorer), *((m, self._scorer(m, evidence.holdout)) for m in rivals.values())]
            work = sum(m._work(own) * own.unit_size for m, own in scorers)
            bar.reset(total=round(work) + table.work * (len(ROWS) + len(rivals)))

        main = self._choose(method, evidence.main)
        compared = {label: self._choose(rival, evidence.holdout) for label, rival in rivals.items()}
        uniform = scorer.mean_of(0, len(scorer))
        models = {"uniform": uniform} | {label: rival.weights for label, rival in compared.items()}
        self._measure(table, models | {"adaptive": main.weights}, keep)
        self._warn(main, table)

        order, choice = [*ROWS, *compared], main.choice
        details = choice.details | ({"own_measure": True} if evidence.measure.own else {})
        details |= {"first_steps": scorer.first_steps, "sizes": scorer.sizes}
        if self._keep_final_because:
            details["unchanged"] = True
        if compared:
            details["compared"] = {
                label: {"summary": scorer.describe(rival.weights), "guarantee": rival.guarantee.sentence}
                for label, rival in compared.items()
            }
        return Result(
            method=settings.main.name,
            summary=scorer.describe(main.weights),
            steps=list(scorer.steps),
            weights=choice.weights,
            scores=torch.full_like(uniform, math.nan) if choice.scores is None else choice.scores,
            baseline=uniform if choice.baseline is None else choice.baseline,
            selected_step=None if main.drawn is None else scorer.steps[main.drawn],
            losses={name: table.figure(name) for name in order},
            differences={name: table.difference(name) for name in order},
            standard_errors={name: table.standard_error(name) for name in order},
            measured_on=table.measured_on,
            guarantee=main.guarantee.sentence,
            guarantee_kind=main.guarantee.kind,
            run_dir=run_dir,
            notes=[*self.warnings, *self._notes(main, compared, table)],
            details=details,
            measure=evidence.measure.name if evidence.report else "loss",
            mode=evidence.measure.mode,
        )

    def _measure(self, table: Table, models: dict[str, Tensor], keep: Callable[[str], None]) -> None:
        def add(name: str) -> None:
            try:
                table.add(name)
            except Exception as error:
                if self._settings.scores_anything:
                    raise
                self._evidence.notes.append(f"The models could not be measured. {describe(error)}")
                table.give_up()
                table.add(name)

        self._candidates.load_final()
        add("final")
        for name, weights in models.items():
            self._candidates.load(weights)
            if name in ROWS:
                self._ranks.together(partial(keep, name))
            add(name)
        self._evaluator.bar = None
        self._candidates.load_checked(models["adaptive"], self._short_pass(table.report))

    def _short_pass(self, report: Pool | None) -> Callable[[], object] | None:
        """A call that runs the model on a few examples, if there are any."""
        pool = report or (self._evidence.main if self._settings.scores_anything else None)
        if pool is None or not len(pool.numbers):
            return None
        count = min(len(pool.numbers), math.ceil(_EXAMPLES_TO_CHECK / pool.units.size))
        return partial(pool.losses, torch.arange(count))

    def _warn(self, main: _Outcome, table: Table) -> None:
        self.warnings += [*main.choice.warnings, *self._candidates.warnings]
        if self._candidates.averaged_statistics and self._settings.batchnorm_examples:
            self.warnings.append(
                f"BatchNorm statistics were averaged rather than recomputed: {self._candidates.problem}. "
                f"batchnorm_examples=0 accepts that. {self._training_remedy}".strip()
            )
        if table.is_worse("adaptive"):
            remedy = 'method="race" lets the final iterate compete, in finish() too'
            if isinstance(self._settings.main, Race):
                remedy = "Race(alpha=0.05) replaces it only on strong evidence"
            self.warnings.append(
                f"The result measures worse than the final iterate, by {abs(table.difference('adaptive')):.3g} +/- "
                f'{table.standard_error("adaptive"):.2g}. load(..., "final") brings the final iterate back, '
                f"and {remedy}."
            )

    def _notes(self, main: _Outcome, compared: dict[str, _Outcome], table: Table) -> list[str]:
        notes = [*main.choice.notes, *self._evidence.notes, *self._candidates.notes]
        if self._keep_final_because:
            notes.append(f"Nothing was averaged: {self._keep_final_because}.")
        elif table.all_tie and not main.choice.notes:
            notes.append("The models in the table tie on every example: this measure cannot tell them apart.")
        if unpromised := [label for label, rival in compared.items() if rival.guarantee.kind == "none"]:
            notes.append(f"No guarantee comes with {', '.join(unpromised)}.")
        if self._timeline.final is None:
            notes.append('The final iterate was not stored, so "final" is the newest snapshot.')
        return notes + self._host.notes(self._settings)
