"""The examples that a stopped run can be scored on: held-out ones, a withheld half, or its last training batches."""

from collections.abc import Iterable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import torch

from awa_torch._evaluation.data.examples import (
    DEFAULT_STREAM_LIMIT,
    EMPTY,
    Examples,
    IndexedExamples,
    Sample,
    StreamedExamples,
    first_batch,
    identity,
    sample_of,
)
from awa_torch._evaluation.data.loaders import Access, access_to, batches_of, with_fresh_workers
from awa_torch._evaluation.data.provenance import NoGuarantee, Provenance
from awa_torch._evaluation.runner import LossRunner
from awa_torch._model.batches import moved
from awa_torch._storage import Timeline
from awa_torch._training.classifier_check import JUDGED_EXAMPLES
from awa_torch._training.host import Data
from awa_torch._training.options import Settings


class ScoringData:
    """Each kind is read when it is first asked for.

    Attributes:
        holdout: The held-out loader, if there is one.
        source: Which training examples the main method scores on in its place, if any.
    """

    def __init__(
        self,
        settings: Settings,
        data: Data,
        folder: Path,
        runner: LossRunner,
        cleanup: ExitStack,
        timeline: Timeline | None = None,
    ) -> None:
        """Batches that do not fit in memory wait in the `folder`. A soup has no `timeline`."""
        self._settings, self._data, self._timeline = settings, data, timeline
        self._runner, self._cleanup, self._folder = runner, cleanup, folder
        self.provenance = Provenance.from_record({} if timeline is None else timeline.manifest.ledger.facts)
        self.source = self.provenance.source if settings.can_score_on_training else None
        self.holdout = self._loader = data.validation if settings.holdout is None else settings.holdout
        if self.holdout is None:
            settings.require_holdout(bool(self.source), data.validation_remedy)
        self.notes: list[str] = []

    @cached_property
    def identity(self) -> str | None:
        with suppress(Exception):  # only the loader's own loop may know how to read it
            return self._runner.ranks.from_leader(lambda: identity(self.holdout))
        return None

    def holdout_claims(self) -> dict[str, Any]:
        """What may be said of scores on the held-out data, as fields of `Units`."""
        data = self._data
        provenance = replace(self.provenance, steered_by=self.provenance.steered_by or data.steering)
        voided_by = provenance.reason_against(self.holdout, self.identity, data.training, data.validation)
        label = "examples from the training data" if voided_by is NoGuarantee.OVERLAPS else None
        return {"label": label, "no_guarantee": provenance.explain(voided_by)}

    def training_claims(self) -> dict[str, Any]:
        return {
            "label": "training examples, some of which chose the weights; these are not held-out losses",
            "no_guarantee": self.provenance.explain(self.provenance.voided_by),
            "assumption": "the training examples are distinct, independent draws",
        }

    @cached_property
    def sample(self) -> Sample:
        if self._loader is not None:
            loader = self._loader
            sample, self._loader = self._runner.ranks.together(lambda: first_batch(self._limited(loader)))
            return sample
        if self.source == "stream" and (present := [b for b in self.later_batches if b is not None]):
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

    def examples_to_judge_on(self) -> tuple[LossRunner, Examples]:
        training = self._data.training
        if access_to(training) is Access.SPLIT:
            with suppress(Exception):  # training batches may have another form than held-out ones
                examples = self._open(training, JUDGED_EXAMPLES)
                replace(self._runner, bar=None).losses(examples, torch.arange(1))
                return self._runner, examples
        return self.stream if self.holdout is None else (self._runner, self.held_out)

    def _open(self, loader: Iterable[Any], limit: int | None) -> Examples:
        return self._cleanup.enter_context(closing(self._runner.open(loader, limit, self._folder)))

    @cached_property
    def held_out(self) -> Examples:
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

    def first_batches(self, count: int) -> Examples:
        """The held-out examples, of which a stream is read no further than so many batches."""
        loader = with_fresh_workers(self.holdout)
        return self._open(
            loader if access_to(loader) is Access.SPLIT else islice(batches_of(loader), count), None
        )

    def second_half(self) -> Examples:
        loader, indices = self._data.training, self._data.second_half
        if indices is None or access_to(loader) < Access.INDEX:
            raise ValueError(
                "This run withheld half of its data. Pass that loader as train_data=, or holdout=."
            )
        limit = self._settings.max_holdout_examples or DEFAULT_STREAM_LIMIT
        return IndexedExamples(loader, limit, self._runner.ranks, only=indices)

    @cached_property
    def later_batches(self) -> list[Any]:
        """Only the leader's are used: the padding of a distributed sampler never falls to it."""
        assert self._timeline is not None
        names = [segment.batch for segment in self._timeline.segments]
        return self._runner.ranks.from_leader(
            lambda: [self._stored_batch(name) for name in names[len(names) // 2 :]]
        )

    @property
    def stream(self) -> tuple[LossRunner, StreamedExamples]:
        runner = self._runner.for_training_batches()
        present = [batch for batch in self.later_batches if batch is not None]
        return runner, StreamedExamples(present, None, runner.ranks, runner.count_losses)

    def _stored_batch(self, name: str | None) -> Any:
        if name is None or self._timeline is None:
            return None
        path, unsaved = self._timeline.folder / name, self._timeline.unsaved_batches
        try:
            batch = unsaved[name] if name in unsaved else torch.load(path, weights_only=True)
        except Exception:
            return None  # the method reports that its snapshot went unscored
        return moved(batch, torch.device("cpu"))
