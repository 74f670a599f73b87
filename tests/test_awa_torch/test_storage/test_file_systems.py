"""Mounts with no mmap or no flock, and Windows' rule that a mapped file cannot be deleted or replaced."""

import errno
import os
import re
import socket
import sys
from pathlib import Path

import pytest

import awa_torch as awa
from awa_torch._storage.format import tensors
from awa_torch._storage.reading import timeline
from toys import Clock, record

METHODS = pytest.mark.parametrize("method", ["bern", "race"])


@pytest.fixture(autouse=True)
def _as_large_runs(monkeypatch):
    monkeypatch.setattr(timeline, "_SMALL_RUN_BYTES", 0)


@METHODS
def test_a_mount_with_no_mmap(tmp_path, monkeypatch, method):
    real, refusals = tensors.safe_open, []

    def safe_open(path, **options):
        if options.get("backend") != "pread":
            refusals.append(path)
            raise OSError("No such device (os error 19)")
        return real(path, **options)

    monkeypatch.setattr(tensors, "safe_open", safe_open)
    averager = record(model := Clock(), tmp_path, 6, method=method)
    averager.finish()
    averager.load("uniform")
    assert model.time.item() == pytest.approx(3.5)
    assert refusals


@METHODS
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_no_mapped_file_is_deleted_or_replaced(tmp_path, monkeypatch, method):
    touched, mapped = [], []

    def watched(call, place):
        def watching(*arguments, **options):
            touched.append(path := str(arguments[place]))
            if f" {path}\n" in Path("/proc/self/maps").read_text():
                mapped.append(path)
            return call(*arguments, **options)

        return watching

    monkeypatch.setattr(os, "replace", watched(os.replace, 1))
    monkeypatch.setattr(os, "unlink", watched(os.unlink, 0))
    averager = record(Clock(), tmp_path, 6, method=method)
    averager.finish()
    averager.load("adaptive")
    averager.finish()
    awa.delete_snapshots(averager.run_dir)
    assert sum("base-" in path for path in touched) > 1  # it was trimmed
    assert not mapped


@pytest.mark.filterwarnings("ignore:flock")
def test_without_flock_a_dead_machines_lock_is_named(tmp_path, monkeypatch):
    def no_flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_flock)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(socket, "gethostname", lambda: "another-machine")
        first = record(model := Clock(), tmp_path, 4)
        saved, lock = first.state_dict(), first.run_dir / "lock"
    if not lock.exists() or not lock.stat().st_size:
        pytest.skip("this filelock has no fallback")
    with pytest.raises(RuntimeError, match=f"delete {re.escape(str(lock))}"):
        awa.delete_snapshots(first.run_dir)
    with pytest.warns(awa.AwaWarning, match=f"new folder.*delete {re.escape(str(lock))}"):
        record(model, tmp_path, 0).load_state_dict(saved)
    lock.unlink()
    resumed = record(model, tmp_path, 0)
    resumed.load_state_dict(saved)
    assert resumed.run_dir == first.run_dir
