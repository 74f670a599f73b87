"""Recompute normalisation statistics, which do not average the way weights do."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch._model.state import canonical
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.examples import Examples, Piece
from awa_torch._scoring.isolation import evaluating

Statistics = dict[str, tuple[Tensor, Tensor]]


def tracking_layers(model: nn.Module, varying: Collection[str]) -> dict[str, Any]:
    """Layers whose running statistics moved in training. Frozen ones keep theirs."""
    layers = {
        canonical(f"{name}.running_mean" if name else "running_mean"): module
        for name, module in model.named_modules()
        if getattr(module, "track_running_stats", False) and hasattr(module, "momentum")
    }
    return {name: layer for name, layer in layers.items() if name in varying}


def set_statistics(layers: dict[str, Any], statistics: Statistics) -> None:
    for name, (mean, variance) in statistics.items():
        layers[name].running_mean.copy_(mean)
        layers[name].running_var.copy_(variance)


def refresh(layers: dict[str, Any], evaluator: Evaluator, examples: Examples) -> Statistics:
    """Measure the layers' statistics on `examples`. Dropout stays off, as it will be at inference."""
    seen = dict.fromkeys(layers.values(), 0)
    saved = [(layer, layer.momentum, layer.num_batches_tracked.clone()) for layer in layers.values()]

    def weigh_batch(layer: Any, inputs: tuple[Tensor, ...]) -> None:
        # A running mean weighted by batch size; layers that are never reached keep their averaged values.
        rows = len(inputs[0]) if inputs else 1
        layer.training = not inputs or inputs[0].numel() > inputs[0].shape[1]
        seen[layer] += rows * layer.training
        layer.momentum = rows / max(seen[layer], 1)

    def run(piece: Piece) -> None:
        evaluator.call(piece.batch)

    hooks = [layer.register_forward_pre_hook(weigh_batch) for layer in layers.values()]
    try:
        # Compiled code would be rebuilt for every value of the momentum.
        with evaluating(evaluator.model), torch.compiler.set_stance("force_eager"):
            evaluator.visit(examples, torch.arange(len(examples)), run, lockstep=True)
    finally:
        for hook in hooks:
            hook.remove()
        for layer, momentum, batches in saved:
            layer.momentum = momentum
            layer.num_batches_tracked.copy_(batches)

    own = {name: torch.stack([layer.running_mean, layer.running_var]).cpu() for name, layer in layers.items()}
    found = evaluator.ranks.gather(own)
    pooled = {name: torch.stack([part[name] for part in found]).double().mean(0) for name in layers}
    return {name: (both[0], both[1]) for name, both in pooled.items()}
