"""One sweep of a pretrained model: what the search gains in each trial, and what a soup of them gains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

import awa_torch as awa
from awa_experiments.config import Config
from awa_experiments.head_to_head import labels
from awa_experiments.head_to_head.peers import BestCheckpoint, holding
from awa_experiments.head_to_head.scoring import Scoreboard, moving_tensors
from awa_experiments.head_to_head.trainings import Entry, checked, scratch_folder
from awa_experiments.splits import Splits, loader
from awa_lightning import AdaptiveWeightedAveraging

_BATCHNORM_EXAMPLES = 2048  # as the callback takes


@dataclass
class Trial:
    """A finished fine-tune, whose model holds the callback's result."""

    model: nn.Module
    callback: Any
    best: BestCheckpoint
    board: Scoreboard
    soup: Callable[[], awa.Result]


# From the settings, the data, the seed of the model's start, that of the data's order, and the sweep's folder.
Train = Callable[[Config, Splits, int, int, Path], Trial]


def train_under_lightning(config: Config, splits: Splits, seed: int, order: int, folder: Path) -> Trial:
    entry, best = Entry(config, splits, seed), BestCheckpoint()
    model, ours = entry.model, AdaptiveWeightedAveraging(dirpath=folder / "awa", verbose=False)
    model.order_seed = order

    def watch(trainer: Any, _: Any) -> None:
        if trainer.global_step > best.last_step:  # and so no average that the callback is trying
            best.see(model, trainer.global_step, float(trainer.callback_metrics["val_loss"]))

    saver = ModelCheckpoint(folder / str(order), monitor="val_loss", save_weights_only=True)
    trainer = entry.fit(ours, saver, LambdaCallback(on_validation_end=watch), enable_checkpointing=True)
    return Trial(model, ours, best, entry.board, lambda: ours.soup(model, trainer))


def _measure(trial: Trial) -> None:
    with holding(trial.model, trial.best.weights):
        trial.board.record(labels.BEST_CHECKPOINT)
    for label, which in ((labels.FINAL, "final"), (labels.SEARCH, "adaptive")):
        trial.callback.load(trial.model, which)
        trial.board.record(label)
    trial.board.outcome["winner"] = checked(trial.callback.result).summary


def _uniform_soup(members: list[list[Tensor]]) -> list[Tensor]:
    return [
        sum(each[1:], each[0]) / len(each) if each[0].is_floating_point() else each[0]
        for each in zip(*members, strict=True)
    ]


def sweep(config: Config, splits: Splits, seed: int, train: Train) -> dict[str, Any]:
    """The trials share their start, and differ in their rate and the order of their data. All choose by loss."""
    rates, results = config.peers.rates or [config.training.learning_rate], []
    outcomes: list[dict[str, Any]] = []
    validated: dict[str, list[float]] = {labels.SEARCH: [], labels.BEST_CHECKPOINT: []}
    with scratch_folder() as folder:
        for number, rate in enumerate(rates):
            own = replace(config, training=replace(config.training, learning_rate=rate))
            trial = train(own, splits, seed, seed * len(rates) + number, Path(folder))
            _measure(trial)
            awa.delete_snapshots(trial.callback.run_dir)
            outcomes.append(trial.board.outcome | {"rate": rate})
            results.append([tensor.clone() for tensor in moving_tensors(trial.model)])
            validated[labels.SEARCH].append(trial.callback.result.losses["adaptive"])
            validated[labels.BEST_CHECKPOINT].append(trial.best.best)

        board = trial.board.blank()
        members = len(trial.soup().details["soup"]["members"])
        board.record(labels.SOUP_OF_TRIALS)
    for label, source in ((labels.BEST_TRIAL, labels.SEARCH), (labels.BEST_OF_ALL, labels.BEST_CHECKPOINT)):
        values = [math.inf if math.isnan(value) else value for value in validated[source]]
        for table in (labels.BY_LOSS, labels.AS_REPORTED):
            board.outcome[table][label] = outcomes[values.index(min(values))][table][source]
    with holding(trial.model, _uniform_soup(results)):
        batches = loader(splits.train.take(slice(_BATCHNORM_EXAMPLES)), config.training.batch_size)
        update_bn(batches, trial.model, results[0][0].device)
        board.record(labels.UNIFORM_SOUP)
    return board.outcome | {"trials": outcomes, "members": members}
