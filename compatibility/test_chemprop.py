import lightning as L
import numpy as np
import pytest
import torch
from checks import ModuleCase
from chemprop import data, models, nn


def molecules(count, seed):
    rng = np.random.default_rng(seed)
    chains = ["C" + "".join(rng.choice(list("CCCNO"), rng.integers(2, 8))) for _ in range(count)]
    targets = [np.array([5 + 3 * chain.count("O") + rng.normal()]) for chain in chains]
    dataset = data.MoleculeDataset(list(map(data.MoleculeDatapoint.from_smi, chains, targets)))
    dataset.cache = True
    return dataset


@pytest.mark.library("chemprop")
class TestChemprop(ModuleCase):
    """It validates on scaled targets, which only its `on_validation_model_eval` arranges."""

    def fit(self, callbacks):
        training, validation = molecules(200, seed=0), molecules(200, seed=1)
        scaler = training.normalize_targets()
        validation.normalize_targets(scaler)
        unscale = nn.UnscaleTransform.from_standard_scaler(scaler)
        head = nn.RegressionFFN(input_dim=16, hidden_dim=16, output_transform=unscale)
        module = models.MPNN(
            nn.BondMessagePassing(d_h=16), nn.MeanAggregation(), head, batch_norm=True, max_lr=0.02
        )
        loaders = data.build_dataloader(training, 25), data.build_dataloader(validation, shuffle=False)
        return self.train(module, callbacks, 5, *loaders)

    def predict(self, model):
        loader = data.build_dataloader(molecules(20, seed=2), shuffle=False)
        return torch.cat(L.Trainer(accelerator="cpu", logger=False).predict(model, loader))
