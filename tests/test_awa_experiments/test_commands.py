"""The commands behind the manual's figures, at small sizes: what they print and write must be right."""

import json
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.image import imread

import awa_torch as awa
from awa_experiments import datasets
from awa_experiments.benchmarks.__main__ import main as benchmark
from awa_experiments.lightning_cli import Digits
from awa_experiments.paper.__main__ import main as reproduce
from awa_experiments.studies import alpha, curves


def table_in(text):
    """The other cells of each row of a Markdown table, by its first."""
    lines = [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| ")]
    return {first.strip(): [cell.strip() for cell in rest] for first, *rest in lines[1:]}


def is_drawn_on(path):
    pixels = imread(path)[..., :3]
    return (pixels.max(-1) - pixels.min(-1) > 0.2).mean() > 0.001  # axes and text have no colour


def test_the_papers_claims_hold(tmp_path, capsys):
    assert reproduce(["--quick", "--output", str(tmp_path)]) == 0
    claims, printed = table_in((tmp_path / "claims.md").read_text()), capsys.readouterr().out
    assert table_in(printed) == claims
    assert {cells[-1] for cells in claims.values()} == {"holds"}
    assert f"{len(claims)} of {len(claims)} hold" in printed
    assert [is_drawn_on(path) for path in tmp_path.glob("*.png")] == [True] * 4


def test_the_reproduction_fails_for_a_wrong_strategy(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(awa, "bern", awa.pair)
    assert reproduce(["--quick", "--output", str(tmp_path)]) == 1
    verdicts = [cells[-1] for cells in table_in((tmp_path / "claims.md").read_text()).values()]
    assert set(verdicts) == {"holds", "FAILS"}
    assert f"{verdicts.count('holds')} of {len(verdicts)} hold" in capsys.readouterr().out


def test_the_curves_show_the_raw_weights_and_their_average(tmp_path, monkeypatch):
    figures, save = [], Figure.savefig

    def remember(figure, *arguments, **options):
        figures.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", remember)
    curves.main(["--data", "digits", "--steps", "32", "--output", str(tmp_path / "curves.png")])
    assert is_drawn_on(tmp_path / "curves.png")
    lines = {line.get_label(): line.get_xydata() for line in figures[-1].axes[0].lines}
    (steps, raw), (also_steps, average) = lines["val_loss"].T, lines["awa/val_loss"].T
    assert list(steps) == list(also_steps) == list(range(1, 33))
    assert average[0] == pytest.approx(raw[0])  # the average of one iterate
    assert raw[-1] < average[-1] < raw[0]  # it lags while the loss falls


def test_the_study_of_alpha_runs_on_rivals_that_are_as_good_as_the_incumbent(capsys):
    for name, draw in alpha.CASES.items():
        random = np.random.default_rng(0)
        losses = np.concatenate([draw(random) for _ in range(20)], axis=1)
        gaps = losses[:-1] - losses[-1]
        assert (np.abs(gaps.mean(1)) < 4 * gaps.std(1) / gaps.shape[1] ** 0.5).all(), name
    alpha.main(["--draws", "2"])
    table = table_in(capsys.readouterr().out)
    assert list(table) == list(alpha.CASES)
    percents = np.array([[float(cell.split(" ± ")[0]) for cell in row] for row in table.values()])
    assert percents.shape[1] == len(alpha.BATCHES)
    random, generator = np.random.default_rng(0), torch.Generator().manual_seed(0)
    draws = [list(alpha.CASES.values())[-1](random) for _ in range(2)]
    chances = [[alpha.replaced(losses, count, generator) for count in alpha.BATCHES] for losses in draws]
    assert percents[-1] == pytest.approx(100 * np.mean(chances, 0), abs=0.051)


@pytest.mark.parametrize(("gap", "chance"), [(-1, 1), (1, 0)])
def test_the_study_of_alpha_counts_a_replacement_only_when_the_rival_wins(gap, chance):
    losses = np.random.default_rng(0).standard_normal((2, alpha.EXAMPLES)) + np.array([[gap], [0]])
    assert alpha.replaced(losses, 80, torch.Generator().manual_seed(0)) == pytest.approx(chance, abs=0.01)


@pytest.mark.skipif(sys.platform != "linux", reason="the memory benchmarks read /proc")
def test_the_benchmarks_report_what_they_measured(tmp_path, capsys):
    benchmark(["--quick", "--output", str(tmp_path)])
    rows = {row["what"]: row for row in json.loads((tmp_path / "results.json").read_text())["rows"]}
    printed, timed = table_in(capsys.readouterr().out), 0
    assert len(rows) == 22
    assert list(printed) == list(rows)
    for what, row in rows.items():
        measured, ratio, verdict = printed[what]
        assert (measured, float(ratio)) == (row["measured"], pytest.approx(row["ratio"], abs=0.0051))
        if row["target"] is not None:
            met = row["ratio"] <= row["target"]
            assert verdict.endswith(f"{row['target']:g}: {'met' if met else 'MISSED'}")
        if times := re.fullmatch(r"(\S+) (m?s) against (\S+) (m?s)", measured):
            ours, reference = (float(times[i]) / (1000 if times[i + 1] == "ms" else 1) for i in (1, 3))
            assert row["ratio"] == pytest.approx(ours / reference, rel=0.011), what
            timed += 1
    assert timed == 8

    # Unlike time and memory, what is written does not depend on the machine.
    peak, written = (row["ratio"] for what, row in rows.items() if re.match("Copies (on disk|written)", what))
    assert 3 <= peak <= 20
    assert peak <= written <= 64
    assert [path.name for path in tmp_path.iterdir()] == ["results.json"]


def test_the_lightning_cli_example(tmp_path, monkeypatch):
    config = Path(__file__).parents[2] / "configs" / "lightning_cli.yaml"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example", "fit", "--config", str(config), "--trainer.max_epochs=2"])
    monkeypatch.delitem(sys.modules, "awa_experiments.lightning_cli")
    runpy.run_module("awa_experiments.lightning_cli", run_name="__main__")
    result = awa.Result.read("lightning_logs/version_0")
    assert list(result.losses) == ["final", "uniform", "adaptive", "greedy_soup", "ema"]
    model, held_out = Digits.load_from_checkpoint(result.checkpoint_path), datasets.load("digits")[1]
    assert (result.method, result.steps[-1]) == ("race", 2 * len(model.train_dataloader()))
    error = (model(held_out.inputs).argmax(1) != held_out.targets).float().mean().item()
    assert error < 0.15
    assert result.losses["adaptive"] == pytest.approx(error, abs=0.05)  # it reports on a share of these
