"""What a Trainer's user has after a fit: the best model, its values, its files and true warnings."""

import csv
import re
from pathlib import Path

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MinMetric

import awa_torch as awa
from awa_torch._training import progress
from rigs import Classifier, callback, fit, trainer
from toys import assert_same_state, batches, blobs, state_of


class Scripted(pl.LightningModule):
    """Its weight is the step number, and an epoch is 12 steps."""

    def __init__(self, loss_at):
        super().__init__()
        self.time, self.loss_at = nn.Parameter(torch.zeros(())), loss_at

    def training_step(self, batch):
        return -self.time

    def validation_step(self, batch):
        self.log("val_loss", float(self.loss_at(self.time.item())), batch_size=1)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1.0)


def scripted(folder, model, monitor="val_loss", *others, **options):
    ours, saver = callback(**{"method": "search"} | options), ModelCheckpoint(folder, "best", monitor=monitor)
    arguments = {"enable_checkpointing": True, "max_epochs": 4, "num_sanity_val_steps": 0, "val": batches(8)}
    fit(folder, ours, saver, *others, model=model, **arguments)
    return ours, saver


def dip_at_24(time):
    return 0 if time == 24 else 100 - time


def test_a_best_checkpoint_that_measures_best_is_the_result(tmp_path):
    ours, saver = scripted(tmp_path, model := Scripted(dip_at_24))
    assert model.time == torch.load(saver.best_model_path, weights_only=True)["state_dict"]["time"] == 24
    assert ours.result.losses["best checkpoint"] == ours.result.losses["adaptive"] == 0
    assert str(ours.result).startswith("awa: the model now holds the best checkpoint, from step 24.")
    assert f"Result:       {saver.best_model_path}, {tmp_path / 'best.ckpt'}, " in str(ours.result)
    assert "Raw weights" not in str(ours.result)


def test_the_report_names_the_results_files_and_the_raw_ones(tmp_path):
    ours, saver = scripted(tmp_path, Scripted(lambda time: abs(time - 30)))
    assert saver.best_model_path == str(tmp_path / "best-awa.ckpt")
    assert f"Result:       {saver.best_model_path}, {ours.result.checkpoint_path}\n" in str(ours.result)
    assert "Raw weights:  best.ckpt\n" in str(ours.result)


@pytest.mark.parametrize(("best", "of_the_last_step"), [(36, 1), (1000, 2)])
def test_the_bar_counts_real_validations_and_only_the_result_gets_two(
    tmp_path, monkeypatch, best, of_the_last_step
):
    bars, times = [], []

    class Bar(progress.tqdm):
        def close(self):
            bars.append((self.n, self.total))
            super().close()

    monkeypatch.setattr(progress, "tqdm", Bar)
    model = Scripted(lambda time: (time - best - 0.3) ** 2)
    counter = pl.callbacks.LambdaCallback(on_validation_start=lambda *_: times.append(model.time.item()))
    ours, saver = callback(method="search"), ModelCheckpoint(tmp_path, monitor="val_loss")
    options = {"enable_checkpointing": True, "enable_progress_bar": True, "num_sanity_val_steps": 0}
    fit(tmp_path, ours, saver, counter, model=model, val=batches(8), max_epochs=4, **options)
    assert "best checkpoint" in ours.result.losses
    assert times[4:].count(48) == of_the_last_step
    assert times[-1] == model.time
    assert bars[0] == (len(times) - 4, len(times) - 4)


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"half a file")])
def test_a_best_checkpoint_that_cannot_be_read_is_left_out_with_a_note(tmp_path, damage):
    vandal = pl.callbacks.LambdaCallback(on_train_end=lambda *_: damage(tmp_path / "best.ckpt"))
    ours, _ = scripted(tmp_path, Scripted(dip_at_24), "val_loss", vandal)
    assert "best checkpoint" not in ours.result.losses
    assert any("best.ckpt, was left out" in note for note in ours.result.notes)
    assert ours.result.losses["adaptive"] == ours.result.losses["final"] == 52


@pytest.mark.parametrize("method", ["search", "race"])
def test_nothing_takes_over_under_a_best_so_far_monitor(tmp_path, method):
    class Records(Scripted):
        def validation_step(self, batch):
            self.record(self.loss_at(self.time.item()))
            self.log("best_loss", self.record.compute(), batch_size=1)

    model = Records(dip_at_24)
    model.record = MinMetric()
    _, saver = scripted(tmp_path, model, "best_loss", method=method)
    assert torch.load(saver.best_model_path, weights_only=True)["state_dict"]["time"] == 24


@pytest.mark.parametrize("options", [{"method": "search"}, {"method": "race", "loss_fn": awa.losses.brier}])
def test_whatever_reads_the_runs_score_gets_that_of_the_model_in_hand(tmp_path, options):
    class Swept(Classifier):
        def validation_step(self, batch, index):
            loss = nn.functional.cross_entropy(self(batch[0]), batch[1])
            self.log_dict({"val_loss": loss, "hp_metric": loss})

    logger = CSVLogger(tmp_path)
    model, made = fit(tmp_path, callback(**options), model=Swept(lr=1.0), logger=logger)
    inputs, labels = blobs(160, seed=1).tensors
    true = nn.functional.cross_entropy(model(inputs), labels).item()
    with open(Path(logger.log_dir) / "metrics.csv") as file:
        rows = list(csv.DictReader(file))
    for name in ("val_loss", "hp_metric"):
        *_, raw, last = (float(row[name]) for row in rows if row[name])
        assert [last, float(made.callback_metrics[name])] == pytest.approx([true, true], rel=1e-5)
        assert raw != pytest.approx(true, rel=1e-3)


class Normalising(pl.LightningDataModule):
    def setup(self, stage):
        self.parts = [TensorDataset(40 * x + 120, y) for x, y in (blobs().tensors, blobs(seed=1).tensors)]

    def train_dataloader(self):
        return DataLoader(self.parts[0], 8)

    def val_dataloader(self):
        return DataLoader(self.parts[1], 8)

    def on_after_batch_transfer(self, batch, index):
        return (batch[0] - 120) / 40, batch[1]


def test_finishing_again_applies_a_data_modules_hooks_or_leaves_the_result_alone(tmp_path):
    model, ours, data = Classifier(batchnorm=True), callback(method="search"), Normalising()
    trainer(tmp_path, ours).fit(model, datamodule=data)
    stored, fresh = ours.result.checkpoint_path.read_bytes(), Classifier(batchnorm=True)
    loaders = {"holdout": data.val_dataloader(), "train_data": data.train_dataloader()}
    with pytest.raises(ValueError, match=r"on these batches, and was .* Pass datamodule="):
        callback(method="search").finish(fresh, run_dir=ours.run_dir, **loaders)
    assert ours.result.checkpoint_path.read_bytes() == stored
    again = callback(method="search").finish(fresh, run_dir=ours.run_dir, datamodule=Normalising())
    assert again.losses == pytest.approx(ours.result.losses)
    torch.testing.assert_close(state_of(fresh), state_of(model))


def test_a_lone_metric_of_known_direction_is_used(tmp_path):
    class Agent(Classifier):
        def validation_step(self, batch, index):
            self.log("val/reward", -self.training_step(batch, index))

        def training_step(self, batch, index):
            return nn.functional.cross_entropy(self(batch[0]), batch[1])

    fit(tmp_path, ours := callback(method="search"), model=Agent())
    assert (ours.result.measure, ours.result.mode) == ("val/reward", "max")


def test_a_metric_that_the_sanity_check_lacks_brings_no_warning(tmp_path):
    class Costly(Classifier):
        def validation_step(self, batch, index):
            super().validation_step(batch, index)
            if not self.trainer.sanity_checking:
                self.log("score", self(batch[0]).mean())

    fit(tmp_path, ours := callback(method="search", monitor="score", mode="max"), model=Costly())
    assert ours.result.measure == "score"


def test_a_warning_of_an_exception_says_where_it_was_raised(tmp_path):
    class Touchy(Classifier):
        trained = False

        def on_train_end(self):
            self.trained = True

        def validation_step(self, batch, index):
            if self.trained:
                raise NotImplementedError
            super().validation_step(batch, index)

    place = re.escape("NotImplementedError (raised in validation_step, test_result.py:")
    with pytest.warns(awa.AwaWarning, match=place):
        model, _ = fit(tmp_path, ours := callback(method="search"), model=Touchy())
    trained = state_of(model)
    ours.load(model, "final")
    assert_same_state(model, trained)


def test_a_batch_of_lists_is_counted_as_the_module_declares(tmp_path):
    def as_lists(items):
        return [x.expand(3, 1, 4) for x, _ in items], [{"labels": y[None]} for _, y in items]

    class Detector(Classifier):
        def training_step(self, batch, index):
            labels = torch.cat([target["labels"] for target in batch[1]])
            return nn.functional.cross_entropy(self(torch.stack(batch[0])[:, 0, 0]), labels)

        def validation_step(self, batch, index):
            self.log("val_loss", self.training_step(batch, index), batch_size=len(batch[0]))

    train, val = batches(collate_fn=as_lists), batches(45, seed=1, collate_fn=as_lists)
    fit(tmp_path, ours := callback(method="search"), model=Detector(), train=train, val=val)
    assert ours.result.measured_on.startswith("45 held-out examples")
