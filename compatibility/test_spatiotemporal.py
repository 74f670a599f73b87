import sys
from types import ModuleType

import numpy as np
import pytest
import pytorch_lightning
import torch
import torch_geometric  # noqa: F401  (first, so that it does not take the stand-ins below for the real thing)
from checks import ModuleCase, allowing_pickles


class NotInstalled:
    def __init__(self, *_, **__):
        raise NotImplementedError("This needs torch-scatter or torch-sparse.")


class StandIn(ModuleType):
    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return NotInstalled


# tsl imports two extensions that PyPI has no wheels of, and that take many minutes to compile. Only sparse
# adjacency matrices and graph attention call them.
with pytest.MonkeyPatch.context() as patch:
    for extension in ("torch_scatter", "torch_scatter.utils", "torch_sparse"):
        patch.setitem(sys.modules, extension, StandIn(extension))
    patch.setattr(torch.jit, "script", lambda function: function)  # it would try to compile the stand-ins
    from tsl.data import SpatioTemporalDataModule, SpatioTemporalDataset, TemporalSplitter
    from tsl.data.preprocessing import StandardScaler
    from tsl.engines import Predictor
    from tsl.metrics.torch import MaskedMAE
    from tsl.nn.models import DCRNNModel

SENSORS = 4


def traffic():
    """A wave goes round a ring of sensors, and a tenth of the readings are missing."""
    rng = np.random.default_rng(0)
    readings = 50 + 10 * np.sin(np.arange(240)[:, None] / 3 + np.arange(SENSORS))
    readings += rng.normal(size=readings.shape)
    ring = np.stack([np.arange(SENSORS), np.roll(np.arange(SENSORS), 1)]), np.ones(SENSORS)
    dataset = SpatioTemporalDataset(
        readings, mask=rng.random(readings.shape) > 0.1, connectivity=ring, window=3, horizon=2
    )
    scalers = {"target": StandardScaler(axis=(0, 1))}
    return SpatioTemporalDataModule(dataset, scalers, splitter=TemporalSplitter(0.5, 0.1), batch_size=12)


def predictor():
    return Predictor(
        model_class=DCRNNModel,
        model_kwargs={"input_size": 1, "output_size": 1, "horizon": 2, "hidden_size": 8, "kernel_size": 1},
        optim_class=torch.optim.Adam,
        optim_kwargs={"lr": 0.02},
        loss_fn=MaskedMAE(),
        metrics={"mae": MaskedMAE()},
    )


@pytest.mark.library("torch-spatiotemporal")
class TestSpatiotemporal(ModuleCase):
    """A batch shares one graph and carries its scalers. The error is a mean over the readings that exist."""

    measures = ("val_mae", "val_loss")
    lightning = pytorch_lightning

    def fit(self, callbacks):
        return self.train(predictor(), callbacks, 3, datamodule=traffic())

    def predict(self, model):
        (data := traffic()).setup()
        trainer = pytorch_lightning.Trainer(accelerator="cpu", logger=False)
        return model.collate_prediction_outputs(trainer.predict(model, data.test_dataloader()))["y_hat"]

    def save_and_load(self, model):
        loaded = predictor()
        with allowing_pickles():
            loaded.load_model(model.best_path)
        return loaded
