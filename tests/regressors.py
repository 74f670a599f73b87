"""One regression, validated in each of the ways that modules do it."""

import lightning.pytorch as pl
import torch
import torchmetrics
from torch import nn
from torch.utils.data import DataLoader, TensorDataset


def lines(count=96, seed=0, batch_size=16, **options):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(count, 4, generator=generator)
    targets = 10 * inputs[:, 0] + 3 * torch.randn(count, generator=generator)
    return DataLoader(TensorDataset(inputs, targets), batch_size, **options)


class Regressor(pl.LightningModule):
    """Each subclass says under which name, and with which options, its figure is found."""

    name, options = "val_loss", ()

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(4, 1), nn.Flatten(0))
        self.outputs = []

    def forward(self, inputs):
        return self.net(inputs)

    def error(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def training_step(self, batch, index):
        return self.error(batch)

    def validation_step(self, batch, index):
        self.log("val_loss", self.error(batch), sync_dist=True)

    def test_step(self, batch, index):
        self.log("test_loss", self.error(batch))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.2)


class ByKeyword(Regressor):
    name = "valid_loss"

    def validation_step(self, batch):
        error = self.error(batch)
        self.log(
            value=error.item(), name="valid_loss", batch_size=torch.tensor(len(batch[0])), sync_dist=True
        )
        self.log("valid_loss_0", 2 * error)


class InADict(Regressor):
    name = "val/elbo"

    def validation_step(self, batch, index):
        self.log_dict({"val/elbo": -self.error(batch), "val/kl": 1.0}, sync_dist=True)

    options = (("monitor", "val/elbo"), ("mode", "max"))


class ReturnsOneOfMany(Regressor):
    name = "total_loss"

    def validation_step(self, batch, index):
        error = self.error(batch)
        self.log_dict({"kl_loss": 0.5, "total_loss": error}, sync_dist=True)
        return {"loss": error}


class StepAndEpoch(Regressor):
    name, options = "val_mae_epoch", (("monitor", "val_mae_epoch"),)

    def validation_step(self, batch, index):
        self.log("val_mae", (self(batch[0]) - batch[1]).abs().mean(), False, None, True, True, sync_dist=True)


class MetricObject(Regressor):
    name, options = "fit", (("monitor", "fit"),)

    def __init__(self):
        super().__init__()
        self.r2 = torchmetrics.R2Score()

    def validation_step(self, batch, index):
        self.r2.update(self(batch[0]), batch[1])
        self.log("fit", self.r2)


class Collection(Regressor):
    name, options = "MeanAbsoluteError", (("monitor", "MeanAbsoluteError"),)

    def __init__(self):
        super().__init__()
        self.metrics = torchmetrics.MetricCollection(
            [torchmetrics.MeanSquaredError(), torchmetrics.MeanAbsoluteError()]
        )

    def validation_step(self, batch, index):
        self.metrics.update(self(batch[0]), batch[1])
        self.log_dict(self.metrics)


class AtTheEnd(Regressor):
    name = "val_rmse"

    def validation_step(self, batch, index):
        self.outputs.append((self(batch[0]) - batch[1]).square())

    def on_validation_epoch_end(self):
        self.log("val_rmse", self.all_gather(torch.cat(self.outputs).mean()).mean().sqrt())
        self.outputs.clear()


class SetsUpAtTheStart(AtTheEnd):
    def on_validation_start(self):
        self.outputs = []

    def on_validation_end(self):
        del self.outputs


class RenamesWhatItLogs(Regressor):
    name = "validate/loss"

    def log(self, name, *args, **kwargs):
        super().log(f"{'validate' if self.trainer.validating else 'other'}/{name}", *args, **kwargs)

    def validation_step(self, batch, index):
        self.log("loss", self.error(batch), sync_dist=True)


WAYS = [
    Regressor,
    ByKeyword,
    InADict,
    ReturnsOneOfMany,
    StepAndEpoch,
    MetricObject,
    Collection,
    AtTheEnd,
    SetsUpAtTheStart,
    RenamesWhatItLogs,
]
