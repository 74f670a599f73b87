"""Which examples score the snapshots, which measure the result, and what that does to the guarantee."""

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from awa_torch._model.batches import fingerprint, moved
from awa_torch._rules.bracket import shuffled
from awa_torch._run.confirming import JUDGED_EXAMPLES, confirm
from awa_torch._run.host import Data, Host
from awa_torch._run.measuring import UNCONFIRMED, find_measure
from awa_torch._run.options import Settings
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.examples import DEFAULT_STREAM_LIMIT, Examples, IndexedExamples, StreamedExamples
from awa_torch._scoring.isolation import derived_seed
from awa_torch._scoring.loaders import batches_of, can_peek, is_dealt, is_indexed
from awa_torch._scoring.measure import Measure, Sample
from awa_torch._scoring.peeking import EMPTY, identity, peek, sample_of
from awa_torch._scoring.provenance import Lapse, Provenance
from awa_torch._scoring.units import FEWEST_UNITS, Samples, Singles
from awa_torch._store import Timeline

_HELD_OUT_PROVISO = "the held-out examples are independent draws that did not influence training"
_TRAINING_PROVISO = "the training examples are distinct, independent draws"


@dataclass(frozen=True)
class Pool:
    """Some numbered units, and what may be claimed for scores on them."""

    units: Singles | Samples
    numbers: Tensor
    label: str
    lapse: str | None = None
    proviso: str = _HELD_OUT_PROVISO
    held_out: bool = True
    apart: bool = False  # no method chooses on these
    unseen: int | None = None
    batches: list[Tensor] | None = None

    def losses(self, positions: Tensor | None = None) -> Tensor:
        return self.units.losses(self.numbers if positions is None else self.numbers[positions])

    @property
    def examples(self) -> int:
        return round(len(self.numbers) * self.units.size)


class Evidence:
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
        self.measure = UNCONFIRMED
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

    def gather(self, models: Iterable[Callable[[], None]]) -> None:
        """Settle the measure and deal the examples. `models` load some snapshots, should the 0/1 loss be in doubt."""
        settings, evaluator = self._settings, self._evaluator
        if self._given is None and not self._source:
            # Nothing is scored, but BatchNorm may need a way to run the model.
            with suppress(Exception):
                self._use(find_measure(settings, self._host, lambda: self._sample))
            return
        known_as = evaluator.ranks.from_leader(lambda: identity(self._given))
        stream = self._given is not None and not is_dealt(self._given)
        first = evaluator.ranks.gather(fingerprint(self._sample.batch))[0] if stream else known_as
        evaluator.seed = derived_seed(evaluator.seed, first)
        self._use(find_measure(settings, self._host, lambda: self._sample))
        if self.measure is UNCONFIRMED:
            self._use(confirm(settings, self._host, lambda: self._sample, self._examples_to_judge_on, models))
        if self._given is not None:
            if self.measure.own:
                self._source = None  # validation is written for validation batches
            self.holdout, self.report = self._split(known_as)
        self.main = self.holdout
        if self._source:
            self.main = self._second_half() if self._source == "split" else self._training_stream()
            if self.report is None and len(self.main.numbers):
                self.report = self.main

    def _use(self, measure: Measure) -> None:
        self.measure = measure
        self._evaluator.loss_fn, self._evaluator.per_example = measure.loss_fn, measure.of_unit is None

    @cached_property
    def _sample(self) -> Sample:
        if self._loader is not None:
            loader = self._loader
            sample, self._loader = self._evaluator.ranks.together(lambda: peek(self._limited(loader)))
            return sample
        if self._source == "stream" and (present := [b for b in self._later_batches if b is not None]):
            return sample_of(present[0], prepared=True)
        if self._data.training is None or not can_peek(self._data.training):
            raise ValueError(
                "There is no data to score on. Pass holdout=, or the training loader as train_data=."
            )
        return peek(self._data.training)[0]

    def _limited(self, loader: Iterable[Any]) -> Iterable[Any]:
        most = self._data.validation_batches if self._settings.holdout is None else None
        return loader if most is None or is_indexed(loader) else islice(batches_of(loader), most)

    def _examples_to_judge_on(self) -> tuple[Evaluator, Examples]:
        training = self._data.training
        if is_dealt(training):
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
        if self.measure.own and limit and not most and is_dealt(self._loader):
            return IndexedExamples(self._loader, limit, self._evaluator.ranks, leading=True)
        return self._open(self._loader, most or limit)

    def _units(self, evaluator: Evaluator, examples: Examples, deal: bool = True) -> Singles | Samples:
        if self.measure.of_unit is None:
            return Singles(evaluator, examples)
        return Samples(evaluator, self.measure, examples, deal)

    def _split(self, known_as: str | None) -> tuple[Pool, Pool]:
        settings, data, examples = self._settings, self._data, self._held_out
        if len(examples) == 0:
            raise ValueError(EMPTY)
        if isinstance(examples, StreamedExamples) and examples.cut_short:
            self.notes.append(
                f"Only the first {len(examples):,} held-out examples were read; see max_holdout_examples."
            )
        units = self._units(self._evaluator, examples)
        provenance = replace(self._provenance, steered_by=self._provenance.steered_by or data.steering)
        lapse = provenance.lapse_of(self._given, known_as, data.training, data.validation)
        total = len(units)
        pool = Pool(units, torch.arange(total), "held-out examples", provenance.explain(lapse))
        if lapse is Lapse.OVERLAPS:
            pool = replace(pool, label="examples that overlap the training data", held_out=False)

        needing = settings.needing_holdout(bool(self._source))
        if not needing:
            return pool, pool
        fraction = (
            needing[0].report_fraction if settings.report_fraction is None else settings.report_fraction
        )
        # Choosing comes first: every snapshot should have a unit before any is set aside.
        needed = max(len(self._timeline), FEWEST_UNITS if isinstance(units, Samples) else 0)
        aside = min(math.floor(fraction * total), total - needed)
        if aside < 2:
            return pool, replace(
                pool, label=f"{pool.label} that also chose the weights, so the comparison flatters them"
            )
        order = shuffled(total, torch.Generator().manual_seed(derived_seed(self._evaluator.seed, "report")))
        report = replace(
            pool, numbers=order[:aside], label=f"{pool.label} that did not choose the weights", apart=True
        )
        return replace(pool, numbers=order[aside:]), report

    def _training_pool(self, units: Singles | Samples, **more: Any) -> Pool:
        label = "training examples, some of which chose the weights; these are not held-out losses"
        lapse = self._provenance.explain(self._provenance.lapse)
        return Pool(units, torch.arange(len(units)), label, lapse, _TRAINING_PROVISO, held_out=False, **more)

    def _second_half(self) -> Pool:
        loader, indices = self._data.training, self._data.second_half
        if indices is None or not is_indexed(loader):
            raise ValueError(
                "This run withheld half of its data. Pass that loader as train_data=, or holdout=."
            )
        limit = self._settings.max_holdout_examples or DEFAULT_STREAM_LIMIT
        examples = IndexedExamples(loader, limit, self._evaluator.ranks, only=indices)
        until = self._provenance.unseen_until
        unseen = sum(until is None or segment.last <= until for segment in self._timeline.segments)
        return self._training_pool(self._units(self._evaluator, examples), unseen=unseen)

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
        units = self._units(evaluator, examples, deal=False)
        places = iter(range(len(self._later_batches)))
        batches = [torch.arange(0)] * len(self._timeline)
        for snapshot, batch in enumerate(self._later_batches, len(batches) // 2):
            if batch is not None:
                place = next(places)
                batches[snapshot] = (
                    examples.numbers_of(place) if isinstance(units, Singles) else torch.tensor([place])
                )
        return self._training_pool(units, batches=batches)

    def _stored_batch(self, name: str | None) -> Any:
        if name is None:
            return None
        path, unsaved = self._timeline.folder / name, self._timeline.unsaved_batches
        try:
            batch = unsaved[name] if name in unsaved else torch.load(path, weights_only=True)
        except Exception:
            return None  # the method reports that its snapshot went unscored
        return moved(batch, torch.device("cpu"))
