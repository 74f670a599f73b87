"""Stable-Baselines3's agents, scored by their return. The settings are RL Baselines3 Zoo's for each game."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import DQN, SAC
from torch import nn

from awa_experiments.own_metric.contenders import VALIDATIONS, Contenders

_HELD_OUT, _TESTED = 20, 100  # episodes


def episode_seeds(seed: int, quick: bool) -> tuple[range, range]:
    """Those that choose and those that test. Training's own environment has `seed`, which is in neither."""
    first, (held_out, tested) = 1000 * (seed + 1), (2, 2) if quick else (_HELD_OUT, _TESTED)
    return range(first, first + held_out), range(first + held_out, first + held_out + tested)


def returns(agent: Any, game: str, seeds: Sequence[int]) -> np.ndarray[Any, Any]:
    """One episode for each seed, played side by side so that the network sees batches."""
    playing = {seed: gymnasium.make(game) for seed in seeds}
    seen = {seed: env.reset(seed=seed)[0] for seed, env in playing.items()}
    totals = dict.fromkeys(seeds, 0.0)
    while playing:
        actions, _ = agent.predict(np.stack([seen[seed] for seed in playing]), deterministic=True)
        for (seed, env), action in zip(list(playing.items()), actions, strict=True):
            seen[seed], reward, ended, cut_short, _ = env.step(action)
            totals[seed] += float(reward)
            if ended or cut_short:
                playing.pop(seed).close()
    return np.array(list(totals.values()))


def _compare(
    agent: Any, acting: nn.Module, optimizer: torch.optim.Optimizer, timesteps: int, folder: str, quick: bool
) -> dict[str, float]:
    """Only the `acting` network is averaged."""
    game, (held_out, tested) = agent.env.get_attr("spec")[0].id, episode_seeds(agent.seed, quick)
    contenders = Contenders(acting, lambda _: returns(agent, game, held_out), folder)
    optimizer.register_step_post_hook(lambda *_: contenders.step())

    def go_on(*_: Any) -> bool:
        if agent.num_timesteps % (timesteps // (2 if quick else VALIDATIONS)) == 0:
            contenders.validate()
        return True

    agent.learn(timesteps, go_on)
    return contenders.scores(lambda _: returns(agent, game, tested))


def dqn_on_cartpole(seed: int, folder: str, quick: bool) -> dict[str, float]:
    agent = DQN(
        "MlpPolicy",
        "CartPole-v1",
        learning_rate=2.3e-3,
        buffer_size=100_000,
        learning_starts=1000,
        batch_size=64,
        train_freq=256,
        gradient_steps=8 if quick else 128,
        target_update_interval=10,
        exploration_fraction=0.16,
        exploration_final_eps=0.04,
        policy_kwargs={"net_arch": [256, 256]},
        seed=seed,
    )
    return _compare(agent, agent.q_net, agent.policy.optimizer, 2000 if quick else 50_000, folder, quick)


def sac_on_pendulum(seed: int, folder: str, quick: bool) -> dict[str, float]:
    """For half of the Zoo's 20,000 timesteps, to save time."""
    agent = SAC("MlpPolicy", "Pendulum-v1", learning_rate=1e-3, seed=seed)
    return _compare(agent, agent.actor, agent.actor.optimizer, 120 if quick else 10_000, folder, quick)
