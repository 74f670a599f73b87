"""What only a training framework knows. A host subclasses `Host` and drives a `Run`."""

import math
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from awa_torch._model.batches import moved
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._run.logs import Logger
from awa_torch._run.options import Settings
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.isolation import default_device, evaluating
from awa_torch._scoring.measure import Measure, Mode, Sample
from awa_torch._store import atomically
from awa_torch.losses import _LossFn


@dataclass(frozen=True)
class Plan:
    """What is known of a run before its first step."""

    step: int = 0  # the optimizer steps taken so far
    last_step: float = math.inf  # where it is planned to end
    checkpoint: Path | None = None  # the file that it resumes from
    validates: bool = False
    streams: bool = False  # training batches will be handed over
    one_pass: bool | None = False  # None where that depends on the length of a stream
    stops_early: bool = False


@dataclass(frozen=True)
class Data:
    """The loaders that the host has at this moment."""

    training: Iterable[Any] | None = None
    second_half: Sequence[int] | None = None  # the withheld indices of the training data set
    validation: Iterable[Any] | None = None
    validation_limit: int | None = None  # in examples
    validation_batches: int | None = None  # the same limit, for a stream
    batch_hooks: bool = False  # something besides the model prepares its batches
    steering: str | None = None  # what lets the validation data steer training
    training_remedy: str = ""  # a sentence on how the user supplies training data


class Host:
    """The defaults suit a plain loop."""

    shows_progress = prints_result = False
    has_closing_hooks = False  # in which a model may swap weights in on purpose
    validates_itself = False  # it has `own_measure`
    prefers_own_measure = False  # even to a 0/1 loss that fits
    keep_final_because: str | None = None
    loggers: Sequence[Logger] = ()

    def __init__(self, model: nn.Module, distributed: bool = False) -> None:
        self.state = ModelState(model)
        self.settled: tuple[object, Measure] | None = (
            None  # the last measure found, under the options that led to it
        )
        self.users_device = default_device()
        sharded = self.state.sharded
        self.ranks = Ranks.of_process_group(sharded, self.state.device) if distributed or sharded else Ranks()

    def data(self) -> Data:
        return Data()

    def load_validation_data(self) -> None:
        """Called as training ends, in case it never reached a validation epoch."""

    def evaluator(self, loss_fn: _LossFn) -> Evaluator:
        return Evaluator(
            self.state.model,
            loss_fn,
            self.ranks,
            self.prepare,
            self.precision,
            self.eval_mode,
            users_device=self.users_device,
        )

    def own_measure(self, monitor: str | None, mode: Mode | None, sample: Sample) -> Measure:
        """The figure that the host itself validates by, tried on a batch that is ready for the model."""
        raise NotImplementedError

    def eval_mode(self, model: nn.Module) -> AbstractContextManager[Any]:
        return evaluating(model)

    def may_edit_frozen_weights(self, module: nn.Module) -> bool:
        """Whether scoring might, as an adapter does that merges itself in eval mode."""
        return type(module).train is not nn.Module.train

    def notes(self, settings: Settings) -> list[str]:
        """Sentences for the report."""
        return []

    def prepare(self, batch: Any) -> Any:
        """Take a batch from a loader to the model."""
        return moved(batch, self.state.device)

    def precision(self) -> AbstractContextManager[Any]:
        """Wraps each forward pass."""
        return nullcontext()

    def validating(self) -> AbstractContextManager[Any]:
        """Wraps each round of scoring."""
        return nullcontext()

    def save(self, stem: Path) -> Path | None:
        """Write the model to `stem` plus a suffix, and return that path. A collective."""
        if self.ranks.sharded:
            return None
        path = stem.with_suffix(".pt")

        def write() -> None:
            with atomically(path) as scratch:
                torch.save(self.state.state_dict(), scratch)

        self.ranks.from_leader(write)
        return path
