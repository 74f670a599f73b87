"""Recompute normalisation statistics, which do not average the way weights do."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from awa_torch._model.state import ModelState, staged
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.training_batches import TrainingBatches


class Norm(NamedTuple):
    """A layer with running statistics, and the names of its entries."""

    layer: Any
    mean: str
    variance: str
    counter: str | None


def norm_layers(state: ModelState) -> list[Norm]:
    names = {id(variable): name for name, variable in state.variables().items() if variable is not None}
    found = []
    for layer in state.model.modules():
        if getattr(layer, "track_running_stats", False) and hasattr(layer, "momentum"):
            keys = ("running_mean", "running_var", "num_batches_tracked")
            mean, variance, counter = (names.get(id(getattr(layer, key, None))) for key in keys)
            if mean and variance:
                found.append(Norm(layer, mean, variance, counter))
    return found


def refresh(
    norms: list[Norm], evaluator: Evaluator, batches: TrainingBatches, rough: bool = False
) -> dict[str, Tensor]:
    """The layers' statistics on `batches`, of which every rank has equally many. It leaves buffers changed.

    Dropout stays off, as it will be at inference. Layers that are never reached are left out.
    """
    ranks = evaluator.ranks
    batches.suit(evaluator)
    seen = {norm.layer: 0 for norm in norms}
    momenta = {layer: layer.momentum for layer in seen}

    def weigh_batch(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        inputs = next((value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)), None)
        rows = 1 if inputs is None else len(inputs)
        # A synchronised layer makes a collective in training mode, so no rank may opt out alone.
        layer.training = ranks.size > 1 or inputs is None or inputs.numel() > layer.running_mean.numel()
        seen[layer] += rows * layer.training
        layer.momentum = rows / max(seen[layer], 1)  # a running mean, weighted by batch size

    def measured() -> dict[str, tuple[Tensor, int]]:
        return {
            name: (staged(value), seen[layer])
            for layer, mean, variance, _ in norms
            for name, value in ((mean, layer.running_mean), (variance, layer.running_var))
            if seen[layer]
        }

    hooks = [layer.register_forward_pre_hook(weigh_batch, with_kwargs=True) for layer in seen]
    try:
        with evaluator.eval_mode(evaluator.model):
            for batch in batches.some() if rough else batches:
                ranks.together(partial(evaluator.call, batch))
            own = measured()
    finally:
        for hook in hooks:
            hook.remove()
        for layer, momentum in momenta.items():
            layer.momentum = momentum
    return _pooled(ranks.gather(own))


def _pooled(parts: list[dict[str, tuple[Tensor, int]]]) -> dict[str, Tensor]:
    pooled = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        values, rows = zip(*(part[name] for part in parts if name in part), strict=True)
        total = sum(value.double() * count for value, count in zip(values, rows, strict=True))
        pooled[name] = torch.div(total, sum(rows)).to(values[0].dtype)
    return pooled
