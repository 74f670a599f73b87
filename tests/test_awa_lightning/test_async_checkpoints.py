"""Under AsyncCheckpointIO a checkpoint exists later than `save_checkpoint` returns."""

import time
import uuid

import fsspec
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins.io import AsyncCheckpointIO, TorchCheckpointIO

from rigs import callback, fit
from toys import batches


class Slow(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint, path, **options):
        time.sleep(0.3)
        super().save_checkpoint(checkpoint, path, **options)


def fit_slowly(folder, *callbacks, plugin=Slow, **options):
    plugins = [AsyncCheckpointIO(plugin())]
    data = {"train": batches(32), "val": batches(16, 1)}
    return fit(folder, *callbacks, plugins=plugins, enable_checkpointing=True, **data, **options)


def test_the_best_checkpoint_is_a_rival_and_the_result_reaches_the_store(tmp_path, monkeypatch):
    monkeypatch.setenv("AWA_STAGING_DIR", str(tmp_path))
    ours = callback(method="search", dirpath=(url := f"memory://{uuid.uuid4().hex}"))
    _, trainer = fit_slowly(tmp_path, ours, ModelCheckpoint(monitor="val_loss"), max_epochs=1)
    assert not [note for note in ours.result.notes if "left out" in note]
    assert fsspec.filesystem("memory").glob(f"{url}/*/{ours.result.checkpoint_path.name}")
    assert isinstance(trainer.strategy.checkpoint_io, AsyncCheckpointIO)


def test_a_failure_to_save_the_result_does_not_end_the_fit(tmp_path):
    class Full(Slow):
        def save_checkpoint(self, checkpoint, path, **options):
            if "result-" in str(path):
                raise OSError("No space left on device")

    with pytest.warns(UserWarning, match="Could not write the result's checkpoint"):
        fit_slowly(tmp_path, callback(method="search", as_best=False), plugin=Full, max_epochs=1)


def test_the_checkpoint_on_disk_can_be_resumed_while_the_next_is_being_written(tmp_path):
    def check(*_):
        if (path := tmp_path / "last.ckpt").exists():
            (state,) = [s for s in torch.load(path)["callbacks"].values() if "ledger" in s]
            files = [f"averages/{name}" for name in state["average"]["files"].values() if name]
            files += [record["file"] for key in ("carry", "partial") if (record := state["ledger"][key])]
            found.extend((ours.run_dir / name).exists() for name in files)

    ours, found = callback(method="search", validate_average=True, max_snapshots=4), []
    saver = ModelCheckpoint(tmp_path, filename="last", enable_version_counter=False, every_n_train_steps=3)
    looks = LambdaCallback(on_train_batch_start=check, on_train_epoch_end=check)
    fit_slowly(tmp_path, ours, saver, looks, max_epochs=3, val_check_interval=1)
    assert found
    assert all(found)
