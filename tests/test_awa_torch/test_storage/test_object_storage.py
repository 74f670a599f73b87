"""Runs at a URL, in fsspec's file system in memory. test_s3.py has a real protocol."""

import json
import pickle
import shutil
import subprocess
import sys
import threading
import uuid
from unittest.mock import Mock

import fsspec
import pytest
import torch
from fsspec.implementations.memory import MemoryFileSystem

import awa_torch as awa
from awa_torch._storage.format.manifest import Manifest
from awa_torch._storage.remote import deadlines, uploader
from awa_torch._storage.remote.mirror import Mirror
from awa_torch._storage.remote.store import RemoteFolder
from toys import Clock, advance, record

METHODS = pytest.mark.parametrize("method", ["bern", "race"])


class Bucket(MemoryFileSystem):
    """Can be down or stalled, and notes any moment at which its manifest names a file that it lacks."""

    protocol, cachable = "bucket", False
    is_down, flowing, dangling, downloads = False, threading.Event(), [], []

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("bucket://"))

    def __getattribute__(self, name):
        if Bucket.is_down and name in (
            "ls",
            "find",
            "cat_file",
            "get_file",
            "put_file",
            "pipe_file",
            "rm_file",
        ):
            raise ConnectionError("the store is down")
        return super().__getattribute__(name)

    def put_file(self, *arguments, **options):
        assert Bucket.flowing.wait(600)
        super().put_file(*arguments, **options)

    def get_file(self, path, *arguments, **options):
        Bucket.downloads.append(path.rpartition("/")[2])
        super().get_file(path, *arguments, **options)

    def pipe_file(self, path, *arguments, **options):
        super().pipe_file(path, *arguments, **options)
        self._check(path)

    def rm_file(self, path):
        super().rm_file(path)
        self._check(path)

    def _check(self, path):
        folder = path.rpartition("/")[0]
        if self.exists(f"{folder}/run.json"):
            named = Manifest.parse(self.cat_file(f"{folder}/run.json"), folder).files
            Bucket.dangling += [name for name in named if not self.exists(f"{folder}/{name}")]


@pytest.fixture
def new_machine(tmp_path, monkeypatch):
    """Call it to go on with an empty local disk or, given its name, with an earlier one."""

    def move(name=None):
        monkeypatch.setenv("AWA_STAGING_DIR", str(tmp_path / (name or uuid.uuid4().hex)))

    move("first")
    return move


@pytest.fixture
def url(new_machine, monkeypatch):
    fsspec.register_implementation("bucket", Bucket, clobber=True)
    for name, value in {"is_down": False, "dangling": [], "downloads": [], "store": {}}.items():
        monkeypatch.setattr(Bucket, name, value)
    monkeypatch.setattr(deadlines, "PATIENCE_SECONDS", 0)
    Bucket.flowing.set()
    yield "bucket://runs/exp"
    assert not Bucket.dangling


def stored(pattern=""):
    return sorted(path.rpartition("/")[2] for path in Bucket.store if pattern in path)


def squares(model, step):
    model.time.fill_(step**2)


def die(averager):
    """As a kill would, between two uploads."""
    recording = averager._run.recording
    recording._writer.wait()
    with (sender := recording._writer._uploader)._turn:
        sender._closed = True
    recording._locks.close()


def resumed(url, saved, **options):
    (model := Clock()).time.data.fill_(saved["ledger"]["step"] ** 2)
    averager = record(model, url, 0, **options)
    averager.load_state_dict(json.loads(json.dumps(saved)))
    return model, averager


@METHODS
def test_a_new_machine_reads_loads_finishes_and_deletes_from_the_url(url, new_machine, tmp_path, method):
    options = {"method": method, "max_snapshots": 6}
    expected = record(here := Clock(), tmp_path / "local", 30, squares, **options).finish()
    result = record(Clock(), url, 30, squares, **options).finish()
    assert f"{url}/{result.run_dir.name}" in str(result)
    assert not [*result.run_dir.glob("step-*"), *result.run_dir.glob("mean-*")]

    new_machine()
    read = awa.Result.read(url)
    assert read.steps == expected.steps
    assert torch.load(read.checkpoint_path, weights_only=True)["time"] == here.time
    averager = record(model := Clock(), url, 0, **options)
    averager.load("adaptive", run_dir=url)
    assert model.time == here.time
    assert not any(name.startswith(("step-", "mean-")) for name in Bucket.downloads)

    new_machine()
    assert averager.finish(run_dir=url, method="final").steps == expected.steps
    new_machine("first")
    assert awa.Result.read(url).method == "final"
    new_machine()
    awa.delete_snapshots(url)
    assert not stored("/step-") + stored("/mean-") + stored("/sum-")
    new_machine()
    averager.load("final", run_dir=url)
    assert model.time == 900


@METHODS
def test_a_run_moves_between_machines_in_one_folder(url, new_machine, tmp_path, method):
    options = {"method": method, "max_snapshots": 6}
    record(unbroken := Clock(), tmp_path / "local", 50, squares, **options).finish()
    averager = record(model := Clock(), url, 0, **options)
    for step, machine in ((0, "second"), (13, "first"), (26, "first")):
        advance(averager, model, range(step + 1, step + 14), squares)
        saved = averager.state_dict()
        advance(averager, model, range(step + 14, step + 18), squares)
        die(averager)
        new_machine(machine)
        model, averager = resumed(url, saved, **options)
    assert saved["run_dir"].startswith(url)
    advance(averager, model, range(40, 51), squares)
    averager.finish()
    assert model.time == unbroken.time
    assert stored("run.json") == ["run.json"]
    assert {name for name in stored() if "-a" in name} == Manifest.read(averager.run_dir).files


def test_a_write_that_lands_late_never_undoes_a_newer_one(url, monkeypatch, tmp_path):
    monkeypatch.setattr(deadlines, "ANSWER_SECONDS", 0.2)
    folder, older = RemoteFolder(url), tmp_path / "older"
    older.write_bytes(b"older")
    Bucket.flowing.clear()
    for content in (older, b"newer"):
        with pytest.raises(TimeoutError):
            folder.write("file", content)
    Bucket.flowing.set()
    monkeypatch.setattr(deadlines, "ANSWER_SECONDS", 30)
    folder.write("file", b"newer")
    assert folder.read("file") == b"newer"


def test_a_transfer_that_makes_progress_outlasts_the_deadline(monkeypatch):
    def transfer(progress):
        for _ in range(30):
            threading.Event().wait(0.05)
            progress.relative_update()

    monkeypatch.setattr(deadlines, "NOTICE_SECONDS", 0.1)
    with pytest.warns(awa.AwaWarning, match="Waiting for bucket://runs"):
        (request := deadlines.Request(transfer)).wait("bucket://runs", 1)
    assert request.outcome.done()


def named(name, base=Exception, **attributes):
    return type(name, (base,), attributes)


@pytest.mark.parametrize(
    "error",
    [
        named("HttpError", code=401)("Invalid Credentials"),
        OSError("Forbidden: b/runs/o"),
        named("DefaultCredentialsError")(),
        named("ClientError", response={"Error": {"Code": "InvalidToken"}})(),
    ],
)
def test_credentials_as_gcsfs_and_botocore_refuse_them_are_not_tried_again(
    url, new_machine, monkeypatch, error
):
    saved = (first := record(Clock(), url, 4)).state_dict()
    die(first)
    new_machine()
    monkeypatch.setattr(deadlines, "PATIENCE_SECONDS", 60)
    monkeypatch.setattr(Bucket, "ls", ls := Mock(side_effect=error))
    with pytest.raises(PermissionError, match=r"credentials for bucket://runs/exp.* are missing or refused"):
        resumed(url, saved)
    assert ls.call_count == 1


def test_a_stalled_upload_holds_up_a_checkpoint_and_no_step(url):
    averager, saved = record(model := Clock(), url, 1, max_snapshots=4), []
    Bucket.flowing.clear()
    advance(averager, model, range(2, 30))
    (saver := threading.Thread(target=lambda: saved.append(averager.state_dict()))).start()
    saver.join(0.2)
    assert not saved
    Bucket.flowing.set()
    saver.join()
    assert {snapshot["file"] for snapshot in saved[0]["ledger"]["snapshots"]} <= set(stored())
    averager.finish()


def test_an_outage_costs_one_warning_and_the_mirror_catches_up(url, monkeypatch):
    monkeypatch.setattr(uploader, "_RETRY_SECONDS", 0.02)
    averager = record(model := Clock(), url, 3)
    Bucket.is_down = True
    with pytest.warns(awa.AwaWarning, match="Could not upload.*Training goes on") as caught:  # noqa: PT031
        for step in range(4, 9):
            advance(averager, model, [step])
            averager.state_dict()
    assert len(caught) == 1
    Bucket.is_down = False
    for _ in range(6000):
        if "step-00000008-a0.safetensors" in stored() or threading.Event().wait(0.01):
            break
    assert "step-00000008-a0.safetensors" in stored()
    averager.finish()


@pytest.mark.filterwarnings("ignore:Could not upload snapshots")
def test_a_result_that_cannot_be_sent_is_kept_and_sent_by_the_next_finish(url, new_machine):
    averager = record(model := Clock(), url, 6, method="uniform", keep_snapshots=False)
    averager.state_dict()
    Bucket.is_down = True
    with pytest.warns(awa.AwaWarning, match="Could not upload the run.*finish"):
        averager.finish()
    assert model.time.item() == pytest.approx(3.5)
    Bucket.is_down = False
    assert awa.Result.read(url).steps == [1, 2, 3, 4, 5, 6]
    averager.finish()
    new_machine()
    assert awa.Result.read(url).details["disk"]["snapshots"] is False
    assert not stored("/step-")


def test_resuming_while_the_store_is_down_is_refused_rather_than_started_afresh(url, new_machine):
    saved = (first := record(Clock(), url, 4)).state_dict()
    die(first)
    new_machine()
    Bucket.is_down = True
    with pytest.raises(OSError, match="cannot be reached"):
        resumed(url, saved)


def test_a_job_that_another_has_taken_over_from_stops_uploading(url, new_machine):
    saved = (first := record(model := Clock(), url, 4, squares, method="uniform")).state_dict()
    with pytest.raises(RuntimeError, match="may belong to a run that is still training"):
        awa.delete_snapshots(url)
    new_machine()
    die(resumed(url, saved, method="uniform")[1])
    new_machine("first")
    before = stored()
    with pytest.warns(awa.AwaWarning, match="nother job has resumed"):  # noqa: PT031
        advance(first, model, [5, 6], squares)
        with pytest.raises(OSError, match="the first still trains"):
            awa.Result.read(url)
        result = first.finish()
    assert stored() == before
    assert model.time.item() == pytest.approx(91 / 6)

    (line,) = [line for line in str(result).splitlines() if line.startswith("Result:")]
    assert str(result.run_dir) in line
    assert url not in line
    with pytest.raises(FileNotFoundError, match="no result yet"):
        awa.Result.read(url)
    assert torch.load(awa.Result.read(first.run_dir).checkpoint_path)["time"] == model.time
    first.load("final")
    assert model.time == 36


@pytest.mark.filterwarnings("ignore:Could not upload")
def test_models_that_were_never_sent_outlast_a_takeover_and_the_process(url, new_machine):
    saved = (first := record(model := Clock(), url, 4, squares, method="uniform")).state_dict()
    Bucket.is_down = True
    advance(first, model, [5, 6], squares)
    result = first.finish()
    (notes := result.run_dir / "notes.md").write_text("the user's own")
    Mirror(result.run_dir).clear()
    assert result.checkpoint_path.exists()
    Bucket.is_down = False
    new_machine()
    resumed(url, saved, method="uniform")[1].finish()
    new_machine("first")
    with pytest.warns(awa.AwaWarning, match="This machine's models are in") as caught:
        assert awa.Result.read(url).steps[-1] == 4
    aside = awa.Result.read(str(caught[0].message).rpartition(" ")[2].removesuffix("."))
    assert torch.load(aside.checkpoint_path)["time"] == model.time
    assert (aside.run_dir / notes.name).exists()


def test_the_last_process_to_use_a_staging_folder_clears_it_of_our_files(url):
    result = record(model := Clock(), url, 6, method="uniform").finish()
    (notes := result.run_dir / "notes.md").write_text("the user's own")
    read = [sys.executable, "-c", f"import awa_torch; awa_torch.Result.read({str(result.run_dir)!r})"]
    subprocess.run(read, check=True)
    assert result.checkpoint_path.exists()
    for mark in result.run_dir.glob(".awa-user-*"):  # as if this process had ended
        mark.unlink()
    subprocess.run(read, check=True)
    assert list(result.run_dir.iterdir()) == [notes]
    assert torch.load(awa.Result.read(result.run_dir).checkpoint_path)["time"] == model.time


def test_a_purged_staging_folder_deletes_nothing_in_the_store(url):
    (averager := record(model := Clock(), url, 6, method="uniform")).finish()
    for path in averager.run_dir.glob("*.safetensors"):
        path.unlink()
    before = stored()
    averager.finish()
    assert (stored(), model.time.item()) == (before, pytest.approx(3.5))
    shutil.rmtree(averager.run_dir)
    averager.load("final")
    assert model.time == 6


@pytest.mark.parametrize(
    ("place", "error", "words"),
    [
        ("absent://runs", ImportError, "not installed. Install absentfs"),
        ("nonsense://runs", ValueError, "cannot open nonsense://runs"),
        ("bucket://me:secret@runs/exp", ValueError, "has a password"),
        ("bucket://runs/exp?token=secret", ValueError, "or a query"),
        ("bucket://runs/../exp", ValueError, "must be a plain one"),
        ("bucket://runs/exp", OSError, "Cannot write snapshots to bucket://runs/exp"),
    ],
)
def test_a_store_that_cannot_be_used_is_refused_at_the_start(url, place, error, words):
    fsspec.register_implementation("absent", "absentfs.Files", clobber=True, errtxt="Install absentfs.")
    Bucket.is_down = True
    with pytest.raises(error, match=words) as caught:
        record(Clock(), place, 1)
    assert "secret" not in str(caught.value)


def test_a_pickled_averager_goes_on_from_another_machine(url, new_machine):
    pickled = pickle.dumps(first := record(Clock(), url, 4, method="uniform"))
    die(first)
    new_machine()
    averager = pickle.loads(pickled)
    advance(averager, averager._model, [5, 6])
    averager.finish()
    new_machine()
    assert awa.Result.read(url).steps == [1, 2, 3, 4, 5, 6]
