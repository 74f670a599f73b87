from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from checks import BestCheckpointCase, Case, ModuleCase
from darts import TimeSeries
from darts.models import NBEATSModel
from gluonts.dataset.pandas import PandasDataset
from gluonts.model.predictor import Predictor
from gluonts.torch import SimpleFeedForwardEstimator
from lightning.pytorch.callbacks import EarlyStopping
from neuralforecast import NeuralForecast
from neuralforecast.models import MLP
from pytorch_forecasting import NHiTS, TimeSeriesDataSet

from awa_lightning import AdaptiveWeightedAveraging

HORIZON, CONTEXT = 6, 12


def waves(count, length):
    noise = np.random.default_rng(0).normal(scale=0.3, size=(count, length))
    return (3 + np.sin(np.arange(length) / 3 + np.arange(count)[:, None]) + noise).astype("float32")


def long_table(count, length):
    tables = [
        pd.DataFrame({"unique_id": str(number), "ds": np.arange(length), "y": wave})
        for number, wave in enumerate(waves(count, length))
    ]
    return pd.concat(tables, ignore_index=True)


@pytest.mark.library("darts")
class TestDarts(BestCheckpointCase):
    series = TimeSeries.from_values(waves(1, 500)[0])

    def fit(self, callbacks):
        model = NBEATSModel(
            CONTEXT,
            HORIZON,
            num_stacks=1,
            num_layers=2,
            layer_widths=16,
            n_epochs=4,
            optimizer_kwargs={"lr": 0.01},
            random_state=0,
            save_checkpoints=True,
            work_dir=str(Path.cwd()),
            pl_trainer_kwargs={"accelerator": "cpu", "callbacks": callbacks},
        )
        return model.fit(self.series[:300], val_series=self.series[300:], load_best=True)

    def module_of(self, model):
        return model.model

    def predict(self, model):
        return model.predict(HORIZON, self.series).values()

    def save_and_load(self, model):
        model.save("model.pt")
        # darts pickles callbacks into the file, and by default opens none but Lightning's own.
        return NBEATSModel.load("model.pt", trusted=True)

    def test_a_clean_save_opens_without_trust(self, run):
        run.model.save("clean.pt", clean=True)
        loaded = NBEATSModel.load("clean.pt", pl_trainer_kwargs={"accelerator": "cpu"})
        np.testing.assert_allclose(self.predict(loaded), self.predict(run.model))


@pytest.mark.library("neuralforecast")
class TestNeuralForecast(Case):
    measures = ("ptl/val_loss", "valid_loss")

    def fit(self, callbacks):
        network = MLP(
            h=HORIZON,
            input_size=CONTEXT,
            hidden_size=16,
            learning_rate=0.01,
            max_steps=40,
            val_check_steps=10,
            early_stop_patience_steps=3,
            accelerator="cpu",
            callbacks=callbacks,
        )
        model = NeuralForecast([network], freq=1)
        model.fit(long_table(100, 60), val_size=2 * HORIZON)
        return model

    def module_of(self, model):
        return model.models[0]

    def callback_of(self, model, passed):
        """NeuralForecast trains a deep copy of the network, callbacks included."""
        callbacks = model.models[0].trainer_kwargs["callbacks"]
        return next(callback for callback in callbacks if isinstance(callback, AdaptiveWeightedAveraging))

    def predict(self, model):
        return model.predict()["MLP"].to_numpy()

    def save_and_load(self, model):
        model.save("saved")
        return NeuralForecast.load("saved")


@pytest.mark.library("pytorch-forecasting")
class TestPyTorchForecasting(ModuleCase):
    table = long_table(100, 27)

    def datasets(self):
        training = TimeSeriesDataSet(
            self.table[self.table.ds <= self.table.ds.max() - HORIZON],
            time_idx="ds",
            target="y",
            group_ids=["unique_id"],
            time_varying_unknown_reals=["y"],
            max_encoder_length=CONTEXT,
            max_prediction_length=HORIZON,
        )
        return training, TimeSeriesDataSet.from_dataset(training, self.table, predict=True)

    def fit(self, callbacks):
        training, validation = self.datasets()
        module = NHiTS.from_dataset(training, hidden_size=16, learning_rate=0.01)
        loaders = training.to_dataloader(batch_size=32), validation.to_dataloader(train=False)
        return self.train(module, [EarlyStopping("val_loss"), *callbacks], 3, *loaders)

    def predict(self, model):
        return model.predict(self.datasets()[1], trainer_kwargs={"accelerator": "cpu"})


@pytest.mark.library("gluonts")
class TestGluonTS(BestCheckpointCase):
    """It always reloads the best checkpoint, and its loaders are plain iterables."""

    def dataset(self, length):
        days = pd.period_range("2020-01-01", periods=length, freq="D")
        return PandasDataset([pd.Series(wave[:length], days) for wave in waves(128, 60)])

    def fit(self, callbacks):
        estimator = SimpleFeedForwardEstimator(
            prediction_length=HORIZON,
            context_length=CONTEXT,
            lr=0.01,
            num_batches_per_epoch=10,
            trainer_kwargs={"max_epochs": 4, "accelerator": "cpu", "callbacks": callbacks},
        )
        return estimator.train(self.dataset(60 - HORIZON), self.dataset(60), cache_data=True)

    def module_of(self, model):
        return model.prediction_net

    def predict(self, model):
        return np.stack([forecast.mean for forecast in model.predict(self.dataset(60))])

    def save_and_load(self, model):
        Path("saved").mkdir()
        model.serialize(Path("saved"))
        return Predictor.deserialize(Path("saved"))
