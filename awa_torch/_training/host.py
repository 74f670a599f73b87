"""What only a training framework knows. A host subclasses `Host` and drives a `Run`."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import nn

from awa_torch._directions import Mode, is_better
from awa_torch._evaluation.forward import Forward
from awa_torch._evaluation.runner import LossRunner
from awa_torch._evaluation.validation import LoggedMetrics
from awa_torch._model.batches import cloned
from awa_torch._model.engines import state_of
from awa_torch._model.ranks import Ranks
from awa_torch._model.sandbox.saved_state import SavedState
from awa_torch._model.sandbox.swap import Swap
from awa_torch._patches import Patches
from awa_torch._report.logs import Logger
from awa_torch._report.result import Result
from awa_torch._storage import atomically
from awa_torch._training.options import Settings
from awa_torch._training.rival_states import read_file
from awa_torch.losses import _LossFn, zero_one


@dataclass(frozen=True)
class Plan:
    """What a host declares of a run before its first step."""

    step: int = 0  # the optimizer steps taken so far
    last_step: float = math.inf  # where it is planned to end
    checkpoint: Path | None = None  # the file that it resumes from
    streams: bool = False  # training batches will be handed over
    one_pass: bool | None = False  # None where that depends on the length of a stream
    stops_early: bool = False
    checkpoints_kept: float = math.inf
    saves_in_background: bool = False  # a checkpoint exists only after `wait_for_checkpoints`
    has_closing_hooks: bool = False  # in which a model may swap weights in on purpose

    can_validate: bool = False  # the host has `validate` and `monitored_metric`
    why_not_validate: str = ""  # if not, with the remedy
    validates: bool = False  # it has data to do so
    keeps_averages: bool = False  # a checkpoint is kept by a metric of the running average
    keep_final_because: str | None = None
    if_all_tie: str | None = None  # a warning, where that is likelier a mistake than a coarse metric

    shows_progress: bool = False
    way_back: str = 'callback.load(model, "final")'  # how the user gets the trained weights back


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
    validation_remedy: str = "give the Trainer an eval_dataset"

    @property
    def lack_of_training(self) -> str:
        return f"there was no training data to measure them on. {self.training_remedy}".strip()


@dataclass(frozen=True)
class BestCheckpoint:
    """The checkpoint that the host would hand back without us."""

    path: str
    monitor: str  # the metric that chose it, by its name in validation
    mode: Mode
    values: dict[str, float]  # as recorded for it
    step: int | None = None
    in_model: bool = False  # the host has loaded it, so the model must end no worse

    @property
    def value(self) -> float:
        return self.values.get(self.monitor, math.nan)


@dataclass(frozen=True)
class Handover:
    """A result that the model holds, for the host to pass on.

    Attributes:
        values: What the host's validation gives it on its own data, if that has run.
        as_best: The user wants it to be the best checkpoint: always, never, or (None) unless `best` is better.
        is_best: It is that checkpoint.
        monitor_ties: The checkpoint's monitor gives it, the result and the final iterate one value.
        result_files, raw_files: For the host to fill with its files that hold the result, and raw weights.
    """

    result: Result
    values: Mapping[str, float]
    best: BestCheckpoint | None
    as_best: bool | None
    is_best: bool = False
    monitor_ties: bool = False
    result_files: list[str] = field(default_factory=list)
    raw_files: list[str] = field(default_factory=list)

    @property
    def is_soup(self) -> bool:
        return "soup" in self.result.details

    def why_not_best(self) -> str | None:
        """The reason to leave the best checkpoint as it is, as a clause. It is empty where none was asked for."""
        if self.as_best is False:
            return ""
        if self.as_best or self.is_best or (best := self.best) is None or not math.isfinite(best.value):
            return None
        if not math.isfinite(value := self.values.get(best.monitor, math.nan)):
            return f", as its {best.monitor} could not be compared with the result's on the same data"
        if self.monitor_ties:
            return f", as {best.monitor} is the same for every model, like a best-so-far value"
        if not is_better(best.value, value, best.mode):
            return None
        return (
            f", as {best.path} is the better file: its {best.monitor} is {best.value:.4g} against the "
            f"result's {value:.4g}"
        )


class Host:
    """The defaults suit a plain loop. `wrapper` is what an engine has put around the model."""

    def __init__(self, model: nn.Module, wrapper: nn.Module | None = None, distributed: bool = False) -> None:
        self.state = state = state_of(model, wrapper)
        self.ranks = (
            Ranks.of_process_group(state.sharded, state.device) if distributed or state.sharded else Ranks()
        )
        self.plan, self.forward, self.patches = Plan(), Forward(state.model), Patches()
        self.swap: Swap | None = None  # set by one while it is open
        self.holds_result = False
        self.optimizers: Sequence[Any] = ()
        self.loggers: Sequence[Logger] = ()
        self.name: str | None = None  # what the user knows the run by, such as its trial
        self.last_epoch: int | None = None  # the last one trained, where the run knows it

    def data(self, load: bool = False) -> Data:
        """`load` is set as training ends, in case that came before any validation."""
        return Data()

    def stops_short(self, step: int) -> bool:
        """Whether training that stops after that step is only paused, as by a time limit or a crash."""
        return step < self.plan.last_step < math.inf

    def validate(
        self, loader: Any, most_batches: int | None, at_first_batch: Callable[[], None]
    ) -> LoggedMetrics:
        """Run the host's whole validation, on `loader` in place of its own data if one is given. A collective.

        Nothing that steers or saves may be told of it. If it raises on one rank, it must raise on all.
        """
        raise NotImplementedError

    def monitored_metric(self, logged: LoggedMetrics, settings: Settings) -> tuple[str, Mode]:
        """The name and direction of the metric that scores the models, or else an UnmeasurableError."""
        raise NotImplementedError

    def validation_loss(self, logged: LoggedMetrics) -> str | None:
        """The name of the loss on the data that the monitored metric is of."""
        return None

    def validating(self) -> AbstractContextManager[Any]:
        """Wraps each round of scoring."""
        return nullcontext()

    def saved_state(self, data: Iterable[object] = (), buffers: bool = True) -> SavedState:
        """All that scoring can change besides the weights."""
        return SavedState(self.state.model, data=data, buffers=buffers)

    def savers(self) -> list[tuple[object, str]]:
        """The methods that write a checkpoint, each as its owner and its name."""
        return []

    def wait_for_checkpoints(self) -> None:
        """Return once those that have been saved exist."""

    def best_checkpoint(self) -> BestCheckpoint | None:
        return None

    def read_checkpoint(self, path: str) -> Any:
        """What it holds, under the model's own keys. None if only `loader_of` can tell."""
        return read_file(path)

    def read_folder(self, path: str) -> Any:
        """The same of a folder, or None if the host has no way of its own."""
        return None

    def loader_of(self, best: BestCheckpoint) -> Callable[[], None]:
        """A call that loads it into the model."""
        raise NotImplementedError

    def hand_over(self, handover: Handover) -> list[str]:
        """Pass the result on to whatever follows. Returns notes for the report."""
        return []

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


def runner_of(host: Host, loss_fn: _LossFn | None) -> LossRunner:
    """Without a loss, it runs the host's own step, and that leaves no trace but what it writes into buffers."""

    def step(model: nn.Module, batch: Any) -> Any:
        *preferred, last = host.forward.steps()
        with host.saved_state(buffers=False):
            for attempt in preferred:
                with suppress(Exception):
                    return attempt(cloned(batch))
            return last(batch)

    return LossRunner(host.forward, loss_fn or (step if host.forward.steps() else zero_one), host.ranks)
