from types import SimpleNamespace
from typing import TypeVar

import numpy as np
import pytest
import pytorch_lightning
import torch
from ase import Atoms
from checks import EXPORT, Case
from torchmetrics import MeanAbsoluteError

# SchNetPack imports a type variable that torch has since renamed. Its next release needs Python 3.12.
with pytest.MonkeyPatch.context() as patch:
    patch.setattr(torch.utils.data.dataloader, "T_co", TypeVar("T_co", covariant=True), raising=False)
    import schnetpack as spk
    from schnetpack import transform

CUTOFF = 3.0


def dimer(length):
    return Atoms("H2", positions=[[0, 0, 0], [length, 0, 0]])


def springs():
    """Two atoms on a spring, with their energy and forces."""
    lengths = np.random.default_rng(0).uniform(0.5, 1.5, 100)
    labels = [
        {"energy": np.array([stretch**2]), "forces": np.array([[2 * stretch, 0, 0], [-2 * stretch, 0, 0]])}
        for stretch in lengths - 1
    ]
    database = spk.data.ASEAtomsData.create("springs.db", "Ang", {"energy": "eV", "forces": "eV/Ang"})
    database.add_systems(labels, list(map(dimer, lengths)))
    transforms = [transform.ASENeighborList(CUTOFF), transform.CastTo32()]
    sizes = {"batch_size": 4, "num_train": 32, "num_val": 32}
    return spk.data.AtomsDataModule("springs.db", transforms=transforms, num_workers=0, **sizes)


def potential():
    return spk.model.NeuralNetworkPotential(
        spk.representation.SchNet(8, 1, spk.nn.GaussianRBF(8, CUTOFF), spk.nn.CosineCutoff(CUTOFF)),
        input_modules=[spk.atomistic.PairwiseDistances()],
        output_modules=[spk.atomistic.Atomwise(8, output_key="energy"), spk.atomistic.Forces()],
        postprocessors=[transform.CastTo64()],
    )


@pytest.mark.library("schnetpack")
class TestSchNetPack(Case):
    """Forces are gradients, also in validation. Its checkpoint callback exports the model that users load."""

    loads_from = EXPORT

    def fit(self, callbacks):
        outputs = [
            spk.task.ModelOutput(name, torch.nn.MSELoss(), metrics={"mae": MeanAbsoluteError()})
            for name in ("energy", "forces")
        ]
        task = spk.task.AtomisticTask(potential(), outputs, optimizer_args={"lr": 0.02})
        exporter = spk.train.ModelCheckpoint("best_inference_model", monitor="val_loss")
        trainer = pytorch_lightning.Trainer(
            max_epochs=4, accelerator="cpu", enable_progress_bar=False, callbacks=[exporter, *callbacks]
        )
        trainer.fit(task, datamodule=springs())
        return task

    def predict(self, task):
        convert = spk.interfaces.AtomsConverter(transform.ASENeighborList(CUTOFF))
        return task.model.eval()(convert([dimer(0.7), dimer(1.2)]))["forces"].detach()

    def save_and_load(self, task):
        return SimpleNamespace(model=spk.utils.load_model("best_inference_model", weights_only=False))
