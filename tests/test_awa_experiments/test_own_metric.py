import json

import gymnasium
import pytest
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv
from torch import nn

from awa_experiments.datasets import Table
from awa_experiments.own_metric import agents
from awa_experiments.own_metric.__main__ import main
from awa_experiments.own_metric.contenders import Contenders
from awa_experiments.own_metric.rare_classes import long_tailed


def test_each_contender_is_chosen_by_validation_and_scored_by_the_test(tmp_path):
    model = nn.Linear(1, 1, bias=False)

    def is_seven(module):
        return [float(module.weight.item() == 7) + module.weight.item() / 1e6]

    contenders = Contenders(model, is_seven, str(tmp_path))
    for step in range(1, 101):
        nn.init.constant_(model.weight, step)
        contenders.step()
        contenders.validate()
    scores = contenders.scores(lambda module: [module.weight.item()])

    assert (scores["final iterate"], scores["best checkpoint"], scores["search"]) == (100, 7, 7)
    assert scores["search without rivals"] >= 100
    for decay in (0.99, 0.999):
        lag = decay * (1 - decay**99) / (1 - decay)
        assert scores[f"EMA {decay}"] == pytest.approx(100 - lag, rel=1e-4)


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
def test_returns_are_those_that_the_library_measures():
    agent, expected = DQN("MlpPolicy", "CartPole-v1", buffer_size=1, seed=0), []
    for seed in range(6):
        env = DummyVecEnv([lambda: gymnasium.make("CartPole-v1")])
        env.seed(seed)
        expected += evaluate_policy(agent, env, 1, return_episode_rewards=True)[0]
    assert len(set(expected)) > 1
    assert agents.returns(agent, "CartPole-v1", range(6)).tolist() == expected


@pytest.mark.parametrize("seed", [0, 4000])
def test_no_episode_both_chooses_and_tests(seed):
    held_out, tested = agents.episode_seeds(seed, quick=False)
    assert len({seed, *held_out, *tested}) == 1 + 20 + 100


def test_the_rarest_class_is_a_fiftieth_of_the_commonest():
    labels = torch.arange(10).repeat(1000)
    counts = long_tailed(Table(labels, labels)).targets.bincount().tolist()
    assert (counts[0], counts[-1]) == (1000, 20)
    assert counts == sorted(set(counts), reverse=True)


def test_the_command_prints_what_it_stores(tmp_path, capsys):
    main(["--quick", "--seeds", "0", "--output", str(tmp_path)])
    rows = capsys.readouterr().out.splitlines()[-3:]
    for row, (task, low, high) in zip(
        rows, [("rare-classes", 50, 100), ("dqn", 8, 500), ("sac", -2000, 0)], strict=True
    ):
        (run,) = json.loads((tmp_path / f"{task}.json").read_text())["runs"]
        search, final = run["scores"]["search"], run["scores"]["final iterate"]
        assert low <= search <= high
        assert [float(cell) for cell in row.split("|")[3:5]] == pytest.approx(
            [search, final - search], abs=0.51
        )
