"""Train one model on a real Trainer."""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.loggers import Logger
from torch import Tensor

import awa_torch as awa
from awa_experiments import models
from awa_experiments.config import Training
from awa_experiments.datasets import Table
from awa_experiments.splits import Reshuffling, loader

# Every run is cut into this many, whatever the size of its data.
_EPOCHS = 40


def _flipped_and_shifted(images: Tensor) -> Tensor:
    flip = torch.rand(len(images), 1, 1, 1, device=images.device) < 0.5
    top, left = torch.randint(9, (2,)).tolist()
    padded = torch.nn.functional.pad(torch.where(flip, images.flip(-1), images), (4, 4, 4, 4))
    return padded[..., top : top + images.shape[-2], left : left + images.shape[-1]]


def quiet_trainer(**options: Any) -> pl.Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    off: dict[str, Any] = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    return pl.Trainer(devices=1, **off | options)


class Stepping(pl.Callback):
    """Drives plain-loop averagers, so that one run can serve several kinds of snapshot."""

    def __init__(self, *averagers: awa.Averager) -> None:
        self._averagers = averagers

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        for averager in self._averagers:
            averager.step()


class Learner(pl.LightningModule):
    def __init__(self, recipe: Training, train: Table, seed: int) -> None:
        super().__init__()
        torch.manual_seed(seed)
        self.network = models.build(recipe.model, train, recipe.source)
        self._recipe, self._table, self.order_seed = recipe, train, seed
        self.steps = recipe.steps or math.ceil(train.size / recipe.batch_size)
        self.epochs = math.gcd(self.steps, _EPOCHS) if recipe.steps else 1

    def forward(self, inputs: Tensor) -> Tensor:
        outputs: Tensor = self.network(inputs)
        return outputs

    def train_dataloader(self) -> Any:
        size = self._recipe.batch_size
        if self._recipe.steps is None:
            return loader(self._table, size)  # the split has shuffled it
        return loader(
            self._table,
            size,
            Reshuffling(self._table.size, self.steps // self.epochs * size, self.order_seed),
        )

    def training_step(self, batch: Any, index: int) -> Tensor:
        inputs, targets = batch
        inputs = _flipped_and_shifted(inputs) if self._recipe.augment else inputs
        return models.training_loss(self.network, (inputs, targets)).mean()

    def rate_factor(self, progress: float) -> float:
        if self._recipe.schedule == "linear":
            return 1 - progress
        if self._recipe.schedule == "cooldown":
            return min(1.0, 5 * (1 - progress))
        return (1 + math.cos(math.pi * progress)) / 2 if self._recipe.schedule == "cosine" else 1.0

    def configure_optimizers(self) -> Any:
        recipe = self._recipe
        common: dict[str, Any] = {"lr": recipe.learning_rate, "weight_decay": recipe.weight_decay}
        optimizer = (
            torch.optim.SGD(self.parameters(), momentum=recipe.momentum, **common)
            if recipe.optimizer == "sgd"
            else torch.optim.AdamW(self.parameters(), **common)
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: self.rate_factor(step / self.steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    @contextmanager
    def spiked(self, optimizer: Any, step: int) -> Iterator[None]:
        """The spike is not part of the schedule, so that it also strikes peers that bring their own."""
        (group,) = optimizer.param_groups
        rate = group["lr"]
        if self._recipe.schedule == "spike" and 0.85 <= step / self.steps < 0.86:
            group["lr"] = 12 * rate
        yield
        group["lr"] = rate

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        with self.spiked(optimizer, self.global_step):
            optimizer.step(closure=optimizer_closure)

    def fit(
        self,
        callbacks: Sequence[pl.Callback] = (),
        logger: Logger | None = None,
        validation: Any = None,
        **options: Any,
    ) -> pl.Trainer:
        trainer = quiet_trainer(
            accelerator=self._recipe.accelerator,
            max_epochs=self.epochs,
            callbacks=list(callbacks),
            logger=logger or False,
            gradient_clip_val=self._recipe.clip_norm,
            **options,
        )
        with warnings.catch_warnings():
            # Lightning's advice on workers and logging intervals does not apply to tensors in memory.
            warnings.filterwarnings("ignore", module="lightning")
            trainer.fit(self, val_dataloaders=validation)
        return trainer
