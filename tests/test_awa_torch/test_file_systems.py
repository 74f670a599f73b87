"""Mounts with no mmap or no flock, and Windows' rule that a mapped file cannot be deleted or replaced."""

import os
import sys
from pathlib import Path

import pytest

import awa_torch as awa
from awa_torch._store.format import tensors
from awa_torch._store.reading import timeline
from toys import Clock, record

METHODS = pytest.mark.parametrize("method", ["bern", "tournament"])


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
