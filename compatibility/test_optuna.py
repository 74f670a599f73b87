"""A sweep, written as Optuna's own examples are, ranks its trials by the models that it is left with."""

import lightning.pytorch as pl
import optuna
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from awa_lightning import AdaptiveWeightedAveraging


class Digits(pl.LightningModule):
    def __init__(self, rate):
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.hparams.rate)


def test_a_study_ranks_its_trials_by_the_results_and_makes_a_soup(tmp_path):
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    train, held_out = (images[:1200].float() / 16, labels[:1200]), (images[1200:].float() / 16, labels[1200:])

    def objective(trial):
        pl.seed_everything(0)
        model, ours = (
            Digits(trial.suggest_float("rate", 1e-3, 0.1)),
            AdaptiveWeightedAveraging(dirpath=tmp_path / "sweep"),
        )
        trainer = pl.Trainer(
            max_epochs=6, callbacks=[ours], default_root_dir=tmp_path, enable_progress_bar=False
        )
        trainer.fit(
            model, DataLoader(TensorDataset(*train), 64, True), DataLoader(TensorDataset(*held_out), 128)
        )
        trial.set_user_attr("path", trainer.checkpoint_callback.best_model_path)
        trial.set_user_attr("raw", ours.result.losses["final"])
        return trainer.callback_metrics["val_loss"].item()

    study = optuna.create_study(
        sampler=optuna.samplers.GridSampler({"rate": [0.003, 0.01, 0.03, 0.08]}, seed=0)
    )
    study.optimize(objective, n_trials=4)
    for trial in study.trials:
        reloaded = Digits.load_from_checkpoint(trial.user_attrs["path"])
        print(trial.params, f"raw {trial.user_attrs['raw']:.4f}, read {trial.value:.4f}")
        assert trial.value == pytest.approx(reloaded.training_step(held_out).item(), rel=1e-4)
    assert study.best_value < min(trial.user_attrs["raw"] for trial in study.trials)

    ours, model = AdaptiveWeightedAveraging(dirpath=tmp_path / "sweep"), Digits(**study.best_params)
    result = ours.soup(model, holdout=DataLoader(TensorDataset(*held_out), 128))
    assert next(iter(result.losses)) == f"version_{study.best_trial.number}"
    reloaded = Digits.load_from_checkpoint(result.checkpoint_path)
    assert reloaded.training_step(held_out).item() == pytest.approx(result.losses["adaptive"], rel=1e-4)
    assert result.losses["adaptive"] <= study.best_value * (1 + 1e-6)
