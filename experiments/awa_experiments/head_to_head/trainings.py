"""The training runs of one seed. Each returns the test losses of the methods that it serves."""

import copy
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.callbacks import EMAWeightAveraging, StochasticWeightAveraging
from schedulefree import SGDScheduleFree
from torch import Tensor
from torch.nn.utils import clip_grad_norm_

import awa_torch as awa
from awa_experiments import models
from awa_experiments.config import Config
from awa_experiments.splits import Splits, loader
from awa_experiments.training import Learner, Stepping
from awa_torch.methods import EMA, Best, Choice, GreedySoup, Method, Race, Scorer, Tail, TopK, Uniform

OURS, TOURNAMENT, PAPER = "race", "tournament", "online-to-batch"
ALSO_TRAINED = ", also trained on the held-out data"
FIXED = {
    "uniform average": Uniform(),
    "EMA 0.99 over snapshots": EMA(0.99),
    "EMA 0.999 over snapshots": EMA(0.999),
    "last quarter": Tail(0.25),
}
RANKED = {"best snapshot": Best(), "top 5": TopK(5), "greedy soup": GreedySoup()}


def sized(label: str, examples: int) -> str:
    return f"{label} @ {examples}"


class _MeasuredEMA(EMAWeightAveraging):
    """Lightning's own callback, measured and then undone so that the run can serve other methods."""

    def __init__(self, decay: float, record: Callable[[str], None]) -> None:
        super().__init__(decay=decay)
        self._label, self._record = f"Lightning EMA {decay}", record

    @property
    def state_key(self) -> str:
        return self._label

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trained = copy.deepcopy(pl_module.state_dict())
        super().on_train_end(trainer, pl_module)
        self._record(self._label)
        pl_module.load_state_dict(trained)


class Watched(Method):
    """Counts the examples that a method scores, and lets the ranked methods share their measurements."""

    def __init__(self, method: Method, known: dict[Any, Tensor] | None = None) -> None:
        self._method, self._known = method, known
        self.name, self.snapshots, self.needs_bounded_loss = (
            method.name,
            method.snapshots,
            method.needs_bounded_loss,
        )
        # The peers choose on every held-out example; ours sets some aside, as it does by default.
        self.report_fraction = method.report_fraction if known is None else 0.0
        self.scored = 0.0

    def choose(self, scorer: Scorer) -> Choice:
        def losses(weights: Tensor, examples: Tensor) -> Tensor:
            self.scored += len(examples) * scorer.unit_size
            known, key = {} if self._known is None else self._known, tuple(weights.tolist())
            if key not in known:
                known[key] = scorer.losses(weights, examples)
            return known[key]

        return self._method.choose(replace(scorer, losses=losses))


class _Run:
    def __init__(self, config: Config, splits: Splits, seed: int) -> None:
        self.config, self.splits, self.seed = config, splits, seed
        self.model = Learner(config.training, splits.train, seed)
        self.losses: dict[str, float] = {}

    def record(self, label: str) -> None:
        self.losses[label] = models.measure(self.model, self.splits.test)

    @contextmanager
    def averager(self, method: str) -> Iterator[awa.Averager]:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The result measures worse")
            warnings.filterwarnings("ignore", ".* needs held-out data")  # each finish brings its own
            yield awa.Averager(
                self.model,
                folder,
                loss_fn=models.reported_loss(self.splits.train),
                method=method,
                train_data=loader(self.splits.train, self.config.training.batch_size),
                max_snapshots=self.config.max_snapshots,
                seed=self.seed,
                verbose=False,
            )

    def train_with_fixed_peers(self, means: awa.Averager, *others: awa.Averager) -> None:
        self.model.fit(
            [Stepping(means, *others), *(_MeasuredEMA(decay, self.record) for decay in (0.99, 0.999))]
        )
        self.record("final iterate")
        for averager in others:
            averager.finish(
                method="final"
            )  # stores the trained weights before another averager replaces them
        for label, method in FIXED.items():
            means.finish(method=method)
            self.record(label)

    def choose(
        self,
        averager: awa.Averager,
        label: str,
        method: str | Method,
        examples: int,
        loss_fn: models.LossFn | None = None,
    ) -> awa.Result:
        holdout = loader(self.splits.holdout.take(slice(examples)))
        result = averager.finish(method=method, holdout=holdout, loss_fn=loss_fn)
        self.record(label if examples == self.splits.holdout.size else sized(label, examples))
        return result


def _with_holdout(config: Config, splits: Splits, seed: int) -> dict[str, Any]:
    run, full = _Run(config, splits, seed), splits.holdout.size
    tournament = "tournament" if config.data.is_classification else "tournament_t"
    with run.averager("race") as means, run.averager("uniform") as iterates:
        run.train_with_fixed_peers(means, iterates)
        for examples in [*(size for size in config.peers.holdout_sizes if size < full), full]:
            known: dict[Any, Tensor] = {}
            for label, peer in RANKED.items():
                run.choose(means, label, Watched(peer, known), examples)
            run.choose(means, TOURNAMENT, tournament, examples)
            ours = Watched(Race())
            winner = run.choose(means, OURS, ours, examples).summary
        known = {}
        for label, peer in RANKED.items():
            run.choose(iterates, f"{label} of plain iterates", Watched(peer, known), full)
        run.choose(iterates, PAPER, "online_to_batch", full, models.bounded_loss(splits.train))
    return {"losses": run.losses, "winner": winner, "passes": ours.scored / full}


def _fixed_peers(config: Config, splits: Splits, seed: int) -> dict[str, Any]:
    run = _Run(config, splits, seed)
    with run.averager("race") as means:
        run.train_with_fixed_peers(means)
    return {"losses": run.losses}


def _swa(config: Config, splits: Splits, seed: int) -> dict[str, Any]:
    """From its default start at 80% of the run, at the rate that the schedule has reached by then."""
    run = _Run(config, splits, seed)
    rate = config.training.learning_rate * run.model.rate_factor(0.8)
    run.model.fit([StochasticWeightAveraging(swa_lrs=rate, annealing_epochs=1)])
    run.record("Lightning SWA")
    return {"losses": run.losses}


def _cooldown(config: Config, splits: Splits, seed: int) -> dict[str, Any]:
    run = _Run(replace(config, training=replace(config.training, schedule="cooldown")), splits, seed)
    run.model.fit()
    run.record("decay over the last fifth")
    return {"losses": run.losses}


def _schedule_free(config: Config, splits: Splits, seed: int) -> dict[str, Any]:
    """An optimizer rather than a callback, so it needs no Trainer. It sees the same batches and any spike."""
    model, rate, clip_norm = (
        Learner(config.training, splits.train, seed),
        config.peers.schedule_free_rate,
        config.training.clip_norm,
    )
    optimizer = SGDScheduleFree(model.parameters(), rate, config.training.momentum)
    optimizer.train()
    for step, batch in enumerate(chain.from_iterable([model.train_dataloader()] * model.epochs)):
        optimizer.zero_grad()
        model.training_step(batch, step).backward()
        clip_grad_norm_(model.parameters(), clip_norm or math.inf)
        with model.spiked(optimizer, step):
            optimizer.step()
    optimizer.eval()
    return {"losses": {"schedule-free": models.measure(model, splits.test)}}


def _also_trained(
    training: Callable[..., dict[str, Any]], config: Config, splits: Splits, seed: int
) -> dict[str, Any]:
    losses = training(config, splits.with_holdout_trained_on(), seed)["losses"]
    return {"losses": {f"{label}{ALSO_TRAINED}": loss for label, loss in losses.items()}}


def trainings(config: Config) -> dict[str, Callable[[Config, Splits, int], dict[str, Any]]]:
    separate = {"swa": _swa}
    if config.peers.schedule_free_rate:
        separate["schedule_free"] = _schedule_free
    if config.peers.cooldown:
        separate["cooldown"] = _cooldown
    on_all = {
        f"{name}_all": partial(_also_trained, run) for name, run in {"main": _fixed_peers, **separate}.items()
    }
    return {"main": _with_holdout, **separate, **on_all}
