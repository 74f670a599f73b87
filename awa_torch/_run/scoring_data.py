"""Which examples score the snapshots, which measure the result, and what that does to the guarantee."""

import math
from collections.abc import Iterable, Iterator, Sized
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from awa_torch._data.examples import (
    DEFAULT_STREAM_LIMIT,
    EMPTY,
    Examples,
    IndexedExamples,
    Replay,
    Sample,
    StreamedExamples,
    first_batch,
    identity,
    sample_of,
)
from awa_torch._data.loaders import Access, access_to, batches_of, with_fresh_workers
from awa_torch._data.provenance import NoGuarantee, Provenance
from awa_torch._messages import describe
from awa_torch._model.batches import examples_in, fingerprint, moved
from awa_torch._rules.bracket import shuffled
from awa_torch._run.classifier_check import JUDGED_EXAMPLES, NotAClassifierError, confirm
from awa_torch._run.host import Data, Host
from awa_torch._run.measure_choice import OWN, UNCONFIRMED, find_measure
from awa_torch._run.options import Settings
from awa_torch._sandbox.defaults import (
    derived_seed,
)
from awa_torch._scoring.by_example import ExampleScores, validate_by_loss
from awa_torch._scoring.by_validation import SwappedWeightsError, Validate, ValidationScores, Validator
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.measure import Candidate, Metric, UnmeasurableError
from awa_torch._store import Timeline

_HELD_OUT_PROVISO = "the held-out examples are independent draws that did not influence training"
_TRAINING_PROVISO = "the training examples are distinct, independent draws"


@dataclass(frozen=True)
class Pool:
    """Some numbered units, and what may be claimed for scores on them."""

    scores: ExampleScores | ValidationScores
    label: str
    lapse: str | None = None
    proviso: str = _HELD_OUT_PROVISO
    share: Tensor | None = None  # the numbers of its units, if it has only some
    unseen: int | None = None
    batches: list[Tensor] | None = None

    @property
    def numbers(self) -> Tensor:
        return torch.arange(len(self.scores)) if self.share is None or len(self.scores) == 1 else self.share

    @property
    def sizes(self) -> Tensor | None:
        return None if self.scores.sizes is None else self.scores.sizes[self.numbers]

    def losses(self, candidate: Candidate, positions: Tensor | None = None) -> Tensor:
        return self.scores.losses(candidate, self.numbers if positions is None else self.numbers[positions])

    def loss(self, candidate: Candidate) -> float:
        if isinstance(self.scores, ExampleScores):
            return float(self.losses(candidate).mean())
        return float(
            self.scores.measure.as_loss(torch.tensor(self.scores.figure(candidate), dtype=torch.float64))
        )

    @property
    def description(self) -> str:
        if isinstance(self.scores, ExampleScores):
            return f"{len(self.numbers):,} {self.label}"
        return f"{self.scores.examples:,} {self.label}" if self.scores.examples else f"the {self.label}"


class ScoringData:
    """`main` scores for the chosen method, `holdout` for the others, and `report` measures the outcome."""

    def __init__(
        self,
        settings: Settings,
        host: Host,
        data: Data,
        timeline: Timeline,
        evaluator: Evaluator,
        cleanup: ExitStack,
    ) -> None:
        self._settings, self._host, self._data, self._timeline = settings, host, data, timeline
        self._evaluator, self._cleanup = evaluator, cleanup
        self._provenance = Provenance.from_record(timeline.manifest.ledger.facts)
        self._source = self._provenance.source if settings.can_score_on_training else None
        self._given = self._loader = data.validation if settings.holdout is None else settings.holdout
        if self._given is None:
            settings.require_holdout(bool(self._source))
        self._seed, self._tried_zero_one = evaluator.seed, False
        if self._provenance.epoch is not None:
            host.last_epoch = self._provenance.epoch
        self.measure = UNCONFIRMED
        self.first_batch: Any = None  # of a validation, ready for the model
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.main: Pool | None = None
        self.holdout: Pool | None = None
        self.report: Pool | None = None
        if self._provenance.batch_hooks and not data.batch_hooks:
            self.warnings.append(
                "This run's batches went through its data module's transfer hooks, which are not at hand. Pass "
                "the Trainer that has them, or loaders whose batches are ready for the model."
            )

    def gather(self, candidates: list[Candidate]) -> None:
        """Settle the measure and the data. The final iterate comes first of the `candidates` to try them on."""
        settings, host = self._settings, self._host
        self._candidates = candidates
        if self._given is None and not self._source:
            # Nothing is scored, but BatchNorm may need a way to run the model.
            with suppress(Exception):
                self._use(find_measure(settings, host, lambda: self._sample))
            return
        measure = find_measure(settings, host, lambda: self._sample)
        if measure is not OWN:
            self._deal_by(measure)
            return
        try:
            self._deal_by(OWN)
        except UnmeasurableError as error:
            # A classifier that validation has no figure for still has its 0/1 loss.
            if settings.monitor or self._tried_zero_one or isinstance(error, SwappedWeightsError):
                raise
            try:
                self._deal_by(UNCONFIRMED)
            except Exception:
                raise error from None

    def _deal_by(self, measure: Metric) -> None:
        known_as = None
        with suppress(Exception):  # only the loader's own loop may know how to read it
            known_as = self._evaluator.ranks.from_leader(lambda: identity(self._given))
        stream = measure is not OWN and self._given is not None and access_to(self._given) < Access.SPLIT
        first = self._evaluator.ranks.gather(fingerprint(self._sample.batch))[0] if stream else known_as
        self._evaluator.seed = derived_seed(self._evaluator.seed, first)
        self._use(measure)
        if measure is UNCONFIRMED:
            self._tried_zero_one = True
            self._use(confirm(self._host, self._sample, self._examples_to_judge_on, self._candidates))
        try:
            self._make_pools(known_as)
        except UnmeasurableError as error:
            if self._tried_zero_one and not isinstance(error, SwappedWeightsError):
                raise NotAClassifierError from error
            raise

    def _make_pools(self, known_as: str | None) -> None:
        if self._given is not None:
            if self.measure.own:
                self._source = None  # validation is written for validation batches
            self.holdout, self.report = self._split(known_as)
        self.main = self.holdout
        if self._source:
            self.main = self._second_half() if self._source == "split" else self._training_stream()
            if self.report is None and len(self.main.numbers):
                self.report = self.main

    @property
    def is_hosts_own(self) -> bool:
        """Whether the table's figures are those that the host logs while it trains."""
        same_data = self._settings.holdout is None and self._settings.max_holdout_examples is None
        return self.measure.own and self.holdout is not None and same_data

    def hosts_figures(self, candidate: Candidate) -> dict[str, float]:
        """What the host's validation gives on its own data, whatever the models were scored by."""
        if self.is_hosts_own and self.holdout and isinstance(self.holdout.scores, ValidationScores):
            return self.holdout.scores.of(candidate).heard.figures
        if not self._host.validates_itself or self._data.validation is None:
            return {}
        candidate.load()
        with suppress(SwappedWeightsError):
            return self._validator(partial(self._host.validate, None, None)).run().heard.figures
        return {}

    def _use(self, measure: Metric) -> None:
        self.measure = measure
        self._evaluator.loss_fn = measure.loss_fn or self._host.run_step
        self._evaluator.per_example = measure.by_example

    @cached_property
    def _sample(self) -> Sample:
        if self._loader is not None:
            loader = self._loader
            sample, self._loader = self._evaluator.ranks.together(lambda: first_batch(self._limited(loader)))
            return sample
        if self._source == "stream" and (present := [b for b in self._later_batches if b is not None]):
            return sample_of(present[0], prepared=True)
        if self._data.training is None or access_to(self._data.training) is Access.ONCE:
            raise ValueError(
                "There is no data to score on. Pass holdout=, or the training loader as train_data=."
            )
        return first_batch(self._data.training)[0]

    def _limited(self, loader: Iterable[Any]) -> Iterable[Any]:
        most = self._data.validation_batches if self._settings.holdout is None else None
        return (
            loader if most is None or access_to(loader) >= Access.INDEX else islice(batches_of(loader), most)
        )

    def _examples_to_judge_on(self) -> tuple[Evaluator, Examples]:
        training = self._data.training
        if access_to(training) is Access.SPLIT:
            with suppress(Exception):  # training batches may have another form than held-out ones
                examples = self._open(training, JUDGED_EXAMPLES)
                replace(self._evaluator, bar=None).losses(examples, torch.arange(1))
                return self._evaluator, examples
        return self._stream if self._given is None else (self._evaluator, self._held_out)

    def _open(self, loader: Iterable[Any], limit: int | None) -> Examples:
        return self._cleanup.enter_context(
            closing(self._evaluator.open(loader, limit, self._timeline.folder))
        )

    @cached_property
    def _held_out(self) -> Examples:
        assert self._loader is not None
        most = self._settings.max_holdout_examples
        limit = self._data.validation_limit if self._settings.holdout is None else None
        examples = self._open(self._limited(self._loader), most or limit)
        if len(examples) == 0:
            raise ValueError(EMPTY)
        if isinstance(examples, StreamedExamples) and examples.cut_short:
            self.notes.append(
                f"Only the first {len(examples):,} held-out examples were read; see max_holdout_examples."
            )
        return examples

    def _scores(
        self, evaluator: Evaluator, examples: Examples, prepared: bool = False
    ) -> ExampleScores | ValidationScores:
        if self.measure.by_example:
            return ExampleScores(evaluator, examples)
        return self._validating(evaluator, Replay(examples, evaluator.ranks, prepared))

    def _held_out_scores(self) -> ExampleScores | ValidationScores:
        given, most = self._given, self._settings.max_holdout_examples
        hosts_own = self.measure.own and self._settings.holdout is None
        runs_out = isinstance(given, Iterator) and not isinstance(given, Sized)
        if self.measure.by_example or (runs_out if hosts_own else access_to(given) < Access.WHOLE):
            return self._scores(self._evaluator, self._held_out)
        limits = [None if hosts_own or self._settings.holdout is not None else self._data.validation_batches]
        if most is not None:
            size = getattr(given, "batch_size", None) or examples_in(self._sample.batch)
            limits.append(math.ceil(most / size / self._evaluator.ranks.size))
        batches = min(filter(None, limits), default=None)
        return self._validating(self._evaluator, None if hosts_own else with_fresh_workers(given), batches)

    def _validator(self, validate: Validate) -> Validator:
        return Validator(
            self._host, self._host.ranks, validate, self._timeline.varying, self._seed, self._given
        )

    def _validating(self, evaluator: Evaluator, loader: Any, most: int | None = None) -> ValidationScores:
        """The first candidate that validates shows which figure there is to go by, and what its units are."""
        host, measure = self._host, self.measure
        validate: Validate = partial(host.validate, loader, most)
        if not measure.own:
            validate = partial(validate_by_loss, evaluator, measure.name, loader, most)
        scores = ValidationScores(self._validator(validate))
        for candidate in self._candidates:
            if (first := scores.of(candidate)).failure is None:
                if measure.own:
                    name, mode = host.monitored_metric(first.heard, self._settings)
                    self.measure = Metric(name, mode=mode)
                if math.isfinite(first.figure(self.measure.name)):
                    scores.go_by(self.measure, first)
                    self.first_batch = first.heard.first_batch
                    return scores
        if (failure := scores.of(self._candidates[0]).failure) is not None:
            raise ValueError(f"Validation failed with {describe(failure).rstrip('.')}") from failure
        raise ValueError(
            f"{self.measure.name} is not finite for any model that was tried. Score by another figure"
        )

    def _split(self, known_as: str | None) -> tuple[Pool, Pool]:
        settings, data, scores = self._settings, self._data, self._held_out_scores()
        provenance = replace(self._provenance, steered_by=self._provenance.steered_by or data.steering)
        lapse = provenance.lapse_of(self._given, known_as, data.training, data.validation)
        label = "examples from the training data" if lapse is NoGuarantee.OVERLAPS else "held-out examples"
        pool = Pool(scores, label, provenance.explain(lapse))

        needing = settings.needing_holdout(bool(self._source))
        if not needing:
            return pool, pool
        by_example, fraction, total = self.measure.by_example, settings.report_fraction, len(scores)
        if fraction is None:
            fraction = needing[0].report_fraction if by_example else 0
        # Choosing comes first: every snapshot should have an example before any is set aside.
        aside = min(math.floor(fraction * total), total - (len(self._timeline) if by_example else 2))
        if aside < (2 if by_example else 1):
            return pool, replace(
                pool, label=f"{label} that also chose the weights, so the comparison flatters them"
            )
        order = shuffled(total, torch.Generator().manual_seed(derived_seed(self._evaluator.seed, "report")))
        report = replace(pool, share=order[:aside], label=f"{label} that did not choose the weights")
        if not by_example:
            report = replace(
                pool, label=f"{label}, of whose {total} batches {total - aside} also chose the weights"
            )
        return replace(pool, share=order[aside:]), report

    def _training_pool(self, scores: ExampleScores | ValidationScores, **more: Any) -> Pool:
        label = "training examples, some of which chose the weights; these are not held-out losses"
        return Pool(
            scores, label, self._provenance.explain(self._provenance.lapse), _TRAINING_PROVISO, **more
        )

    def _second_half(self) -> Pool:
        loader, indices = self._data.training, self._data.second_half
        if indices is None or access_to(loader) < Access.INDEX:
            raise ValueError(
                "This run withheld half of its data. Pass that loader as train_data=, or holdout=."
            )
        limit = self._settings.max_holdout_examples or DEFAULT_STREAM_LIMIT
        examples = IndexedExamples(loader, limit, self._evaluator.ranks, only=indices)
        until = self._provenance.unseen_until
        unseen = sum(until is None or segment.last <= until for segment in self._timeline.segments)
        return self._training_pool(self._scores(self._evaluator, examples), unseen=unseen)

    @cached_property
    def _later_batches(self) -> list[Any]:
        """Only the leader's are used: the padding of a distributed sampler never falls to it."""
        names = [segment.batch for segment in self._timeline.segments]
        return self._evaluator.ranks.from_leader(
            lambda: [self._stored_batch(name) for name in names[len(names) // 2 :]]
        )

    @property
    def _stream(self) -> tuple[Evaluator, StreamedExamples]:
        evaluator = self._evaluator.for_training_batches()
        present = [batch for batch in self._later_batches if batch is not None]
        return evaluator, StreamedExamples(present, None, evaluator.ranks, evaluator.count_losses)

    def _training_stream(self) -> Pool:
        evaluator, examples = self._stream
        scores = self._scores(evaluator, examples, prepared=True)
        present = [place for place, batch in enumerate(self._later_batches) if batch is not None]
        if isinstance(scores, ValidationScores) and len(scores) != len(present):
            scores.use_whole_figures()
            return self._training_pool(scores)
        batches = [torch.arange(0)] * len(self._timeline)
        for number, place in enumerate(present):
            units = examples.numbers_of(number) if self.measure.by_example else torch.tensor([number])
            batches[len(batches) // 2 + place] = units
        return self._training_pool(scores, batches=batches)

    def _stored_batch(self, name: str | None) -> Any:
        if name is None:
            return None
        path, unsaved = self._timeline.folder / name, self._timeline.unsaved_batches
        try:
            batch = unsaved[name] if name in unsaved else torch.load(path, weights_only=True)
        except Exception:
            return None  # the method reports that its snapshot went unscored
        return moved(batch, torch.device("cpu"))
