"""Draw the validation loss of the raw weights and of their running average, from one run at a constant rate."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from matplotlib.figure import Figure

from awa_experiments import datasets, models
from awa_experiments.config import Training
from awa_experiments.plots import ACCENT, MUTED
from awa_experiments.splits import loader
from awa_experiments.training import Learner, quiet_trainer
from awa_lightning import AdaptiveWeightedAveraging

_CURVES = {"val_loss": MUTED, "awa/val_loss": ACCENT}
_VALIDATIONS = 32


class _Validating(Learner):
    def validation_step(self, batch: Any) -> None:
        self.log("val_loss", models.training_loss(self.network, batch).mean())


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.studies.curves", description=__doc__)
    parser.add_argument("--data", choices=["fashion_mnist", "digits"], default="fashion_mnist")
    parser.add_argument("--steps", type=int, default=6400)
    parser.add_argument("--output", type=Path, default=Path("curves.png"))
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    table = datasets.load(options.data)[0]
    held_out, train = table.take(slice(table.size // 12)), table.take(slice(table.size // 12, None))
    recipe = Training(model="mlp", batch_size=128, learning_rate=0.05, steps=options.steps)
    points: dict[int, dict[str, float]] = {}

    def note(trainer: pl.Trainer, _: Any) -> None:
        if not trainer.sanity_checking:
            points[trainer.global_step] = {name: float(trainer.callback_metrics[name]) for name in _CURVES}

    with tempfile.TemporaryDirectory() as folder:
        ours = AdaptiveWeightedAveraging(method="search", validate_average=True, dirpath=folder)
        trainer = quiet_trainer(
            max_steps=options.steps,
            val_check_interval=options.steps // _VALIDATIONS,
            check_val_every_n_epoch=None,
            callbacks=[ours, pl.callbacks.LambdaCallback(on_validation_end=note)],
        )
        trainer.fit(_Validating(recipe, train, 0), None, loader(held_out))

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, colour in _CURVES.items():
        axes.plot(list(points), [figures[name] for figures in points.values()], color=colour, label=name)
    axes.set(xlabel="optimizer step", ylabel="validation loss")
    axes.legend(frameon=False)
    figure.savefig(options.output, dpi=100)


if __name__ == "__main__":
    main()
