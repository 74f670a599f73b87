"""Which examples score the snapshots, which measure the result, and what that does to the guarantee."""

import math
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from awa_torch._model.batches import moved
from awa_torch._rules.bracket import shuffled
from awa_torch._run.host import Data
from awa_torch._run.options import Settings
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.examples import DEFAULT_STREAM_LIMIT, Examples, IndexedExamples, StreamedExamples
from awa_torch._scoring.loaders import is_indexed, share_examples
from awa_torch._scoring.provenance import Provenance
from awa_torch._store.timeline import Timeline

_HELD_OUT_PROVISO = "the held-out examples are independent draws that did not influence training"
_TRAINING_PROVISO = "the training examples are distinct, independent draws"


@dataclass(frozen=True)
class Pool:
    """Some numbered examples, and what may be claimed for scores on them."""

    evaluator: Evaluator
    examples: Examples
    numbers: Tensor
    label: str
    lapse: str | None = None
    proviso: str = _HELD_OUT_PROVISO
    held_out: bool = True
    unseen: int | None = None
    batches: list[Tensor] | None = None

    def losses(self, positions: Tensor | None = None) -> Tensor:
        return self.evaluator.losses(
            self.examples, self.numbers if positions is None else self.numbers[positions]
        )


class Evidence:
    """`main` scores for the chosen method, `holdout` for the others, and `report` measures the outcome."""

    def __init__(
        self, settings: Settings, data: Data, timeline: Timeline, evaluator: Evaluator, cleanup: ExitStack
    ) -> None:
        self._settings, self._data, self._timeline = settings, data, timeline
        self._evaluator, self._cleanup = evaluator, cleanup
        self._provenance = Provenance.from_record(timeline.manifest.ledger.facts)
        self.notes: list[str] = []
        self.holdout: Pool | None
        self.report: Pool | None
        source = self._provenance.source
        holdout = data.validation if settings.holdout is None else settings.holdout
        if holdout is None:
            settings.require_holdout(bool(source))
        self.holdout, self.report = (None, None) if holdout is None else self._split(holdout)
        self.main = self.holdout
        if source and settings.can_score_on_training:
            self.main = self._second_half() if source == "split" else self._training_stream()
            if self.report is None and len(self.main.numbers):
                self.report = self.main

    def open(self, loader: Iterable[Any], limit: int | None) -> Examples:
        return self._cleanup.enter_context(
            closing(self._evaluator.open(loader, limit, self._timeline.folder))
        )

    def _split(self, holdout: Iterable[Any]) -> tuple[Pool, Pool]:
        settings, data = self._settings, self._data
        limit = data.validation_limit if settings.holdout is None else None
        examples = self.open(holdout, settings.max_holdout_examples or limit)
        total = len(examples)
        if total == 0:
            raise ValueError("The held-out data is empty, or an iterator that is used up. Pass a DataLoader.")
        if isinstance(examples, StreamedExamples) and examples.cut_short:
            self.notes.append(
                f"Only the first {total:,} held-out examples were read; see max_holdout_examples."
            )
        pool = Pool(self._evaluator, examples, torch.arange(total), "held-out examples")
        if data.steering and share_examples(holdout, data.validation):
            lapse = f"{data.steering} lets the validation data steer training; pass separate data as holdout="
            pool = replace(pool, lapse=lapse)
        if share_examples(holdout, data.training):
            lapse = "the held-out examples are also in the training data"
            pool = replace(pool, label="examples that overlap the training data", lapse=lapse, held_out=False)

        needing = settings.needing_holdout(bool(self._provenance.source))
        if not needing:
            return pool, pool
        fraction = (
            needing[0].report_fraction if settings.report_fraction is None else settings.report_fraction
        )
        # Choosing comes first: every snapshot should have an example before any is set aside.
        aside = min(math.floor(fraction * total), total - len(self._timeline))
        if aside < 2:
            label = f"{pool.label} that also chose the weights, so the comparison flatters them"
            return pool, replace(pool, label=label)
        # Not the method's own stream of random numbers, which deals the remaining examples.
        order = shuffled(total, torch.Generator().manual_seed(settings.seed + 0x5EED))
        report = replace(pool, numbers=order[:aside], label=f"{pool.label} that did not choose the weights")
        return replace(pool, numbers=order[aside:]), report

    def _training_pool(self, evaluator: Evaluator, examples: Examples, **more: Any) -> Pool:
        label = "training examples, some of which chose the weights; these are not held-out losses"
        numbers, lapse = torch.arange(len(examples)), self._provenance.lapse and self._provenance.lapse.value
        return Pool(evaluator, examples, numbers, label, lapse, _TRAINING_PROVISO, held_out=False, **more)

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
        return self._training_pool(self._evaluator, examples, unseen=unseen)

    def _training_stream(self) -> Pool:
        names, ranks = [segment.batch for segment in self._timeline.segments], self._evaluator.ranks
        # Only the leader's batches are used: the padding of a distributed sampler never falls to it.
        found = ranks.from_leader(lambda: [self._stored_batch(name) for name in names[len(names) // 2 :]])
        evaluator = self._evaluator.for_training_batches()
        present = [batch for batch in found if batch is not None]
        examples = StreamedExamples(present, None, ranks, evaluator.count_losses)
        numbers = map(examples.numbers_of, range(len(present)))
        later = [torch.arange(0) if batch is None else next(numbers) for batch in found]
        return self._training_pool(evaluator, examples, batches=[torch.arange(0)] * (len(names) // 2) + later)

    def _stored_batch(self, name: str | None) -> Any:
        if name is None:
            return None
        path, unsaved = self._timeline.folder / name, self._timeline.unsaved_batches
        try:
            batch = unsaved[name] if name in unsaved else torch.load(path, weights_only=True)
        except Exception:
            return None  # the method reports that its snapshot went unscored
        return moved(batch, torch.device("cpu"))
