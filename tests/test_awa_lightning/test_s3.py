"""Runs in S3, through s3fs. compatibility/test_object_storage.py kills them, and has two ranks."""

import threading

import fsspec
import pytest
from lightning.pytorch.callbacks import ModelCheckpoint

import awa_torch as awa
import s3_server
from awa_torch._storage.remote import deadlines
from rigs import Classifier, RaiseAt, callback, fit
from toys import Clock, advance, assert_same_state, record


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


@pytest.fixture
def answering(server, monkeypatch):
    """Clear it, and the server accepts connections and never answers. The client retries as it does by default."""
    monkeypatch.delenv("AWS_MAX_ATTEMPTS")
    (event := threading.Event()).set()
    listener, answer = server._server._server, server._server._server.app
    listener.app = lambda *request: event.wait() and answer(*request)
    yield event
    event.set()


def test_a_silent_server_is_named_and_not_waited_for(answering, monkeypatch):
    averager = record(model := Clock(), url := f"{s3_server.BUCKET}/silent", 4, method="uniform")
    averager.state_dict()
    answering.clear()
    with monkeypatch.context() as hurried:
        for name, seconds in {"NOTICE_SECONDS": 0.2, "ANSWER_SECONDS": 1, "PATIENCE_SECONDS": 600}.items():
            hurried.setattr(deadlines, name, seconds)
        advance(averager, model, [5])
        with pytest.warns(awa.AwaWarning) as caught:
            averager.state_dict()
        assert [str(warning.message)[:16] for warning in caught] == ["Waiting for s3:/", "Could not upload"]
        assert "no answer in 1 seconds" in str(caught[1].message)
        advance(averager, model, [6])
        averager.state_dict()
        with pytest.warns(awa.AwaWarning, match="Waiting for"), pytest.raises(TimeoutError):
            awa.Result.read(url)
    answering.set()
    averager.finish()
    assert awa.Result.read(url).steps[-1] == 6


def test_missing_credentials_end_a_resume_at_once(server, monkeypatch, tmp_path):
    first = record(Clock(), url := f"{s3_server.BUCKET}/denied", 4, method="uniform")
    saved = first.state_dict()
    first.finish()
    monkeypatch.setenv("AWA_STAGING_DIR", str(tmp_path / "another"))
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": server.endpoint})
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    with pytest.raises(PermissionError, match=r"missing or refused \(NoCredentialsError"):
        record(Clock(), url, 0, method="uniform").load_state_dict(saved)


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
