"""Which examples score the snapshots, which measure the result, and what that does to the guarantee."""

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from awa_torch._model.batches import moved
from awa_torch._rules.bracket import shuffled
from awa_torch._run.options import Settings
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.examples import Examples, IndexedExamples, StreamedExamples
from awa_torch._scoring.loaders import is_indexed, share_examples
from awa_torch._store.timeline import Timeline
from awa_torch.methods import Method, OnlineToBatch

DEFAULT_STREAM_LIMIT = 10_000
_HELD_OUT_PROVISO = "the held-out examples are independent draws that did not influence training"
_TRAINING_PROVISO = "the training examples are distinct, independent draws"


@dataclass(frozen=True)
class Sources:
    """The data at hand when a run finishes.

    The run's recorded facts add to it: "source" is "split" or "stream" if online_to_batch is to score on
    training examples, "lapse" is why those carry no guarantee, and "unseen_until" is the last step before
    the split's second half was released.
    """

    holdout: Iterable[Any] | None = None
    holdout_lapse: str | None = None
    holdout_limit: int | None = None
    training: Iterable[Any] | None = None
    second_half: Sequence[int] | None = None  # indices into the training loader's data set
    unsaved_batches: dict[str, Any] = field(default_factory=dict)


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


def scores_on_training_data(settings: Settings, facts: dict[str, Any]) -> bool:
    return isinstance(settings.main, OnlineToBatch) and settings.holdout is None and "source" in facts


def methods_needing_holdout(settings: Settings, facts: dict[str, Any]) -> list[Method]:
    main = [] if scores_on_training_data(settings, facts) else [settings.main]
    return [method for method in (*main, *settings.rivals.values()) if method.needs_examples]


def require_holdout(settings: Settings, facts: dict[str, Any], available: bool) -> None:
    if not available and (needing := methods_needing_holdout(settings, facts)):
        raise ValueError(
            f"The method {needing[0].name!r} needs held-out data, and there is none. Pass holdout= a "
            "DataLoader of examples that training does not use, or give the Trainer a validation loader."
        )


class Evidence:
    """`main` scores for the chosen method, `holdout` for the others, and `report` measures the outcome."""

    def __init__(
        self,
        settings: Settings,
        sources: Sources,
        timeline: Timeline,
        evaluator: Evaluator,
        cleanup: ExitStack,
    ) -> None:
        self._settings, self._sources, self._timeline = settings, sources, timeline
        self._evaluator, self._cleanup = evaluator, cleanup
        self._facts = timeline.manifest.ledger.facts
        self.notes: list[str] = []
        self.holdout: Pool | None
        self.report: Pool | None
        require_holdout(settings, self._facts, sources.holdout is not None)
        self.holdout, self.report = self._split_holdout() if sources.holdout is not None else (None, None)
        self.main = self.holdout
        if scores_on_training_data(settings, self._facts):
            self.main = self._second_half() if self._facts["source"] == "split" else self._training_stream()
            if self.report is None and len(self.main.numbers):
                self.report = self.main

    def open(self, loader: Iterable[Any], limit: int | None, evaluator: Evaluator | None = None) -> Examples:
        evaluator = evaluator or self._evaluator
        if is_indexed(loader):
            return IndexedExamples(loader, limit, evaluator.ranks)
        examples = StreamedExamples(
            loader,
            limit or DEFAULT_STREAM_LIMIT,
            evaluator.ranks,
            evaluator.count_losses,
            self._timeline.folder,
        )
        self._cleanup.callback(examples.close)
        return examples

    def _split_holdout(self) -> tuple[Pool, Pool]:
        settings, sources = self._settings, self._sources
        assert sources.holdout is not None
        examples = self.open(sources.holdout, settings.max_holdout_examples or sources.holdout_limit)
        total = len(examples)
        if total == 0:
            raise ValueError("The held-out data is empty, or an iterator that is used up. Pass a DataLoader.")
        if isinstance(examples, StreamedExamples) and examples.cut_short:
            self.notes.append(
                f"Only the first {total:,} held-out examples were read; see max_holdout_examples."
            )
        pool = Pool(
            self._evaluator, examples, torch.arange(total), "held-out examples", sources.holdout_lapse
        )
        if share_examples(sources.holdout, sources.training):
            lapse = "the held-out examples are also in the training data"
            pool = replace(pool, label="examples that overlap the training data", lapse=lapse, held_out=False)

        needing = methods_needing_holdout(settings, self._facts)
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
        numbers, lapse = torch.arange(len(examples)), self._facts.get("lapse")
        return Pool(evaluator, examples, numbers, label, lapse, _TRAINING_PROVISO, held_out=False, **more)

    def _second_half(self) -> Pool:
        loader, indices = self._sources.training, self._sources.second_half
        if indices is None or not is_indexed(loader):
            raise ValueError(
                "This run withheld half of its data. Pass that loader as train_data=, or holdout=."
            )
        limit = self._settings.max_holdout_examples or DEFAULT_STREAM_LIMIT
        examples = IndexedExamples(loader, limit, self._evaluator.ranks, only=indices)
        until = self._facts.get("unseen_until", math.inf)
        unseen = sum(segment.last <= until for segment in self._timeline.segments)
        return self._training_pool(self._evaluator, examples, unseen=unseen)

    def _training_stream(self) -> Pool:
        names, ranks = [segment.batch for segment in self._timeline.segments], self._evaluator.ranks
        # Only the leader's batches are used: the padding of a distributed sampler never falls to it.
        found = ranks.from_leader(lambda: [self._stored_batch(name) for name in names[len(names) // 2 :]])
        # These batches were recorded on their way into the model, so the transfer hooks have already run.
        device = next(self._evaluator.model.parameters()).device
        evaluator = replace(self._evaluator, prepare=lambda batch: moved(batch, device))
        present = [batch for batch in found if batch is not None]
        examples = StreamedExamples(present, None, ranks, evaluator.count_losses)
        numbers = map(examples.numbers_of, range(len(present)))
        later = [torch.arange(0) if batch is None else next(numbers) for batch in found]
        return self._training_pool(evaluator, examples, batches=[torch.arange(0)] * (len(names) // 2) + later)

    def _stored_batch(self, name: str | None) -> Any:
        if name is None:
            return None
        path, unsaved = self._timeline.folder / name, self._sources.unsaved_batches
        try:
            batch = unsaved[name] if name in unsaved else torch.load(path, weights_only=True)
        except Exception:
            return None  # the method reports that its snapshot went unscored
        return moved(batch, torch.device("cpu"))
