import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import awa_torch as awa
from awa_experiments.benchmarks.__main__ import main as benchmark
from awa_experiments.paper.__main__ import main as reproduce
from awa_experiments.studies import alpha, curves, ensemble, federated
from awa_experiments.studies.common import run_study


def test_the_papers_claims_hold(tmp_path):
    assert reproduce(["--quick", "--output", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_the_reproduction_fails_for_a_wrong_strategy(tmp_path, monkeypatch):
    monkeypatch.setattr(awa, "bern", awa.pair)
    assert reproduce(["--quick", "--output", str(tmp_path)]) == 1
    assert "FAILS" in (tmp_path / "claims.md").read_text()


@pytest.mark.parametrize("study", [ensemble, federated])
def test_the_studies_run(tmp_path, monkeypatch, study):
    monkeypatch.setattr(ensemble, "_STEPS", 100)
    monkeypatch.setattr(federated, "_LOCAL_STEPS", 2)
    run_study("study", study.one_seed, ["--seeds", "0", "--data", "digits", "--output", str(tmp_path)])
    (errors,) = json.loads((tmp_path / "study.json").read_text())["runs"]
    assert all(min(setting.values()) < 0.6 for setting in errors.values())


def test_the_curves_are_drawn(tmp_path):
    curves.main(["--data", "digits", "--steps", "32", "--output", str(tmp_path / "curves.png")])
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_the_study_of_alpha_runs_on_rivals_that_are_as_good_as_the_incumbent(capsys):
    for name, draw in alpha.CASES.items():
        random = np.random.default_rng(0)
        losses = np.concatenate([draw(random) for _ in range(20)], axis=1)
        gaps = losses[:-1] - losses[-1]
        assert (np.abs(gaps.mean(1)) < 4 * gaps.std(1) / gaps.shape[1] ** 0.5).all(), name
    alpha.main(["--draws", "2"])
    assert capsys.readouterr().out.count("±") == 1 + len(alpha.CASES) * len(alpha.BATCHES)


@pytest.mark.skipif(sys.platform != "linux", reason="the memory benchmarks read /proc")
def test_the_benchmarks_run(tmp_path):
    benchmark(["--quick", "--output", str(tmp_path)])
    rows = json.loads((tmp_path / "results.json").read_text())["rows"]
    assert len(rows) == 30
    assert all(isinstance(row["ratio"], float) for row in rows)


@pytest.mark.filterwarnings("ignore:The result measures worse")
def test_the_lightning_cli_example(tmp_path, monkeypatch):
    config = Path(__file__).parents[2] / "configs" / "lightning_cli.yaml"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example", "fit", "--config", str(config), "--trainer.max_epochs=2"])
    runpy.run_module("awa_experiments.lightning_cli", run_name="__main__")
    result = awa.Result.read("lightning_logs/version_0")
    assert list(result.losses) == ["final", "uniform", "adaptive", "greedy_soup", "ema"]
