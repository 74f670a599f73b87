"""These files pin version 2 of the formats, and must never be regenerated."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import awa_torch as awa
from rigs import Classifier, callback, fit
from toys import batches

pytestmark = [
    pytest.mark.parametrize(
        ("kind", "method", "limit", "epochs"),
        [("iterates", "online_to_batch", 5, 3), ("means", "race", 16, 6)],
    ),
]
FIXTURES = Path(__file__).parent / "fixtures" / "version-2"


def assert_holds(ours, run_dir, kind, models):
    expected = torch.load(FIXTURES / "mid-run" / kind / "uninterrupted.pt", weights_only=True)
    assert awa.Result.read(run_dir).steps == expected["steps"]
    for which in models:
        ours.load(model := Classifier(batchnorm=True), which, run_dir=run_dir)
        torch.testing.assert_close(dict(model.named_parameters()), expected[which])


def test_a_checkpoint_from_the_middle_of_a_run_resumes(tmp_path, kind, method, limit, epochs):
    folder = shutil.copytree(FIXTURES / "mid-run" / kind, tmp_path / kind)
    ours, model = callback(method=method, max_snapshots=limit), Classifier(batchnorm=True)
    fit(folder, ours, model=model, max_epochs=epochs, ckpt_path=folder / "step=24.ckpt")
    assert_holds(ours, ours.run_dir, kind, ["final", "uniform"])


def test_a_finished_run_loads_and_finishes_again(tmp_path, kind, method, limit, epochs):
    folder = shutil.copytree(FIXTURES / "finished" / kind, tmp_path / kind)
    assert {json.loads(path.read_text())["version"] for path in folder.rglob("*.json")} == {2}
    ours = callback(method=method)
    assert_holds(ours, folder, kind, ["final", "uniform", "adaptive"])
    stored = awa.Result.read(folder)
    again = ours.finish(
        Classifier(batchnorm=True), run_dir=folder, holdout=batches(160, 1), train_data=batches()
    )
    assert (again.method, again.measure, again.guarantee_kind) == (
        method,
        stored.measure,
        stored.guarantee_kind,
    )
    assert_holds(ours, folder, kind, ["final", "uniform"])
