"""The race on real runs: in the callback, in a plain loop, in `compare` and on stored runs."""

import shutil
from collections import Counter
from pathlib import Path

import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import awa_torch as awa
from rigs import Classifier, callback, fit
from toys import Clock, record


def distance_from(target):
    return lambda module, batch: (module.time - target).abs() * (1 + batch % 3)


def cross_entropy(module, batch):
    return torch.nn.functional.cross_entropy(module(batch[0]), batch[1], reduction="none")


def test_the_callback_returns_the_model_that_it_scored_and_draws_the_race(tmp_path):
    examples_by_state = Counter()

    def state(module):
        return tuple(torch.cat([value.flatten().float() for value in module.state_dict().values()]).tolist())

    def loss(module, batch):
        examples_by_state[state(module)] += len(batch[0])
        return cross_entropy(module, batch)

    ours, logger = callback(method="race", loss_fn=loss), TensorBoardLogger(tmp_path)
    model, _ = fit(tmp_path, ours, model=Classifier(batchnorm=True), logger=logger)
    assert examples_by_state[state(model)] >= 160  # those of the race, and those of the report
    details = ours.result.details
    assert ours.result.summary == details["candidates"][details["champion"]]["label"]
    assert ours.result.guarantee_kind == "asymptotic"
    assert {"awa/windows", "awa/race"} <= set(EventAccumulator(logger.log_dir).Reload().Tags()["images"])


def test_a_plain_loop_finds_the_best_window_also_when_the_race_is_only_compared(tmp_path):
    model, options = Clock(), {"loss_fn": distance_from(8.5), "max_snapshots": 32}
    result = record(model, tmp_path, 32, method="race", **options).finish()
    assert model.time.item() == pytest.approx(8.5)
    assert "no worse than a blind pick among" in result.guarantee
    compared = record(Clock(), tmp_path, 32, method="uniform", compare=["race"], **options).finish()
    assert compared.losses["race"] == pytest.approx(0)


@pytest.mark.parametrize("kind", ["iterates", "means"])
def test_the_race_finishes_a_run_that_the_first_release_stored(tmp_path, kind):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "version-1" / kind, tmp_path / kind)
    model = Clock()
    result = record(model, tmp_path, 0).finish(run_dir=folder, method="race", loss_fn=distance_from(0))
    assert model.time.item() == pytest.approx(4 if kind == "iterates" else 1.5)
    assert awa.Result.read(folder).details == result.details


@pytest.mark.parametrize(
    "loss_fn", [awa.losses.zero_one, awa.losses.brier, awa.losses.capped(cross_entropy, 3)]
)
def test_a_loss_known_to_be_bounded_gets_the_exact_promise_and_the_report_says_what_won(tmp_path, loss_fn):
    ours = callback(method="race", loss_fn=loss_fn)
    fit(tmp_path, ours)
    assert ours.result.guarantee_kind == "exact"
    assert "won a race of" in str(ours.result)


def test_the_report_says_when_all_candidates_tie(tmp_path):
    assert "tied on every example" in str(record(Clock(), tmp_path, 8, method="race").finish())
