"""A LightningCLI example: python -m awa_experiments.lightning_cli fit --config configs/lightning_cli.yaml"""

from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.cli import LightningCLI
from torch import Tensor, nn

from awa_experiments import datasets
from awa_experiments.splits import loader


class Digits(pl.LightningModule):
    def __init__(self, hidden: int = 64, learning_rate: float = 0.1) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.network = nn.Sequential(nn.Flatten(), nn.Linear(64, hidden), nn.ReLU(), nn.Linear(hidden, 10))
        self._learning_rate = learning_rate
        self._train, self._validation = datasets.load("digits")

    def forward(self, images: Tensor) -> Any:
        return self.network(images)

    def training_step(self, batch: Any, index: int) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch: Any, index: int) -> None:
        self.log("val_loss", self.training_step(batch, index))

    def train_dataloader(self) -> Any:
        return loader(self._train, 16)

    def val_dataloader(self) -> Any:
        return loader(self._validation)

    def configure_optimizers(self) -> Any:
        return torch.optim.SGD(self.parameters(), self._learning_rate, momentum=0.9)


if __name__ == "__main__":
    LightningCLI(Digits)
