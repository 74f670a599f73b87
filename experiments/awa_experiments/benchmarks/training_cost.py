"""What recording costs while training."""

import ctypes
import multiprocessing
import os
import signal
import statistics
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from timeit import timeit
from typing import Any

import lightning.pytorch as pl
import torch
from timm.utils.model_ema import ModelEmaV3
from torch import Tensor, nn

import awa_torch as awa
from awa_experiments import models
from awa_experiments.benchmarks.measuring import Row, Setup, duration, random_table
from awa_experiments.config import Training
from awa_experiments.splits import loader
from awa_experiments.training import Learner
from awa_lightning import AdaptiveWeightedAveraging

_TURN_SECONDS = 0.25
_MALLOC_THRESHOLDS = (-1, -3)  # glibc's, for giving memory back and for mapping it apart


class _Announce(pl.Callback):
    """Comes before our callback, so the time covers every snapshot write but not the scoring after it."""

    def __init__(self, parent: Connection, ours: list[pl.Callback]) -> None:
        self._parent, self._ours = parent, ours

    def on_fit_start(self, *_: Any) -> None:
        self._parent.send("ready")
        self._parent.recv()

    def on_train_end(self, *_: Any) -> None:
        for callback in self._ours:
            callback.state_dict()  # waits for the writer
        self._parent.send("done")
        self._parent.recv()


def _train(parent: Connection, recipe: Training, method: str, folder: Path | None) -> None:
    torch.set_num_threads(1)
    for threshold in _MALLOC_THRESHOLDS:  # page faults would vary between processes by more than our cost
        ctypes.CDLL(None).mallopt(threshold, 2**31 - 1)
    shape = (3, 32, 32) if recipe.model == "resnet18" else (1, 28, 28)
    holdout = loader(random_table(64, *shape), recipe.batch_size)
    ours: list[pl.Callback] = (
        [AdaptiveWeightedAveraging(method=method, holdout=holdout, dirpath=folder, verbose=False)]
        if folder
        else []
    )
    Learner(recipe, random_table(20_000, *shape), 0).fit([_Announce(parent, ours), *ours])


def _in_turns(recipe: Training, method: str, folder: Path) -> tuple[float, float]:
    """Seconds without and with the callback. The two processes take short turns, so drift hits both alike."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    pipes = [context.Pipe() for _ in range(2)]
    runners = [
        context.Process(target=_train, args=(pipe[1], recipe, method, place))
        for pipe, place in zip(pipes, (None, folder), strict=True)
    ]
    seconds = [0.0, 0.0]
    try:
        for runner, (ours, theirs) in zip(runners, pipes, strict=True):
            runner.start()
            theirs.close()
            ours.recv()
            assert runner.pid is not None
            os.kill(runner.pid, signal.SIGSTOP)
            ours.send("go")
        running = [0, 1]
        while running:
            for turn in list(running):
                pid, start = runners[turn].pid, time.perf_counter()
                assert pid is not None
                os.kill(pid, signal.SIGCONT)
                if pipes[turn][0].poll(_TURN_SECONDS):
                    pipes[turn][0].recv()
                    running.remove(turn)
                os.kill(pid, signal.SIGSTOP)
                seconds[turn] += time.perf_counter() - start
    finally:
        for runner in runners:
            if runner.pid is not None:
                runner.kill()
                runner.join()
    return seconds[0], seconds[1]


def training_time(setup: Setup) -> Iterator[Row]:
    recipes = {
        "small CNN": Training("cnn", setup.pick(4000, 8), 64, "adamw", 1e-3, accelerator="cpu"),
        "ResNet-18": Training("resnet18", 120, 8, accelerator="cpu"),
    }
    cases = [(name, method) for name in recipes for method in ("search", "online_to_batch")]
    for name, method in cases[: setup.pick(len(cases), 1)]:
        recipe = recipes[name]
        with tempfile.TemporaryDirectory(dir=setup.folder) as folder:
            plain, watched = _in_turns(recipe, method, Path(folder))
        what = f"Training {name} for {recipe.steps:,} steps with {method}, against no callback"
        yield Row(what, f"{duration(watched)} against {duration(plain)}", watched / plain, 1.02)


class Idle(pl.LightningModule):
    """Takes optimizer steps at almost no cost."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def training_step(self, batch: Any, index: int) -> Tensor:
        return next(self.parameters()).square().sum()

    def configure_optimizers(self) -> Any:
        return torch.optim.SGD(self.parameters(), 1e-3)


def running_mean(setup: Setup) -> Iterator[Row]:
    """All that `step` does in a long run, its snapshots too, against an EMA's update at every hundredth step."""
    networks = {"600 small tensors": nn.Sequential(*(nn.Linear(32, 32) for _ in range(300)))}
    steps = setup.pick(100_000, 4)
    for name, network in (networks if setup.quick else {"ResNet-18": models.resnet18(), **networks}).items():
        ema, ours, updates = ModelEmaV3(network), 0.0, []
        with tempfile.TemporaryDirectory(dir=setup.folder) as folder:
            averager = awa.Averager(network, folder, method="search", total_steps=steps, verbose=False)
            for step in range(steps):
                if step % 100 == 0:
                    for parameter in network.parameters():
                        parameter.data.add_(1e-5)
                    updates.append(timeit(partial(ema.update, network), number=1))
                start = time.perf_counter()
                averager.step()
                ours += (time.perf_counter() - start) / steps
            averager.finish(method="final")
        theirs = statistics.median(updates)
        what = f"The mean `step()` of {steps:,} on {name}, against timm's `ModelEmaV3.update`"
        yield Row(what, f"{duration(ours)} against {duration(theirs)}", ours / theirs, 0.1)
