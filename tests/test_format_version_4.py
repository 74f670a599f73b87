"""These files pin version 4 of the formats, and must never be regenerated.

They are of a clock that ran for 32 steps and was summed at every fourth, with a checkpoint at step 26.
"""

import json
import shutil
from pathlib import Path

import pytest

from recordings import flip_a_bit
from toys import Clock, advance, record
from training import uniform


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).parent / "fixtures" / "version-4" / "sparse-sum", tmp_path / "copy")


def averager_of(model, folder):
    return record(model, folder, 0, method=uniform("means"), every_n_steps=16)


def test_a_finished_run_loads_and_its_checksums_hold(folder):
    assert {json.loads(path.read_text())["version"] for path in folder.rglob("*.json")} == {4}
    averager = averager_of(model := Clock(), folder)
    averager.load("adaptive", run_dir=folder)
    assert model.time.item() == pytest.approx(18)
    flip_a_bit(next(folder.rglob("adaptive.safetensors")))
    with pytest.raises(OSError, match="checksum"):
        averager.load("adaptive", run_dir=folder)


def test_a_checkpoint_between_two_summed_steps_resumes(folder):
    averager = averager_of(model := Clock(), folder)
    model.time.data.fill_(26)
    averager.load_state_dict(json.loads((folder / "state.json").read_text()))
    advance(averager, model, range(27, 49))
    averager.finish()
    assert model.time.item() == pytest.approx(26)  # the mean of 4, 8, ... 48
