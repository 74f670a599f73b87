"""What our hooks add to a step that writes no snapshot."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import lightning.pytorch as pl

from awa_experiments.benchmarks.measuring import Row, Setup, duration, random_table
from awa_experiments.config import Training
from awa_experiments.splits import loader
from awa_experiments.training import Learner
from awa_lightning import AdaptiveWeightedAveraging

# Whether each step of a cycle has the callback. The order cancels any steady drift.
_CYCLE = (True, False, False, True)


class _Alternating(Learner):
    """Steps with and without the callback take turns in one process, so they share the allocator's state."""

    ours: pl.Callback
    times: list[float]

    def on_train_batch_end(self, *_: Any) -> None:
        trainer: Any = self.trainer
        self.times.append(time.thread_time())
        is_watched = _CYCLE[self.global_step % len(_CYCLE)] or self.global_step == self.steps
        trainer.callbacks = [self.ours] if is_watched else [pl.Callback()]


def step_cost(setup: Setup) -> Iterator[Row]:
    recipe = Training("cnn", setup.pick(4001, 13), 64, "adamw", 1e-3, accelerator="cpu")
    for method in ["search", "online_to_batch"][: setup.pick(2, 1)]:
        model, holdout = (
            _Alternating(recipe, random_table(2000, 1, 28, 28), 0),
            loader(random_table(64, 1, 28, 28)),
        )
        with tempfile.TemporaryDirectory(dir=setup.folder) as folder:
            model.ours = AdaptiveWeightedAveraging(
                method=method, holdout=holdout, dirpath=folder, verbose=False
            )
            model.times = [time.thread_time()]
            model.fit([model.ours])
        seconds = [after - before for before, after in zip(model.times, model.times[1:], strict=False)]
        cycles = list(zip(*(seconds[place::4] for place in range(4)), strict=False))
        plain = statistics.median((second + third) / 2 for _, second, third, _ in cycles)
        extras = [(first - second - third + last) / 2 for first, second, third, last in cycles]
        # Each block has steps that add to the sum, or the median would pass them over.
        extra = statistics.median(map(statistics.mean, zip(*[iter(extras)] * setup.pick(4, 1), strict=False)))
        what = f"A step of the small CNN with {method}, against one with an empty callback"
        yield Row(what, f"{duration(extra)} more than {duration(plain)}", 1 + extra / plain, 1.01)
