"""Runs in S3, through s3fs. compatibility/test_object_storage.py kills them, and has two ranks."""

import fsspec
import pytest
from lightning.pytorch.callbacks import ModelCheckpoint

import awa_torch as awa
import s3_server
from rigs import Classifier, RaiseAt, callback, fit
from toys import assert_same_state


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setenv("AWA_STAGING_DIR", str(tmp_path))
    with s3_server.serving(monkeypatch) as running:
        yield running


def test_training_outlasts_a_stopped_server(server, tmp_path, monkeypatch):
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    ours = callback(method="search", dirpath=f"{s3_server.BUCKET}/outage")
    events = RaiseAt(5, server.stop), RaiseAt(12, ours.state_dict), RaiseAt(20, server.start)
    with pytest.warns(awa.AwaWarning, match="Could not upload snapshots to s3://bucket/outage"):
        model, _ = fit(tmp_path, ours, *events)
    monkeypatch.setenv("AWA_STAGING_DIR", str(tmp_path / "another"))
    again = callback(method="search").finish(
        fresh := Classifier(), run_dir=ours.dirpath, holdout=model.trainer.val_dataloaders
    )
    assert again.steps == ours.result.steps
    assert_same_state(fresh, model)


def test_a_bucket_that_does_not_exist_is_refused_before_training_and_not_made(server):
    with pytest.raises(OSError, match="Cannot write snapshots to s3://misspelt/awa"):
        fit("s3://misspelt", callback(), RaiseAt(1, pytest.fail))
    assert not fsspec.filesystem("s3").exists("misspelt")


def test_a_remote_root_is_followed_and_its_best_checkpoint_is_a_rival(server):
    root, saver = f"{s3_server.BUCKET}/root", ModelCheckpoint(monitor="val_loss")
    fit(
        root,
        ours := callback(method="search", max_snapshots=2),
        saver,
        enable_checkpointing=True,
        max_epochs=1,
    )
    assert ours.result.losses["best checkpoint"] == pytest.approx(float(*saver.best_k_models.values()))
    assert awa.Result.read(root).losses == ours.result.losses
