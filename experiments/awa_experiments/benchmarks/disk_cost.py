"""How many copies of the model a run writes, and holds at once."""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import ModelCheckpoint

from awa_experiments.benchmarks.measuring import (
    Row,
    Setup,
    in_fresh_process,
    random_table,
    require_scored,
    stack_of_layers,
)
from awa_experiments.benchmarks.training_cost import Idle
from awa_experiments.splits import loader
from awa_experiments.training import quiet_trainer
from awa_lightning import AdaptiveWeightedAveraging
from awa_torch.losses import zero_one

_EPOCHS = 30
_MODEL_FILES = (".safetensors", ".ckpt")


class _Moving(Idle):
    def on_train_batch_end(self, *_: Any) -> None:
        for parameter in self.parameters():
            parameter.data.add_(1e-4)

    def forward(self, inputs: Any) -> Any:
        return self.network(inputs)


def _copies(parent: Path, method: str, steps: int, checkpoint_epochs: int | None) -> tuple[float, float]:
    """Held at the peak and written in all, the results included."""
    warnings.simplefilter("ignore")
    model, peak, written = _Moving(stack_of_layers(250_000)), 0, 0
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        ours = Path(folder).absolute() / "awa"

        def count(event: str, arguments: tuple[Any, ...]) -> None:
            """Each file is renamed into place once it is whole, and before any that it replaces is deleted."""
            nonlocal peak, written
            target = Path(arguments[1]) if event == "os.rename" else Path()
            if target.is_relative_to(ours) and target.suffix in _MODEL_FILES:
                written += os.path.getsize(arguments[0])
                peak = max(peak, sum(p.stat().st_size for p in ours.rglob("*") if p.suffix in _MODEL_FILES))

        sys.addaudithook(count)
        holdout = loader(random_table(200, 500))
        callback = AdaptiveWeightedAveraging(
            zero_one, method=method, holdout=holdout, dirpath=ours, verbose=False
        )
        saver = ModelCheckpoint(folder, every_n_epochs=checkpoint_epochs or 0)
        trainer = quiet_trainer(
            accelerator="cpu", max_epochs=_EPOCHS, callbacks=[callback, saver], enable_checkpointing=True
        )
        trainer.fit(model, range(steps // _EPOCHS))
    require_scored(callback.result)
    size = sum(parameter.nbytes for parameter in model.parameters())
    return peak / size, written / size


def disk(setup: Setup) -> Iterator[Row]:
    steps = setup.pick(6000, 90)
    cases = [("search", 3), ("search", None), ("search", 1), ("online_to_batch", 3)]
    for method, epochs in cases[: setup.pick(len(cases), 1)]:
        peak, written = in_fresh_process(_copies, setup.folder, method, steps, epochs)
        what = f"{method}, {steps:,} steps, {_EPOCHS // epochs if epochs else 'no'} checkpoints"
        targets = (20, 64) if method == "search" and epochs != 1 else (None, None)
        yield Row(f"Copies on disk at the peak: {what}", f"{peak:.1f} copies", peak, targets[0])
        yield Row(f"Copies written: {what}", f"{written:.1f} copies", written, targets[1])
