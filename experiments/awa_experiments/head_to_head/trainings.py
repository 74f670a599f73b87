"""The Lightning runs of one seed. Each returns the test figures of the methods that it serves."""

import math
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback
from schedulefree import SGDScheduleFree
from torch import Tensor
from torch.nn.utils import clip_grad_norm_
from torch.utils.data import DataLoader

import awa_torch as awa
from awa_experiments import models
from awa_experiments.config import Config
from awa_experiments.head_to_head import labels
from awa_experiments.head_to_head.checkpoints import compare_checkpoints
from awa_experiments.head_to_head.peers import (
    PATIENCE,
    as_rival,
    checkpoint_keepers,
    holding,
    moving_averages,
)
from awa_experiments.head_to_head.scoring import Figures, Memory, Monitor, Scoreboard, mean_figures
from awa_experiments.splits import Splits, loader
from awa_experiments.training import Learner, Stepping
from awa_lightning import AdaptiveWeightedAveraging
from awa_torch.methods import Method, Tail

VALIDATION_BATCHES = 10
_CHOOSERS = {labels.SEARCH: "search", labels.RACE: "race", labels.TOP_5: "top_k", labels.SOUP: "greedy_soup"}
_MONITORS = {"loss": "val_loss", "error": "val_acc"}


class Validating(Learner):
    """Logs `val_loss` and, for a classifier, `val_acc`."""

    def __init__(self, config: Config, splits: Splits, seed: int, memory: Memory) -> None:
        super().__init__(config.training, splits.train, seed)
        # Only its methods, since the callback puts back any state that validation changes in a module.
        self._recall, self._count_validation = memory.recall, memory.count_validation
        self._has_classes, self._in_validation = config.data.is_classification, False

    def _figures(self, batch: Sequence[Tensor]) -> Figures:
        outputs, targets = self.network(batch[0]), batch[1]
        loss = float(models.losses_of(outputs, targets).mean())
        return Figures(
            loss, int((outputs.argmax(1) != targets).sum()) / len(targets) if self._has_classes else loss
        )

    def _remembered(self, batch: Sequence[Tensor]) -> Figures:
        return self._recall("figures", self, batch, lambda: self._figures(batch))

    @torch.no_grad()
    def measure(self, batches: DataLoader[Any]) -> Figures:
        was_training = self.training
        self.eval()
        parts = [(self._remembered([part.to(self.device) for part in b]), len(b[1])) for b in batches]
        self.train(was_training)
        return mean_figures(parts)

    def on_validation_epoch_start(self) -> None:
        self._count_validation()
        self._in_validation = True

    def validation_step(self, batch: Sequence[Tensor]) -> None:
        # The step also runs on training batches, for BatchNorm's statistics, and that must not be skipped.
        figures = self._remembered(batch) if self._in_validation else self._figures(batch)
        self.log("val_loss", figures.loss)
        if self._has_classes:
            self.log("val_acc", 1 - figures.error)

    def on_validation_epoch_end(self) -> None:
        self._in_validation = False


class Entry:
    """One model, its held-out data in each size, and its scoreboard."""

    def __init__(self, config: Config, splits: Splits, seed: int) -> None:
        self.config, self.memory, self.full = config, Memory(), splits.holdout.size
        self.model = Validating(config, splits, seed, self.memory)
        self.holdouts = {
            size: loader(splits.holdout.take(slice(size)), math.ceil(size / VALIDATION_BATCHES))
            for size in [self.full, *(size for size in config.peers.holdout_sizes if size < self.full)]
        }
        test = loader(splits.test)
        self.board = Scoreboard(lambda: self.model.measure(test), config.data.is_classification, self.full)

    def fit(self, *callbacks: pl.Callback, **options: Any) -> pl.Trainer:
        every = math.ceil(self.model.steps / self.config.peers.validations)
        checks: dict[str, Any] = {
            "val_check_interval": every,
            "check_val_every_n_epoch": None,
            "num_sanity_val_steps": 0,
        }
        return self.model.fit(callbacks, validation=self.holdouts[self.full], **checks | options)


class Watchers(pl.Callback):
    """Feeds the peers that watch a run, and records them before anything replaces the trained weights."""

    def __init__(self, entry: Entry, folder: Path) -> None:
        self._entry, self._folder, self.averages = entry, folder, moving_averages()
        self.keepers = {case: checkpoint_keepers() for case in product(entry.board.monitors, entry.holdouts)}
        self.checkpoints: list[Path] = []
        self._is_training = True

    def rivals(self, monitor: Monitor, size: int) -> dict[str, Any]:
        """What the search gets from a Trainer that keeps its best checkpoint."""
        return {
            "best": as_rival(self._entry.model, self.keepers[monitor, size][labels.BEST_CHECKPOINT].weights)
        }

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        for average in self.averages.values():
            average.see(self._entry.model)

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not self._is_training:
            return
        model = self._entry.model
        for (monitor, size), keepers in self.keepers.items():
            figures = model.measure(self._entry.holdouts[size])
            for keeper in keepers.values():
                # Rounded, so that equal accuracies tie however their batches add up.
                keeper.see(model, trainer.global_step, round(getattr(figures, monitor), 9))
        self.checkpoints.append(self._folder / f"step-{trainer.global_step}.pt")
        torch.save(model.state_dict(), self.checkpoints[-1])

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        model, board, self._is_training = self._entry.model, self._entry.board, False
        board.record(labels.FINAL)
        for label, average in self.averages.items():
            with holding(model, average.weights):
                board.record(label)
        for (monitor, size), keepers in self.keepers.items():
            for label, keeper in keepers.items():
                with holding(model, keeper.weights):
                    board.record(label, monitor, size)
        stopper = self.keepers["loss", self._entry.full][labels.EARLY_STOPPING]
        board.outcome["steps"][labels.EARLY_STOPPING] = stopper.last_step


class _Recording(Stepping):
    def on_train_end(self, *_: Any, **__: Any) -> None:
        for averager in self._averagers:
            averager.finish(method="final")  # stores the trained weights before they are replaced


@contextmanager
def scratch_folder() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        warnings.filterwarnings("ignore", "The result measures worse")  # the tables will show it
        warnings.filterwarnings("ignore", ".* needs held-out data")  # each finish brings its own
        yield folder


def checked(result: awa.Result | None) -> awa.Result:
    if result is None or len(result.steps) < 2:
        raise ValueError(f"A run gave nothing to compare. {' '.join(result.notes) if result else ''}")
    return result


def _stop_on_the_average(entry: Entry, options: dict[str, Any], to_match: float) -> dict[str, Any]:
    """`to_match` is the best val_loss that early stopping saw."""
    matched: list[int] = []

    def note(trainer: pl.Trainer, _: Any) -> None:
        if trainer.callback_metrics.get("awa/val_loss", math.inf) <= to_match:
            matched.append(trainer.global_step)

    ours = AdaptiveWeightedAveraging(validate_average=True, **options)
    stopper = EarlyStopping("awa/val_loss", patience=PATIENCE)
    steps = entry.fit(ours, stopper, LambdaCallback(on_validation_end=note)).global_step
    checked(ours.result)
    return {labels.STOPPED_ON_AVERAGE: steps, labels.AVERAGE_CAUGHT_UP: min(matched, default=None)}


def _other_recorders(entry: Entry, options: dict[str, Any]) -> dict[str, awa.Averager]:
    """The paper's rule takes plain iterates. Top 5 and the soup do best on the means of equal segments."""
    model, options = entry.model, options | {"batchnorm_examples": 0}
    spacing = math.ceil(model.steps / entry.config.max_snapshots)
    iterates = awa.Averager(model, method="online_to_batch", **options)
    segments = awa.Averager(model, method="search", every_n_steps=spacing, **options)
    return {labels.PAPER: iterates, labels.TOP_5: segments, labels.SOUP: segments}


def _with_the_readmes_line(config: Config, splits: Splits, seed: int) -> dict[str, Any]:
    entry = Entry(config, splits, seed)
    model, board, memory = entry.model, entry.board, entry.memory
    with scratch_folder() as folder:
        options: dict[str, Any] = {"dirpath": folder, "max_snapshots": config.max_snapshots, "verbose": False}
        ours = AdaptiveWeightedAveraging(**options)
        recorders, watchers = _other_recorders(entry, options), Watchers(entry, Path(folder))
        entry.fit(ours, _Recording(*set(recorders.values())), watchers)
        board.record(labels.WITHOUT_RIVALS, "loss")
        means, folders = ours.run_dir, {label: recorder.run_dir for label, recorder in recorders.items()}

        def finish(label: str, method: str | Method, monitor: Monitor, size: int) -> None:
            ours.monitor, memory.validations = _MONITORS[monitor], 0
            rivals = watchers.rivals(monitor, size) if label == labels.SEARCH else None
            run_dir, holdout = folders.get(label, means), entry.holdouts[size]
            result = ours.finish(model, run_dir=run_dir, method=method, holdout=holdout, rivals=rivals)
            board.record_choice(label, checked(result), memory.validations, monitor, size)

        for size, monitor, (label, method) in product(entry.holdouts, board.monitors, _CHOOSERS.items()):
            finish(label, method, monitor, size)

        ours.monitor = None
        ours.finish(model, run_dir=means, method=Tail(0.25))
        board.record(labels.LAST_QUARTER)
        ours.load(model, "uniform")
        board.record("uniform average")
        for size, holdout in entry.holdouts.items():
            checked(
                ours.finish(model, run_dir=folders[labels.PAPER], method="online_to_batch", holdout=holdout)
            )
            board.record(labels.PAPER, size=size)

        validate = partial(model.measure, entry.holdouts[entry.full])
        board.outcome["checkpoints"] = compare_checkpoints(model, watchers.checkpoints, validate, board)
        again = Entry(config, splits, seed)
        stopper = watchers.keepers["loss", entry.full][labels.EARLY_STOPPING]
        board.outcome["steps"] |= _stop_on_the_average(again, options, stopper.best)
        model.load_state_dict(again.model.state_dict())
        board.record(labels.STOPPED_ON_AVERAGE, "loss")
    return board.outcome


def _cooldown(config: Config, splits: Splits, seed: int) -> dict[str, Any]:
    entry = Entry(replace(config, training=replace(config.training, schedule="cooldown")), splits, seed)
    entry.fit(limit_val_batches=0)
    entry.board.record("decay over the last fifth")
    return entry.board.outcome


def _schedule_free(config: Config, splits: Splits, seed: int) -> dict[str, Any]:
    """An optimizer rather than a callback, so it needs no Trainer. It sees the same batches and any spike."""
    entry = Entry(config, splits, seed)
    model = entry.model
    optimizer = SGDScheduleFree(model.parameters(), config.peers.schedule_free_rate, config.training.momentum)
    optimizer.train()
    for step, batch in enumerate(chain.from_iterable([model.train_dataloader()] * model.epochs)):
        optimizer.zero_grad()
        model.training_step(batch, step).backward()
        clip_grad_norm_(model.parameters(), config.training.clip_norm or math.inf)
        with model.spiked(optimizer, step):
            optimizer.step()
    optimizer.eval()
    entry.board.record("schedule-free")
    return entry.board.outcome


def trainings(config: Config) -> dict[str, Callable[[Config, Splits, int], dict[str, Any]]]:
    runs = {"main": _with_the_readmes_line}
    if config.peers.schedule_free_rate:
        runs["schedule_free"] = _schedule_free
    if config.peers.cooldown:
        runs["cooldown"] = _cooldown
    return dict(runs)
