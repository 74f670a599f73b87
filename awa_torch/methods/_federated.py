"""Aggregate one round of federated learning by how the clients' models score on the server's data."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from awa_torch._checks import Numbers, as_floats, check_count, refuse_entries
from awa_torch._evaluation.data.loaders import Access, access_to
from awa_torch._model.mixing import average
from awa_torch._model.sandbox.defaults import (
    own_randomness,
)
from awa_torch._model.state import ModelState
from awa_torch._rules.strategies import shuffled
from awa_torch.losses import _LossFn
from awa_torch.methods import Method
from awa_torch.methods._members import Members, members_guarantee


class Aggregate(NamedTuple):
    state_dict: dict[str, Any]
    weights: Tensor
    guarantee: str


def _fedavg_weights(sample_counts: Numbers, clients: int) -> Tensor:
    counts = as_floats(sample_counts, "sample_counts").cpu().double()
    refuse_entries(
        counts, ~(counts.isfinite() & (counts >= 0)), "sample_counts", "counts must be at least 0."
    )
    if counts.shape != (clients,) or counts.sum() == 0:
        raise ValueError(
            f"sample_counts needs one count for each of the {clients} clients, not all of them 0."
        )
    return counts / counts.sum()


def aggregate_clients(
    state_dicts: Sequence[Mapping[str, Any]],
    sample_counts: Numbers,
    model: nn.Module,
    data: Iterable[Any],
    *,
    round_number: int,
    examples_per_round: int | None = None,
    loss_fn: _LossFn | None = None,
    method: str | Method = "peel",
    seed: int = 0,
) -> Aggregate:
    """Average the clients' state dicts, starting from FedAvg's weights and moving toward the better clients.

    Args:
        state_dicts: One from each client.
        sample_counts: How many examples each client trained on.
        model: A model to score them in. It is put back as it was.
        data: The server's labelled examples.
        round_number: How many earlier rounds drew on this `data`, with this `seed` and `examples_per_round`.
        examples_per_round: Each round takes this many that no earlier round took; None takes all. Once
            they run out, examples are reused and the result says that the guarantee no longer holds.
        loss_fn: As for the callback.
        method: "peel" starts from FedAvg. "race" returns one client or FedAvg's aggregate.
        seed: Fixes how the examples are split.
    """
    baseline = _fedavg_weights(sample_counts, len(state_dicts))
    check_count(round_number, "round_number", 0)
    if examples_per_round is not None:
        check_count(examples_per_round, "examples_per_round")
    before = average([model.state_dict()], [1.0])

    def load(weights: Tensor) -> None:
        model.load_state_dict(average(state_dicts, weights))

    members = Members(model, load, loss_fn)
    try:
        with own_randomness(seed, ModelState(model).device), members.examples(data) as examples:
            total = len(examples)
            taken = min(examples_per_round or total, total)
            places = (torch.arange(taken, device="cpu") + round_number * taken) % max(total, 1)
            numbers = shuffled(total, torch.Generator().manual_seed(seed))[places]
            choice = members.weigh(method, baseline, examples, numbers, seed + 1 + round_number)
    finally:
        model.load_state_dict(before)
    voided_by = None
    if (round_number + 1) * taken > total:
        voided_by = "this round reused examples from an earlier one, which the clients' models depend on"
    elif round_number > 0 and access_to(data) < Access.INDEX:
        voided_by = "a stream's examples cannot be told apart between rounds; pass a DataLoader of a map-style data set"
    guarantee = members_guarantee(choice, voided_by, "the model's weights").sentence
    return Aggregate(average(state_dicts, choice.weights), choice.weights, guarantee)
