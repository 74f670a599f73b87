"""What an Averager with `evaluate` costs, against the calls that it makes and against the callback."""

import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from torch import nn

import awa_torch as awa
from awa_experiments.benchmarks.measuring import (
    Row,
    Setup,
    duration,
    in_fresh_process,
    peak_above,
    random_table,
    require_scored,
    resident_bytes,
    stack_of_layers,
    wander,
)
from awa_experiments.benchmarks.training_cost import Idle
from awa_experiments.splits import loader
from awa_experiments.training import quiet_trainer
from awa_lightning import AdaptiveWeightedAveraging

_WIDTH, _STEPS = 500, 64


class _Evaluate:
    """Keeps the processor time of each call."""

    def __init__(self, examples: int) -> None:
        self._batches = loader(random_table(examples, _WIDTH), 128)
        self.seconds: list[float] = []

    @torch.no_grad()
    def __call__(self, model: nn.Module) -> list[float]:
        start = time.process_time()
        losses = [
            float(nn.functional.cross_entropy(model(inputs), labels)) for inputs, labels in self._batches
        ]
        self.seconds.append(time.process_time() - start)
        return losses


def _averager(model: nn.Module, folder: str, evaluate: _Evaluate, steps: int) -> awa.Averager:
    return awa.Averager(model, folder, evaluate=evaluate, mode="min", total_steps=steps, verbose=False)


def _finishing(setup: Setup) -> Row:
    model, evaluate = stack_of_layers(setup.pick(2_000_000, 1)), _Evaluate(setup.pick(24_000, 16))
    with tempfile.TemporaryDirectory(dir=setup.folder) as folder:
        steps = setup.pick(_STEPS, 4)
        wander(model, averager := _averager(model, folder, evaluate, steps), steps)
        start = time.process_time()
        require_scored(averager.finish())
        seconds, calls = time.process_time() - start, sum(evaluate.seconds)
    what = f"Finishing a plain loop, against its {len(evaluate.seconds)} calls of evaluate"
    return Row(what, f"{duration(seconds)} against {duration(calls)}", seconds / calls, 1.15)


class _Validated(Idle):
    def on_train_batch_start(self, *_: Any) -> None:
        for parameter in self.parameters():
            parameter.data.mul_(0.999)

    def validation_step(self, batch: Any) -> None:
        self.log("val_loss", nn.functional.cross_entropy(self.network(batch[0]), batch[1]))


def _fit(network: nn.Module, steps: int, *callbacks: pl.Callback) -> None:
    trainer = quiet_trainer(accelerator="cpu", max_epochs=1, callbacks=list(callbacks))
    trainer.fit(_Validated(network), range(steps), loader(random_table(16, _WIDTH)))


class _BothSteps(AdaptiveWeightedAveraging):
    averager: awa.Averager
    seconds: dict[bool, list[float]]

    def on_train_batch_end(self, trainer: pl.Trainer, *arguments: Any) -> None:
        # Whichever goes second finds the model in cache, so they alternate.
        for plain in sorted(self.seconds, reverse=trainer.global_step % 2 == 0):
            start = time.thread_time()
            self.averager.step() if plain else super().on_train_batch_end(trainer, *arguments)
            self.seconds[plain].append(time.thread_time() - start)


def _step(setup: Setup) -> Row:
    network, steps = stack_of_layers(setup.pick(2_000_000, 1)), setup.pick(1000, 4)
    with tempfile.TemporaryDirectory(dir=setup.folder) as folder:
        both = _BothSteps(method="search", dirpath=folder, verbose=False)
        both.averager, both.seconds = _averager(network, folder, _Evaluate(16), steps), {True: [], False: []}
        close = pl.callbacks.LambdaCallback(on_train_end=lambda *_: both.averager.finish(method="final"))
        _fit(network, steps, close, both)
    # Going first and going second take different times, so the median is over pairs of steps.
    plain, hooked = (
        statistics.median((a + b) / 2 for a, b in zip(times[::2], times[1::2], strict=True))
        for times in both.seconds.values()
    )
    what = "`Averager.step()`, against the callback's hook"
    return Row(what, f"{duration(plain)} against {duration(hooked)}", plain / hooked, 1)


def _peaks(parent: Path, parameters: int, steps: int, plain: bool) -> list[int]:
    """In training and in finishing. Lightning runs the loop in both cases, so that only our part differs."""
    warnings.simplefilter("ignore", awa.AwaWarning)
    for size in (1, parameters):  # the first run pages in the library code
        network, peaks = stack_of_layers(size), list[int]()
        with tempfile.TemporaryDirectory(dir=parent) as folder, peak_above(resident_bytes()) as peak:
            note = pl.callbacks.LambdaCallback(on_train_end=lambda *_, p=peak, ps=peaks: ps.append(p()))
            if plain:
                averager = _averager(network, folder, _Evaluate(16), steps)
                step = pl.callbacks.LambdaCallback(on_train_batch_end=lambda *_, a=averager: a.step())
                _fit(network, steps, note, step)
                require_scored(averager.finish())
            else:
                callback = AdaptiveWeightedAveraging(method="search", dirpath=folder, verbose=False)
                _fit(network, steps, note, callback)
                require_scored(callback.result)
            peaks.append(peak())
    return peaks


def _cost_of_values(parent: Path, count: int) -> tuple[float, int]:
    """The seconds and peak bytes of finishing, if `evaluate` returns so many values."""
    model, noise = stack_of_layers(1), torch.rand(count)
    weight = next(model.parameters()).detach()
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        averager = awa.Averager(
            model, folder, evaluate=lambda _: noise + weight.square().sum(), mode="min", verbose=False
        )
        wander(model, averager, _STEPS)
        with peak_above(resident_bytes()) as peak:
            start = time.process_time()
            require_scored(averager.finish())
            return time.process_time() - start, peak()


def _long_arrays(setup: Setup) -> Iterator[Row]:
    count = setup.pick(1_000_000, 200)
    long, short = (in_fresh_process(_cost_of_values, setup.folder, n) for n in (count, 100))
    what = f"What {count:,} values from evaluate cost more than 100"
    seconds, size = max(long[0] - short[0], 0), max(long[1] - short[1], 0)
    yield Row(f"{what}, against 2 s", duration(seconds), seconds / 2, 1)
    yield Row(f"{what}, against 200 MB", f"{size / 1e6:.0f} MB", size / 200e6, 1)


def plain_loop(setup: Setup) -> Iterator[Row]:
    yield _finishing(setup)
    yield from _long_arrays(setup)
    yield _step(setup)
    sizes = setup.pick((25_000_000, _STEPS), (1, 4))
    both = [in_fresh_process(_peaks, setup.folder, *sizes, plain) for plain in (True, False)]
    for phase, plain, hooked in zip(("training", "the whole run"), *both, strict=True):
        what = f"An Averager's extra peak memory in {phase}, against the callback's"
        yield Row(what, f"{plain / 1e6:.0f} MB against {hooked / 1e6:.0f} MB", plain / max(hooked, 1), 1)
