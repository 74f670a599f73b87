"""Pick the evaluators of a stopped run, once."""

import math
from collections.abc import Callable, Collection, Iterator, Sized
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from awa_torch._evaluation.by_example import ExampleEvaluator
from awa_torch._evaluation.by_validation import InParts, ValidationEvaluator
from awa_torch._evaluation.data.examples import Examples, Replay
from awa_torch._evaluation.data.loaders import Access, access_to, with_fresh_workers
from awa_torch._evaluation.interfaces import Candidate, Evaluator, Metric, UnmeasurableError
from awa_torch._evaluation.runner import LossRunner
from awa_torch._evaluation.snapshots import Loadable
from awa_torch._evaluation.subset import AsOneUnit, Subset
from awa_torch._evaluation.validation import LoggedMetrics, Validation
from awa_torch._evaluation.validator import SwappedWeightsError, Validate, Validator
from awa_torch._model.batches import cloned, examples_in, fingerprint
from awa_torch._model.sandbox import sandbox
from awa_torch._model.sandbox.defaults import derived_seed
from awa_torch._rules.strategies import shuffled
from awa_torch._training.classifier_check import NotAClassifierError, confirm
from awa_torch._training.host import Data, Host, runner_of
from awa_torch._training.metric_choice import OWN, UNCONFIRMED, pick_metric
from awa_torch._training.options import Settings
from awa_torch._training.scoring_data import ScoringData

_EXAMPLES_TO_CHECK = 16
_LOOKS_AHEAD = "the snapshots take state, such as masks, from later training on their examples"


class Evaluators:
    """Each is None until `pick` has found data for it.

    Attributes:
        main: Scores for the run's method.
        holdout: Scores for the methods that it is compared with.
        report: Fills the table.
        validating: Those behind them that run whole validations.
    """

    def __init__(
        self,
        settings: Settings,
        host: Host,
        data: Data,
        examples: ScoringData,
        snapshots: Loadable,
        runner: LossRunner,
    ) -> None:
        self._settings, self._host, self._data, self._examples = settings, host, data, examples
        self._snapshots, self._trials, self._runner = snapshots, snapshots.trials, runner
        self._seed = runner.seed
        self._choosing: Tensor | None = None  # the numbers of the units that choose, if not all do
        self._replayed: Examples | None = None  # the held-out data, if it can be read only once
        self.metric = UNCONFIRMED
        self.main: Evaluator | None = None
        self.holdout: Evaluator | None = None
        self.report: Evaluator | None = None
        self.validating: list[ValidationEvaluator] = []

    def pick(self) -> None:
        settings, host, examples = self._settings, self._host, self._examples
        if examples.holdout is None and not examples.source:
            # Nothing is scored, but BatchNorm may need a way to run the model.
            with suppress(Exception):
                self._use(pick_metric(settings, host, lambda: examples.sample))
            return
        metric = pick_metric(settings, host, lambda: examples.sample)
        try:
            self._score_by(metric)
        except UnmeasurableError as error:
            if metric is not OWN or settings.monitor or isinstance(error, SwappedWeightsError):
                raise
            # A classifier that validation has no metric for still has its 0/1 loss.
            try:
                self._score_by(UNCONFIRMED)
            except Exception:
                raise error from None

    def _use(self, metric: Metric) -> None:
        self.metric = metric
        self._runner.loss_fn = runner_of(self._host, metric.loss_fn).loss_fn
        self._runner.per_example = metric.by_example

    def _score_by(self, metric: Metric) -> None:
        examples, runner = self._examples, self._runner
        stream = (
            metric is not OWN and examples.holdout is not None and access_to(examples.holdout) < Access.SPLIT
        )
        first = runner.ranks.gather(fingerprint(examples.sample.batch))[0] if stream else examples.identity
        runner.seed = derived_seed(runner.seed, first)
        self._use(metric)
        if metric is UNCONFIRMED:
            self._use(confirm(self._host, examples.sample, examples.examples_to_judge_on, self._trials))
        try:
            if examples.holdout is not None:
                if self.metric.own:
                    examples.source = None  # validation is written for validation batches
                self.holdout, self.report = self._split(self._on_holdout())
            self.main = self._on_training() if examples.source else self.holdout
        except UnmeasurableError as error:
            if metric is UNCONFIRMED and not isinstance(error, SwappedWeightsError):
                raise NotAClassifierError from error
            raise
        if self.report is None and self.main is not None and self.main.units.count:
            self.report = self.main

    @property
    def is_hosts_own(self) -> bool:
        """Whether the table's values are those that the host logs while it trains."""
        same_data = self._settings.holdout is None and self._settings.max_holdout_examples is None
        return self.metric.own and self.holdout is not None and same_data

    def hosts_values(self, candidate: Candidate) -> dict[str, float]:
        """What the host's validation gives on its own data, whatever the models were scored by."""
        if self.is_hosts_own and self.holdout is not None:
            return dict(self.holdout.score(candidate).logged)
        if not self._host.plan.can_validate or self._data.validation is None:
            return {}
        with suppress(UnmeasurableError):
            return self._validator(partial(self._host.validate, None, None))(candidate).logged.values
        return {}

    def validate_last(self, candidate: Candidate) -> dict[str, float]:
        """`hosts_values`, with one more validation in any case, so that the files which it writes are of this model."""
        is_from_memory = self.is_hosts_own or self._data.validation is None
        if self.metric.own and self.validating and is_from_memory:
            self.validating[-1].validate_again(candidate)
        return self.hosts_values(candidate)

    def short_pass(self) -> Callable[[], object] | None:
        """A call that runs the model on a few examples, if there are any."""
        evaluator = self.report or (self.main if self._settings.scores_anything else None)
        if evaluator is None or not evaluator.units.count:
            return None
        if not self.validating:
            as_it_is = Candidate(None, lambda: None)
            few = torch.arange(min(evaluator.units.count, _EXAMPLES_TO_CHECK))
            return lambda: evaluator.score(as_it_is, few).losses
        runner = self._runner.for_training_batches()
        batch = self.validating[-1].first.logged.first_batch

        def run_first_batch() -> None:
            with sandbox(self._host), runner.forward.eval_mode():
                runner.call(cloned(batch))

        return None if batch is None else run_first_batch

    def load_as_validated(self, candidate: Candidate) -> Collection[str]:
        """With what its validation wrote into it. Returns the names of that."""
        candidate.load()
        if written := {
            key: value for one in self.validating for key, value in one.written(candidate).items()
        }:
            self._host.state.load(written, self._host.ranks)
        return written

    @property
    def held_out(self) -> str | None:
        """Tells the data behind the table from other data, where that can be done."""
        if self.report is None or self._examples.holdout is None or self._examples.identity is None:
            return None
        return f"{self._examples.identity}-{self.report.units.examples}"

    def with_other_randomness(self, candidate: Candidate) -> float:
        """Its value, as a run with another seed would have measured it."""
        runner = replace(self._runner, seed=derived_seed(self._seed, "again"))
        other = Evaluators(self._settings, self._host, self._data, self._examples, self._snapshots, runner)
        other._trials = [candidate]
        other.pick()
        return other.report.score(candidate).value if other.report else math.nan

    def for_the_paper(self) -> Evaluator | None:
        """Scores the snapshots for the paper's row beside the search, together in about one validation."""
        if not self.validating:
            return self.holdout
        whole = self.validating[-1]
        if whole.first.logged.returned:  # evaluate reads its own data, and cannot be given a part
            return InParts(whole, None) if self._settings.compares_the_papers_rule else None
        if whole.metric.name not in whole.first.units:
            loss = self._host.validation_loss(whole.first.logged)
            if loss is None or loss not in whole.first.units:
                return InParts(whole, None)
            whole = whole.by(Metric(loss))
        count, validate = whole.units.count, None
        with suppress(Exception):  # only the loader's own loop may know how to read it
            with sandbox(self._host, self._seed, data=[self._examples.holdout]):
                examples = self._replayed or self._examples.first_batches(count)
            count = min(count, len(Replay(examples, self._host.ranks)))
            validate = partial(self._validate_part, examples)
        numbers = torch.arange(whole.units.count) if self._choosing is None else self._choosing
        numbers, parts = numbers[numbers < count], InParts(whole, validate)
        return parts if len(numbers) == whole.units.count else Subset(parts, numbers)

    def _validate_part(self, examples: Examples, candidate: Candidate, numbers: Tensor) -> Validation:
        batches = Replay(examples, self._host.ranks, only=numbers.tolist())
        return self._validator(partial(self._validate(self._runner), batches, len(batches)))(candidate)

    def _validate(self, runner: LossRunner) -> Callable[..., LoggedMetrics]:
        return self._host.validate if self.metric.own else partial(runner.validate, self.metric.name)

    def _validator(self, validate: Validate) -> Validator:
        host, loader = self._host, self._examples.holdout
        return Validator(
            host, validate, self._snapshots.varying, self._seed, self._snapshots.load_final, loader
        )

    def _by_validation(self, runner: LossRunner, loader: Any, most: int | None = None) -> Evaluator:
        host, given = self._host, self.metric

        def metric_among(logged: LoggedMetrics) -> Metric:
            if not given.own:
                return given
            name, mode = host.monitored_metric(logged, self._settings)
            return Metric(name, mode=mode)

        validator = self._validator(partial(self._validate(runner), loader, most))
        self.validating.append(evaluator := ValidationEvaluator(validator, metric_among, self._trials))
        self.metric = evaluator.metric
        return evaluator

    def _on(self, runner: LossRunner, examples: Examples, prepared: bool = False) -> Evaluator:
        if self.metric.by_example:
            return ExampleEvaluator(self.metric, runner, examples)
        return self._by_validation(runner, Replay(examples, runner.ranks, prepared))

    def _on_holdout(self) -> Evaluator:
        settings, runner, given = self._settings, self._runner, self._examples.holdout
        hosts_own = self.metric.own and settings.holdout is None
        runs_out = isinstance(given, Iterator) and not isinstance(given, Sized)
        if self.metric.by_example or (runs_out if hosts_own else access_to(given) < Access.WHOLE):
            self._replayed = self._examples.held_out
            return self._on(runner, self._replayed)
        limits = [None if hosts_own or settings.holdout is not None else self._data.validation_batches]
        if settings.max_holdout_examples is not None:
            size = getattr(given, "batch_size", None) or examples_in(self._examples.sample.batch)
            limits.append(math.ceil(settings.max_holdout_examples / size / runner.ranks.size))
        batches = min(filter(None, limits), default=None)
        return self._by_validation(runner, None if hosts_own else with_fresh_workers(given), batches)

    def _split(self, evaluator: Evaluator) -> tuple[Evaluator, Evaluator]:
        """The units that choose, and those that measure the result."""
        claims = self._examples.holdout_claims()
        everything = Subset(evaluator, known=claims)
        label = everything.units.label
        needing = self._settings.needing_holdout(bool(self._examples.source))
        if not needing:
            return everything, everything
        by_example, fraction, total = (
            self.metric.by_example,
            self._settings.report_fraction,
            evaluator.units.count,
        )
        if fraction is None:
            fraction = needing[0].report_fraction if by_example else 0
        # Choosing comes first: every snapshot should have an example before any is set aside.
        aside = min(math.floor(fraction * total), total - (len(self._snapshots.steps) if by_example else 2))
        if aside < (2 if by_example else 1):
            label = f"{label} that also chose the weights, so the comparison flatters them"
            return everything, Subset(everything, known={"label": label})
        order = shuffled(total, torch.Generator().manual_seed(derived_seed(self._runner.seed, "report")))
        if by_example:
            report = Subset(everything, order[:aside], {"label": f"{label} that did not choose the weights"})
        else:
            label = f"{label}, of whose {total} batches {total - aside} also chose the weights"
            report = Subset(everything, known={"label": label})
        self._choosing = order[aside:]
        return Subset(everything, self._choosing), report

    def _on_training(self) -> Evaluator:
        examples, claims = self._examples, self._examples.training_claims()
        if self._snapshots.looks_ahead:
            claims["no_guarantee"] = claims["no_guarantee"] or _LOOKS_AHEAD
        if examples.source == "split":
            until = examples.provenance.unseen_until
            claims["unseen"] = sum(until is None or step <= until for step in self._snapshots.steps)
            return Subset(self._on(self._runner, examples.second_half()), known=claims)
        runner, stream = examples.stream
        evaluator = self._on(runner, stream, prepared=True)
        present = [place for place, batch in enumerate(examples.later_batches) if batch is not None]
        if not self.metric.by_example and evaluator.units.count != len(present):
            return Subset(AsOneUnit(evaluator), known=claims)
        batches = [torch.arange(0)] * len(self._snapshots.steps)
        for number, place in enumerate(present):
            units = stream.numbers_of(number) if self.metric.by_example else torch.tensor([number])
            batches[len(batches) // 2 + place] = units
        return Subset(evaluator, known=claims | {"batches": batches})
