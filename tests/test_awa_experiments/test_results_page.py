"""The page's arithmetic, on made-up results whose answers can be worked out by hand."""

from dataclasses import asdict
from pathlib import Path

import pytest

from awa_experiments.config import Config, Peers, Training
from awa_experiments.head_to_head.__main__ import main as write_page
from awa_experiments.summary import write_results


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def outcome(row, names=("search", "final iterate", "best checkpoint")):
    steps = ["early stopping", "stopping on the average", "the average matched early stopping"]
    table = dict(zip(names, row, strict=True))
    return {
        "by_loss": table,
        "losses": dict.fromkeys(table, 0.1),
        "steps": dict.fromkeys(steps, 1),
        "winner": "",
    }


def store(name, outcomes, model="mlp", rate=0.1):
    config = Config(name, training=Training(model, learning_rate=rate), peers=Peers(True))
    runs = [one | {"seed": seed} for seed, one in enumerate(outcomes)]
    Path(name).mkdir()
    write_results(Path(name, "results.json"), "comparison", {"config": asdict(config), "runs": runs})


def rows_that_start(*cells):
    """The other cells of each."""
    write_page(["--runs", ".", "--page", "page.md"])
    lines = [line[2:-2].split(" | ") for line in Path("page.md").read_text().splitlines() if line[:2] == "| "]
    rows = [tuple(cell.strip() for cell in line) for line in lines]
    return [row[len(cells) :] for row in rows if row[: len(cells)] == cells]


def test_regret_is_the_mean_over_tasks_with_the_worst_in_brackets():
    store("ahead", map(outcome, [(1.0, 2, 1.1), (1.0, 2, 1.2)]))
    store("behind", map(outcome, [(1.03, 2, 1.0), (1.05, 2, 1.0)]))
    assert rows_that_start("search")[0][0] == "2.00 ± 0.50 (4.00)"


def test_a_sweep_gives_a_row_for_each_rate_and_gaps_from_its_soup():
    def sweep(soups, slow, fast):
        trials = [outcome(slow) | {"rate": 0.001}, outcome(fast) | {"rate": 0.01}]
        names = "soup", "best trial", "best checkpoint of any trial", "uniform soup"
        return outcome(soups, names) | {"trials": trials}

    sweeps = [sweep((1, 1.1, 1.2, 2), (3, 3, 3), (2, 4, 2)), sweep((2, 2.3, 2.2, 1), (5, 5, 5), (2, 6, 3))]
    store("net", sweeps, "pretrained_resnet18")
    assert rows_that_start("net", "0.001")[0][:2] == ("4.0000 ± 1.0000", "+0.0000 ± 0.0000")
    assert rows_that_start("net", "0.01")[0][:3] == (
        "2.0000 ± 0.0000",
        "+3.0000 ± 1.0000",
        "+0.5000 ± 0.5000",
    )
    assert rows_that_start("net", "2", "loss") == [
        ("1.5000 ± 0.5000", "+0.2000 ± 0.1000", "+0.2000 ± 0.0000", "+0.0000 ± 1.0000")
    ]


def test_a_fine_tune_that_an_earlier_release_stored_is_shown_as_a_trial():
    store("low", map(outcome, [(1.5, 2.0, 2.0), (1.7, 2.0, 2.0)]), "pretrained_resnet18", 0.001)
    assert rows_that_start("low", "0.001")[0][:2] == ("1.6000 ± 0.1000", "+0.4000 ± 0.1000")
