"""What only a training framework knows. A host subclasses `Host` and drives a `Run`."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from awa_torch._choosing.validation import LoggedMetrics
from awa_torch._directions import Mode, is_better
from awa_torch._model.batches import moved
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._patches import Patches
from awa_torch._results.logs import Logger
from awa_torch._results.result import Result
from awa_torch._run.options import Settings
from awa_torch._sandbox.modes import evaluating
from awa_torch._sandbox.saved_state import SavedState
from awa_torch._scoring.runner import LossRunner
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

    training: Any = None
    second_half: Sequence[int] | None = None  # the withheld indices of the training data set
    validation: Iterable[Any] | None = None
    validation_limit: int | None = None  # in examples
    validation_batches: int | None = None  # the same limit, for a stream
    batch_hooks: bool = False  # something besides the model prepares its batches
    steering: str | None = None  # what lets the validation data steer training
    training_remedy: str = ""  # a sentence on how the user supplies training data


@dataclass(frozen=True)
class BestCheckpoint:
    """The checkpoint that the host would hand back without us."""

    path: str
    monitor: str  # the figure that chose it, by its name in validation
    mode: Mode
    values: dict[str, float]  # as recorded for it
    step: int | None = None  # given if the model now holds it, and must end no worse

    @property
    def value(self) -> float:
        return self.values.get(self.monitor, math.nan)


@dataclass(frozen=True)
class Handover:
    """A result that the model holds, for the host to pass on.

    Attributes:
        values: What the host's validation gives it on its own data, if that has run.
        as_best: The user wants it to be the best checkpoint: always, never, or (None) unless `best` is better.
    """

    result: Result
    values: Mapping[str, float]
    best: BestCheckpoint | None
    as_best: bool | None

    def why_not_best(self) -> str | None:
        """The reason to leave the best checkpoint as it is, as a clause. It is empty where none was asked for."""
        if self.as_best is False:
            return ""
        if self.as_best or (best := self.best) is None or not math.isfinite(best.value):
            return None
        if not math.isfinite(value := self.values.get(best.monitor, math.nan)):
            return f", as validation gives the result no {best.monitor} to compare"
        if not is_better(best.value, value, best.mode):
            return None
        return (
            f", as {best.path} is the better file: its {best.monitor} is {best.value:.4g} against the "
            f"result's {value:.4g}"
        )


class Host:
    """The defaults suit a plain loop."""

    shows_progress = prints_result = False
    has_closing_hooks = False  # in which a model may swap weights in on purpose
    validates_itself = False  # it has `validate`, `monitored_metric` and `step`
    cannot_validate = ""  # if not, why, with the remedy
    prefers_own_measure = False  # even to a 0/1 loss that fits
    keeps_averages = False  # a checkpoint is kept by a figure of the running average
    way_back = 'callback.load(model, "final")'
    keep_final_because: str | None = None
    loggers: Sequence[Logger] = ()
    optimizers: Sequence[Any] = ()
    last_epoch: int | None = None  # the last one trained, where the run knows it

    def __init__(self, state: ModelState, distributed: bool = False) -> None:
        self.state = state
        self.patches = Patches()
        sharded = self.state.sharded
        self.ranks = Ranks.of_process_group(sharded, self.state.device) if distributed or sharded else Ranks()

    def data(self) -> Data:
        return Data()

    def load_validation_data(self) -> None:
        """Called as training ends, in case it never reached a validation epoch."""

    def runner(self, loss_fn: _LossFn) -> LossRunner:
        return LossRunner(
            self.state.model,
            loss_fn,
            self.ranks,
            self.prepare,
            self.precision,
            self.eval_mode,
            through=self.call,
        )

    def call(self, loss_fn: _LossFn, model: nn.Module, batch: Any) -> Any:
        """A host may have to go by way of a wrapper that gathers the weights."""
        return loss_fn(model, batch)

    def validate(
        self, loader: Any, most_batches: int | None, at_first_batch: Callable[[], None]
    ) -> LoggedMetrics:
        """Run the host's whole validation, on `loader` in place of its own data if one is given. A collective.

        Nothing that steers or saves may hear of it. If it raises on one rank, it must raise on all.
        """
        raise NotImplementedError

    def monitored_metric(self, heard: LoggedMetrics, settings: Settings) -> tuple[str, Mode]:
        """The name and direction of the figure that scores the models, or else an UnmeasurableError."""
        raise NotImplementedError

    def step(self, model: Any, batch: Any) -> Any:
        """Run the model on one batch that is ready for it, and return a list of any numbers that this gives."""
        raise NotImplementedError

    def saved_state(self, data: Iterable[object] = (), buffers: bool = True) -> SavedState:
        """All that scoring can change besides the weights."""
        return SavedState(self.state.model, data=data, buffers=buffers)

    def run_step(self, model: Any, batch: Any) -> Any:
        """`step`, leaving no trace but what it writes into buffers."""
        with self.saved_state(buffers=False):
            return self.step(model, batch)

    def settle_optimizers(self) -> None:
        """A schedule-free optimizer moves the weights on entering eval mode, so it enters it before we load any."""
        for optimizer in self.optimizers:
            if callable(getattr(optimizer, "eval", None)):
                optimizer.eval()

    def savers(self) -> list[tuple[object, str]]:
        """The methods that write a checkpoint, each as its owner and its name."""
        return []

    @contextmanager
    def saving_within(self, trained: Callable[[], AbstractContextManager[Any]]) -> Iterator[None]:
        """A checkpoint saved meanwhile, as by a signal handler, is saved within `trained()` and unpatched."""

        def save(owner: object, name: str, *args: Any, **kwargs: Any) -> Any:
            with self.patches.lifted(), trained():
                return getattr(owner, name)(*args, **kwargs)

        with self.patches.scope():
            for owner, name in self.savers():
                self.patches.set(owner, **{name: partial(save, owner, name)})
            yield

    def best_checkpoint(self) -> BestCheckpoint | None:
        return None

    def eval_mode(self, model: nn.Module) -> AbstractContextManager[Any]:
        return evaluating(model)

    def hand_over(self, handover: Handover) -> list[str]:
        """Pass the result, which the model holds, to what follows. Returns notes on what still has raw weights."""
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
            # Users load this file strictly, so it leaves out only a base that is quantised or offloaded.
            holder: Any = self.state if self.state.layout().left_alone else self.state.model
            with atomically(path) as scratch:
                torch.save(holder.state_dict(), scratch)

        self.ranks.from_leader(write)
        return path
