"""The page's arithmetic, on made-up results whose answers can be worked out by hand."""

from dataclasses import asdict
from pathlib import Path

import pytest

from awa_experiments.config import Config, Peers, Training
from awa_experiments.head_to_head.__main__ import main as write_page
from awa_experiments.own_metric.results import write_task
from awa_experiments.summary import write_results


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def store(name, losses, model="mlp", rate=0.1):
    """`losses` has those of the search, the final iterate and the best checkpoint, for each seed."""
    config = Config(name, training=Training(model, learning_rate=rate), peers=Peers(True))
    steps = dict.fromkeys(
        ["early stopping", "stopping on the average", "the average matched early stopping"], 1
    )
    tables = [dict(zip(["search", "final iterate", "best checkpoint"], row, strict=True)) for row in losses]
    runs = [
        {"seed": seed, "by_loss": table, "losses": dict.fromkeys(table, 0.1), "steps": steps, "winner": ""}
        for seed, table in enumerate(tables)
    ]
    Path(name).mkdir()
    write_results(Path(name, "results.json"), "comparison", {"config": asdict(config), "runs": runs})


def page():
    """The other cells of the first row that starts with each text."""
    write_page(["--runs", ".", "--page", "page.md"])
    lines = [line[2:-2].split(" | ") for line in Path("page.md").read_text().splitlines() if line[:2] == "| "]
    return {first.strip(): [cell.strip() for cell in rest] for first, *rest in reversed(lines)}


def outcomes(rows):
    starts = ("Mean [regret]", "Worst regret", "Behind the best")
    return [cells[0] for start in starts for goal, cells in rows.items() if goal.startswith(start)]


def test_a_missed_goal_is_called_missed_and_names_its_task():
    store("ahead", [(1.0, 2, 1.1), (1.0, 2, 1.2)])
    store("behind", [(1.03, 2, 1.0), (1.05, 2, 1.0)])
    write_task(Path(), "dqn", [{"scores": {"search": s, "best checkpoint": 500}} for s in (400, 420)])
    rows = page()
    assert rows["search"][0] == "2.00 ± 0.50 (4.00)"
    assert outcomes(rows) == ["**missed**", "**missed**: behind", "**missed**: behind, by loss; dqn"]


def test_a_gap_within_its_standard_error_meets_the_goal():
    store("level", [(1.012, 2, 1.0), (0.992, 2, 1.0)])
    write_task(Path(), "dqn", [{"scores": {"search": s, "best checkpoint": 300}} for s in (400, 420)])
    assert outcomes(page()) == ["met"] * 3


def test_a_gap_in_one_seed_alone_is_not_over_its_standard_error():
    for number in range(1, 9):
        store(f"task {number}", [(1.0, 2, 1.0), (1.0, 2, 1.0), (1 + number / 997, 2, 1.0)])
    assert outcomes(page())[-1] == "met"


def test_a_wrong_rate_is_held_against_the_middle_one():
    store("low", [(1.5, 2.0, 2.0), (1.7, 2.0, 2.0)], "pretrained_resnet18", 0.001)
    store("tuned", [(1.0, 1.0, 1.0), (1.0, 1.0, 1.0)], "pretrained_resnet18", 0.01)
    store("high", [(1.2, 1.2, 1.2), (0.9, 0.9, 0.9)], "pretrained_resnet18", 0.1)
    rows = page()
    assert rows["low"][1:6] == ["1.6000 ± 0.1000", *["+0.4000 ± 0.1000"] * 2, "-0.6000 ± 0.1000", "40 ± 10"]
    assert rows["tuned"][4:6] == ["", ""]
    assert rows["high"][4:] == ["-0.0500 ± 0.1500", ""]  # and no column of hints, as there are none
