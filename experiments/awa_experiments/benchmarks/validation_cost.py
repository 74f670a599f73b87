"""What finishing and `validate_average` cost, in the user's own validation epochs."""

import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor, nn

import awa_torch as awa
from awa_experiments.benchmarks.measuring import (
    Row,
    Setup,
    duration,
    in_fresh_process,
    peak_above,
    random_table,
    require_scored,
    resident_bytes,
    stack_of_layers,
)
from awa_experiments.splits import loader
from awa_experiments.training import quiet_trainer
from awa_lightning import AdaptiveWeightedAveraging

_WIDTH, _EPOCHS, _STEPS_AN_EPOCH = 500, 4, 16


class _Timed(pl.LightningModule):
    def __init__(self, parameters: int) -> None:
        super().__init__()
        self.network = stack_of_layers(parameters, _WIDTH)
        self.validations: list[float] = []
        self.waits: list[float] = []  # from an epoch's last step until its raw weights are validated
        self.last_step = self.validation_began = self.training_ended = 0.0
        timed: list[tuple[int, float]] = []
        self.timed = lambda: timed  # batches and seconds, in a closure since our validations are undone

    def in_parts(self) -> list[float]:
        whole = max(batches for batches, _ in self.timed())
        return [seconds for batches, seconds in self.timed() if batches < whole]

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", self.training_step(batch))

    def on_train_batch_end(self, *_: Any) -> None:
        self.last_step = time.perf_counter()

    def on_validation_start(self) -> None:
        self.validation_began = time.perf_counter()

    def on_validation_end(self) -> None:
        if not self.trainer.sanity_checking:
            self.timed().append(
                (int(self.trainer.num_val_batches[0]), time.perf_counter() - self.validation_began)
            )

    def on_train_epoch_end(self) -> None:
        self.waits.append(self.validation_began - self.last_step)
        self.validations.append(time.perf_counter() - self.validation_began)

    def on_train_end(self) -> None:
        self.training_ended = time.perf_counter()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), 0.05)


def _fit(folder: Path, model: _Timed, examples: int, *others: pl.Callback, **options: Any) -> float:
    """Returns the seconds from the end of training until the result is saved and `fit` has returned."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        callback = AdaptiveWeightedAveraging(dirpath=scratch, verbose=False, **options)
        trainer = quiet_trainer(
            accelerator="cpu",
            max_epochs=_EPOCHS,
            callbacks=[callback, *others],
            default_root_dir=scratch,
            enable_checkpointing=any(isinstance(other, pl.callbacks.Checkpoint) for other in others),
        )
        train, held_out = random_table(8 * _STEPS_AN_EPOCH, _WIDTH), random_table(examples, _WIDTH)
        trainer.fit(model, loader(train, 8), loader(held_out, 128))
        seconds = time.perf_counter() - model.training_ended
    require_scored(callback.result)
    return seconds


def validations(setup: Setup) -> Iterator[Row]:
    parameters, examples = setup.pick(2_000_000, 1), setup.pick(16_000, 1024)
    for method, target in (("greedy_soup", None), ("race", 30), (None, 16)):
        # It never saves the last epoch, so the best checkpoint costs a validation of its own.
        saver = pl.callbacks.ModelCheckpoint(monitor="val_loss", every_n_epochs=_EPOCHS - 1)
        finishing = _fit(setup.folder, model := _Timed(parameters), examples, saver, method=method)
        epoch = statistics.median(model.validations)
        measured = f"{duration(finishing)} against {duration(epoch)}"
        yield Row(
            f"Finishing by the {method or 'default'}, against a validation epoch",
            measured,
            finishing / epoch,
            target,
        )
    measured = f"{duration(in_parts := sum(model.in_parts()))} against {duration(epoch)}"
    yield Row(
        "Of that, validating on parts of the data for the paper's scores", measured, in_parts / epoch, 1.2
    )
    _fit(setup.folder, model := _Timed(parameters), examples, method="search", validate_average=True)
    extra, epoch = statistics.median(model.waits), statistics.median(model.validations)
    measured = f"{duration(extra)} against {duration(epoch)}"
    yield Row("Validating the running average, against a validation epoch", measured, extra / epoch, 1.3)


def _peak_in_training(folder: Path, parameters: int, validate_average: bool) -> float:
    """In copies of the model."""
    warnings.simplefilter("ignore", awa.AwaWarning)
    monitor, peaks = "awa/val_loss" if validate_average else "val_loss", []
    for size in (1, parameters):  # the first run pages in the library code
        model, saver = _Timed(size), pl.callbacks.ModelCheckpoint(monitor=monitor)
        with peak_above(resident_bytes()) as peak:
            note = pl.callbacks.LambdaCallback(on_train_end=lambda *_, peak=peak: peaks.append(peak()))
            _fit(folder, model, 128, saver, note, method="search", validate_average=validate_average)
    return float(peaks[-1] / sum(parameter.nbytes for parameter in model.parameters()))


def average_memory(setup: Setup) -> Iterator[Row]:
    parameters = setup.pick(25_000_000, 1)
    without, with_it = (
        in_fresh_process(_peak_in_training, setup.folder, parameters, on) for on in (False, True)
    )
    measured = f"{with_it:.2f} copies against {without:.2f}, gradients included"
    yield Row(
        "Copies of the model that validate_average adds to the peak memory", measured, with_it - without, 1
    )
