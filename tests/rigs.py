"""LightningModules and Trainers for the tests."""

import lightning.pytorch as pl
import torch
from torch import nn

from awa_lightning import AdaptiveWeightedAveraging
from toys import batches, mlp, state_of

METHODS = ["online_to_batch", "race", "search"]


class Classifier(pl.LightningModule):
    def __init__(self, batchnorm=False, dropout=0.0, lr=0.1):
        super().__init__()
        self.save_hyperparameters()
        self.net = mlp(*([nn.BatchNorm1d(8)] if batchnorm else []), nn.Dropout(dropout))

    def forward(self, inputs):
        return self.net(inputs)

    def training_step(self, batch, index):
        loss = nn.functional.cross_entropy(self(batch[0]), batch[1])
        self.log("train_loss", loss)
        return loss

    def validation_step(self, batch, index):
        self.log("val_loss", nn.functional.cross_entropy(self(batch[0]), batch[1]))

    def test_step(self, batch, index):
        self.log("test_loss", nn.functional.cross_entropy(self(batch[0]), batch[1]))

    def configure_optimizers(self):
        return torch.optim.SGD(
            [p for p in self.parameters() if p.requires_grad], self.hparams.lr, momentum=0.5
        )


class Trajectory(pl.Callback):
    """The state after each step, and the metrics logged by then."""

    def __init__(self):
        self.states, self.metrics = {}, []

    def on_train_batch_end(self, trainer, module, *_):
        self.states[trainer.global_step] = state_of(module)
        self.metrics.append({name: float(value) for name, value in trainer.callback_metrics.items()})

    @property
    def last(self):
        return self.states[max(self.states)]


class KeepsRawMetrics(pl.Callback):
    """After the fit, the Trainer's own are the result's."""

    def on_train_end(self, trainer, module):
        trainer.raw_metrics = dict(trainer.callback_metrics)


class RaiseAt(pl.Callback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == self.step:
            self.action()


def callback(**options):
    return AdaptiveWeightedAveraging(**{"verbose": False} | options)


def trainer(folder, *callbacks, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    defaults = {"default_root_dir": folder, "max_epochs": 2, "accelerator": "cpu", **quiet}
    return pl.Trainer(callbacks=[*callbacks, KeepsRawMetrics()], **defaults | options)


def fit(folder, *callbacks, model=None, train=None, val="default", ckpt_path=None, **options):
    model = Classifier() if model is None else model
    made = trainer(folder, *callbacks, **options)
    train, val = batches() if train is None else train, batches(160, seed=1) if val == "default" else val
    made.fit(model, train, val, ckpt_path=ckpt_path)
    return model, made


def assert_same_result(first, second):
    assert first.steps == second.steps
    assert torch.equal(first.weights, second.weights)
    assert first.losses == second.losses
