"""These files pin version 3 of the formats, and must never be regenerated.

They are of a clock that ran for 8 steps beside a frozen base, with a checkpoint at step 5.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

from toys import Clock, advance, record
from training import uniform

FIXTURE = Path(__file__).parent / "fixtures" / "version-3" / "frozen-base"


def clock_on_base():
    model = Clock()
    model.base = nn.Parameter(torch.arange(40_000.0), requires_grad=False)
    return model


def averager_of(model, folder):
    return record(model, folder, 0, method=uniform("means"), every_n_steps=2)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "copy")


def test_a_finished_run_loads_and_finishes_again_on_its_own_base_only(folder):
    assert {json.loads(path.read_text())["version"] for path in folder.rglob("*.json")} == {3}
    averager = averager_of(model := clock_on_base(), folder)
    for which, time in (("uniform", 4.5), ("adaptive", 4.5), ("final", 8)):
        averager.load(which, run_dir=folder)
        assert model.time.item() == pytest.approx(time)
    assert averager.finish(run_dir=folder).steps == [2, 4, 6, 7, 8]
    assert model.time.item() == pytest.approx(4.5)
    model.base.data[-1] += 1
    with pytest.raises(ValueError, match="'base' differs"):
        averager.load("final", run_dir=folder)


def test_a_checkpoint_from_the_middle_of_the_run_resumes(folder):
    averager = averager_of(model := clock_on_base(), folder)
    model.time.data.fill_(5)
    averager.load_state_dict(json.loads((folder / "state.json").read_text()))
    advance(averager, model, range(6, 11))
    averager.finish()
    assert model.time.item() == pytest.approx(5.5)
