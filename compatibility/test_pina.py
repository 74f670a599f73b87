import pytest
import torch
from checks import BestCheckpointCase
from lightning.pytorch.callbacks import ModelCheckpoint
from pina import LabelTensor, Trainer
from pina.model import FeedForward
from pina.optim import TorchOptimizer
from pina.problem.zoo import Poisson2DSquareProblem
from pina.solver import PhysicsInformedSingleModelSolver


def network():
    return FeedForward(2, 1, layers=[16, 16])


@pytest.mark.library("pina-mathlab")
class TestPhysicsInformed(BestCheckpointCase):
    """Validation differentiates the network, and logs through attributes of PINA's own Trainer."""

    predicts_from = None

    def fit(self, callbacks):
        problem = Poisson2DSquareProblem()
        problem.discretise_domain(320, "random")
        solver = PhysicsInformedSingleModelSolver(
            problem, network(), TorchOptimizer(torch.optim.Adam, lr=0.02)
        )
        Trainer(
            solver,
            batch_size=20,
            train_size=0.5,
            val_size=0.5,
            max_epochs=4,
            accelerator="cpu",
            enable_progress_bar=False,
            callbacks=[ModelCheckpoint(monitor="val_loss"), *callbacks],
        ).train()
        return solver

    @torch.no_grad()
    def predict(self, model):
        return model(LabelTensor(torch.rand(20, 2), ["x", "y"])).tensor

    def save_and_load(self, model):
        path = model.trainer.checkpoint_callback.best_model_path
        return type(model).load_from_checkpoint(path, problem=model.problem, model=network())
