"""Federated aggregation against FedAvg: python -m awa_experiments.studies.federated

Ten clients hold class mixtures drawn from a Dirichlet(0.5) distribution. In each of 20 rounds every client
takes 30 steps, and the server scores on examples that no earlier round used.
"""

import copy

import numpy as np
import torch
from torch import nn

import awa_torch as awa
from awa_experiments import models
from awa_experiments.datasets import Table
from awa_experiments.splits import loader
from awa_experiments.studies.common import Errors, run_study, train

_CLIENTS, _CORRUPT, _ROUNDS, _LOCAL_STEPS = 10, 3, 20, 30
_METHODS = {"FedAvg": None, "S_peel from FedAvg's weights": "peel", "race": "race"}


def _non_iid_clients(pool: Table, seed: int) -> list[Table]:
    random = np.random.default_rng(seed)
    shares = random.dirichlet([0.5] * _CLIENTS, size=10)
    owners = torch.tensor([random.choice(_CLIENTS, p=shares[label]) for label in pool.targets.tolist()])
    return [pool.take(owners == client) for client in range(_CLIENTS)]


def _federate(
    model: nn.Module, clients: list[Table], server: Table, method: str | None, seed: int
) -> nn.Module:
    generator = torch.Generator().manual_seed(seed)
    counts = torch.tensor([client.size for client in clients], dtype=torch.float64)
    for number in range(_ROUNDS):
        states = [
            train(copy.deepcopy(model), client, _LOCAL_STEPS, generator).state_dict() for client in clients
        ]
        if method is None:
            model.load_state_dict(awa.average(states, counts / counts.sum()))
            continue
        aggregate = awa.aggregate_clients(
            states, counts, model, loader(server),
            round_number=number, examples_per_round=server.size // _ROUNDS, method=method, seed=seed,
        )  # fmt: skip
        model.load_state_dict(aggregate.state_dict)
    return model


def one_seed(pool: Table, test: Table, seed: int) -> Errors:
    pool = pool.take(torch.randperm(pool.size))
    kept = max(pool.size // 15, _ROUNDS * _CLIENTS)
    server, honest = pool.take(slice(kept)), _non_iid_clients(pool.take(slice(kept, None)), seed)
    corrupt = [Table(client.inputs, (client.targets + 1) % 10) for client in honest[:_CORRUPT]]
    settings = {"all honest": honest, f"{_CORRUPT} with every label wrong": corrupt + honest[_CORRUPT:]}
    start = models.build("mlp", pool)
    return {
        setting: {
            label: models.measure(_federate(copy.deepcopy(start), clients, server, method, seed), test)
            for label, method in _METHODS.items()
        }
        for setting, clients in settings.items()
    }


if __name__ == "__main__":
    run_study("federated", one_seed, None)
