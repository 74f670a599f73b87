"""Scorers over a table of losses, for testing methods without a model."""

from dataclasses import replace

import torch

from awa_torch.methods import Scorer


def table_scorer(losses, seed=0, **more):
    """Snapshot i has the losses in row i, and a mixture has their mean."""
    table = torch.as_tensor(losses, dtype=torch.float64, device="cpu")

    def mixed(weights, examples):
        used = weights > 0
        return weights[used] @ table[used][:, examples]

    n, generator = len(table), torch.Generator().manual_seed(seed)
    return Scorer(range(1, n + 1), [1] * n, table.shape[1], mixed, generator, **{"bounded": True} | more)


def watched(scorer, calls):
    def losses(weights, examples):
        calls.append((tuple(weights.tolist()), examples))
        return scorer.losses(weights, examples)

    return replace(scorer, losses=losses)
