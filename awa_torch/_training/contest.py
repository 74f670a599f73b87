"""The steps that lead from a stopped run's snapshots to its result. `finishing` takes them in turn."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from torch import nn

from awa_torch._evaluation.comparison import loss_of
from awa_torch._evaluation.interfaces import Candidate
from awa_torch._evaluation.runner import LossRunner
from awa_torch._evaluation.snapshots import RunSnapshots, with_companions
from awa_torch._evaluation.soundness import UnsoundResultError
from awa_torch._evaluation.training_batches import TrainingData
from awa_torch._evaluation.validator import SwappedWeightsError
from awa_torch._messages import describe
from awa_torch._model.sandbox.defaults import derived_seed, reseed
from awa_torch._model.sandbox.saved_state import SavedState
from awa_torch._report.assembly import models_to_compare, result_of
from awa_torch._report.result import BEST, Result
from awa_torch._report.table import Table
from awa_torch._storage import Timeline, write_tensors
from awa_torch._training.classifier_check import NotAClassifierError
from awa_torch._training.evaluators import Evaluators
from awa_torch._training.host import BestCheckpoint, Data, Handover, Host, runner_of
from awa_torch._training.options import Settings
from awa_torch._training.progress import show_progress
from awa_torch._training.remarks import NO_HOOKS, check_same_data, details_on, notes_on, warnings_on
from awa_torch._training.rival_states import Tensors
from awa_torch._training.rivals import Rivals, stay_with_best
from awa_torch._training.scoring_data import ScoringData
from awa_torch.methods import Final, Method
from awa_torch.methods._base import NothingUsableError
from awa_torch.methods._choose import ALL_TIED, Outcome, choose
from awa_torch.methods._scorer import scorer_for, uniform_weights
from awa_torch.methods._windows import snapshots_in


@dataclass(frozen=True)
class Chosen:
    """The method's outcome, those of the methods that it is compared with, and the models from elsewhere."""

    outcome: Outcome
    compared: Mapping[str, Outcome]
    rivals: Rivals
    best: BestCheckpoint | None
    keep_final_because: str | None


@dataclass(frozen=True)
class Finished:
    """A result that the model holds, and what is needed to pass it on.

    Attributes:
        by_own_metric: It was scored by a metric of the user's own validation.
        hand_over: Makes the `Handover` of the result, once that has its checkpoint.
    """

    result: Result
    warnings: list[str]
    by_own_metric: bool = False
    hand_over: Callable[[Result], Handover] | None = None


def snapshots_of(
    timeline: Timeline, host: Host, runner: LossRunner, data: Data, settings: Settings, cleanup: ExitStack
) -> RunSnapshots:
    if not timeline.segments:
        raise NothingUsableError(" ".join(["No snapshot is usable.", *timeline.warnings]))
    training = TrainingData(
        data.training, data.lack_of_training, settings.batchnorm_examples, runner, timeline.folder, cleanup
    )
    return RunSnapshots(timeline, host.state, host.ranks, training, settings.state_rules)


def _seed_of_run(seed: int, host: Host, last_step: int) -> int:
    """One fixed seed would give every run the same draw, and a promise in expectation would mean nothing."""
    variables, entries = host.state.variables(), host.state.entries()
    weights = [entry for name, entry in entries.items() if isinstance(variables[name], nn.Parameter)]
    # Rounded, so that the same run on other hardware or ranks mostly draws the same.
    firsts = [f"{float(w[(0,) * w.ndim]):.3g}" for w in weights if w.numel()]
    return derived_seed(seed, last_step, host.ranks.gather(firsts)[0])


class Contest:
    """The snapshots and the data that they are scored on. It loads candidates, so it needs an open `Swap`."""

    def __init__(
        self, settings: Settings, host: Host, data: Data, timeline: Timeline, cleanup: ExitStack
    ) -> None:
        source, has_holdout = (
            timeline.manifest.ledger.facts.get("source"),
            settings.holdout is not None or data.validation is not None,
        )
        if source == "split" or (source == "stream" and not has_holdout):
            settings = settings.under_the_papers_protocol()
        self._settings, self._host, self._timeline, self._cleanup = settings, host, timeline, cleanup
        self._runner = runner = runner_of(host, settings.loss)
        self._snapshots = snapshots = snapshots_of(timeline, host, runner, data, settings, cleanup)
        runner.seed = _seed_of_run(settings.seed, host, snapshots.steps[-1])
        reseed(runner.seed, host.state.device)
        self._examples = examples = ScoringData(settings, data, timeline.folder, runner, cleanup, timeline)
        self._evaluators = Evaluators(settings, host, data, examples, snapshots, runner)
        self._warnings, self._notes = list(timeline.warnings), list[str]()
        if timeline.final is None:
            self._notes.append('The final iterate was not stored, so "final" is the newest snapshot.')
        if examples.provenance.epoch is not None:
            host.last_epoch = examples.provenance.epoch
        self._lacks_hooks = bool(examples.provenance.batch_hooks) and not data.batch_hooks
        if self._lacks_hooks:
            self._warnings.append(NO_HOOKS)

    def read_rivals(self, given: Mapping[str, Tensors], best: BestCheckpoint | None) -> Rivals:
        """First of all, so that one which does not fit is refused before anything is scored."""
        return Rivals(self._host, self._timeline, self._snapshots, given, best)

    def pick_evaluators(self, run_dir: Path) -> str | None:
        """Returns the reason to keep the final iterate, if there is one."""
        reason = self._host.plan.keep_final_because
        if len(self._timeline) < 2:
            reason = reason or "there was no second snapshot"
        try:
            # A cache in the model must not be left holding an earlier snapshot's weights.
            with SavedState(self._host.state.model, buffers=False):
                self._evaluators.pick()
        except SwappedWeightsError:
            raise
        except Exception as error:
            if not self._settings.scores_anything:
                self._notes.append(f"The models could not be measured. {describe(error)}")
            elif not isinstance(error, NotAClassifierError):
                raise
            elif not reason:
                reason = "there is nothing to score by"
                self._warnings.append(f"The model keeps its trained weights: {error}.")
        if self._lacks_hooks and self._evaluators.report is not None:
            check_same_data(self._evaluators.report, self._snapshots.final, run_dir)
        self._snapshots.probe(self._evaluators.short_pass())
        return reason

    def choose(
        self, rivals: Rivals, keep_final_because: str | None, with_progress_bar: bool = False
    ) -> Chosen:
        settings, host, snapshots, evaluators = self._settings, self._host, self._snapshots, self._evaluators
        best = rivals.checkpoint
        method = Final() if keep_final_because else settings.main
        others = {n: m for n, m in settings.compared.items() if evaluators.holdout or not m.needs_examples}
        if with_progress_bar and host.ranks.leads:
            show_progress(self._runner, evaluators, snapshots, method, others, rivals.all, self._cleanup)

        seed, select = self._runner.seed, settings.combine == "select"
        self._settle_buffers(method)
        for_the_paper = evaluators.for_the_paper() if method._admits_rivals else None
        outcome = choose(snapshots, evaluators.main, method, rivals.all, seed, select, for_the_paper)
        if outcome.all_tie and host.plan.if_all_tie:
            keep_final_because = ALL_TIED
            self._warnings.append(host.plan.if_all_tie)
        if best and rivals.best:
            best = replace(best, values=self._values_of(rivals.best.candidate, best))
            if best.in_model and outcome.rival is not rivals.best:
                value = evaluators.hosts_values(outcome.candidate).get(best.monitor, math.nan)
                outcome = stay_with_best(outcome, rivals.best, best, value)
        compared = {n: choose(snapshots, evaluators.holdout, m, (), seed, select) for n, m in others.items()}
        return Chosen(outcome, compared, rivals, best, keep_final_because)

    def measure(self, chosen: Chosen) -> Table:
        """Raises an UnsoundResultError if the chosen model is broken."""
        rivals = chosen.rivals.all if self._evaluators.report else ()
        models = models_to_compare(self._snapshots, chosen.outcome, rivals)
        table = self._table_of(models | {name: other.candidate for name, other in chosen.compared.items()})
        self._check_soundness(chosen.outcome, table)
        return table

    def store(self, chosen: Chosen) -> dict[str, float]:
        """Write the uniform mean and the result, which stays in the model. Returns the host's values for it."""
        snapshots, result = self._snapshots, chosen.outcome.candidate
        self._store("uniform", snapshots.mix(uniform_weights(snapshots)))
        values = self._evaluators.validate_last(result)
        snapshots.load_final()  # a forward pass may have moved entries that training never did
        self._store("adaptive", result, chosen.rivals.changed_by(result))
        return values

    def report(self, chosen: Chosen, table: Table, values: dict[str, float], run_dir: Path) -> Finished:
        settings, snapshots, outcome, best = self._settings, self._snapshots, chosen.outcome, chosen.best
        if best and not values and best.monitor in table.logged.get(BEST, ()):
            # The host has no data at hand, but both were validated on the holdout.
            best, values = replace(best, values=table.logged[BEST]), table.logged["adaptive"]
        warnings = [*self._warnings, *outcome.choice.warnings, *snapshots.treatment.warnings()]
        warnings += warnings_on(table, outcome, self._failures, settings.main, self._host.plan.way_back)
        notes = [*warnings, *chosen.rivals.notes, *outcome.choice.notes, *self._examples.notes, *self._notes]
        notes += snapshots.treatment.notes()
        notes += notes_on(table, outcome, chosen.compared, chosen.keep_final_because)
        result = result_of(settings.main, snapshots, outcome, table, run_dir, notes)
        details = result.details | details_on(chosen.compared, best, values)
        known = {"name": self._host.name, "held_out": self._evaluators.held_out}
        details |= {key: value for key, value in known.items() if value}
        details |= {"incomplete": True} if self._failures or outcome.broken else {}
        unchanged = bool(chosen.keep_final_because) and outcome.rival is None
        rival = chosen.rivals.best
        hand_over = partial(
            Handover,
            values=values,
            best=best,
            as_best=settings.as_best,
            is_best=rival is not None and outcome.candidate.key == rival.candidate.key,
            monitor_ties=best is not None and table.ties_on(best.monitor),
        )
        result = replace(result, details=details, unchanged=unchanged)
        return Finished(result, warnings, self._evaluators.metric.own, hand_over)

    def _values_of(self, candidate: Candidate, best: BestCheckpoint) -> dict[str, float]:
        """What was recorded for the best checkpoint may be stale, so its row in the table comes first."""
        fresh = self._evaluators.hosts_values(candidate) if self._evaluators.is_hosts_own else {}
        return fresh if math.isfinite(fresh.get(best.monitor, math.nan)) else best.values

    def _settle_buffers(self, method: Method) -> None:
        """By the whole run and its second half, which the search scores anyway. One window alone is too noisy."""
        # A method with a promise must not have its data used twice.
        if (evaluator := self._evaluators.main) is not None and method._admits_rivals:
            scorer = scorer_for(method, self._snapshots, None, 0)
            windows = [scorer.mean_of(*snapshots_in(scorer, start, 32)) for start in (0, 16)]
            self._notes += self._snapshots.settle_buffers(windows, partial(loss_of, evaluator))

    def _table_of(self, models: dict[str, Candidate]) -> Table:
        try:
            return Table(self._evaluators.report, models)
        except Exception as error:
            if self._settings.scores_anything or isinstance(error, SwappedWeightsError):
                raise
            self._notes.append(f"The models could not be measured. {describe(error)}")
            self._evaluators.report = None
            return Table(None, models)

    @property
    def _failures(self) -> list[str]:
        return [cause for evaluator in self._evaluators.validating for cause in evaluator.failures]

    def _check_soundness(self, outcome: Outcome, table: Table) -> None:
        has_no_value = math.isfinite(table.value("final")) and not math.isfinite(table.value("adaptive"))
        if self._evaluators.validating and has_no_value:
            causes = "".join(f" ({cause})" for cause in self._failures[-1:])
            raise UnsoundResultError(f"The chosen model is broken: it has no value{causes}.")
        if outcome.rival is None and (fault := self._snapshots.fault(outcome.candidate, outcome.weights)):
            raise UnsoundResultError(f"The chosen model is broken: {fault}.")

    def _store(self, name: str, model: Candidate, changed: Collection[str] = ()) -> None:
        """Load it, with what its validation wrote into it, and write the entries that the base does not give."""
        state, ranks, timeline = self._host.state, self._host.ranks, self._timeline
        written = self._evaluators.load_as_validated(model)

        def write() -> None:
            if ranks.writes and timeline.last is not None:
                shapes = timeline.shapes(timeline.last)
                names = with_companions({*timeline.varying, *written, *changed}, shapes, state)
                entries = state.copy({key: shapes[key] for key in names})
                write_tensors(timeline.folder / f"{name}.safetensors", entries)

        ranks.together(write)
