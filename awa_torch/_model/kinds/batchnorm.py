"""Recompute normalisation statistics, which do not average the way weights do."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from awa_torch._model.kinds.declared import rule_of
from awa_torch._model.kinds.description import Norm, norm_layers
from awa_torch._model.kinds.kind import Kind, NoTrainingDataError, StateRules, Trained
from awa_torch._model.state import ModelState, staged


def _measure(
    norms: dict[Any, Norm], run_passes: Callable[[], None], ranks: int
) -> dict[str, tuple[Tensor, int]]:
    """This rank's statistics, each with its number of examples. Layers that are never reached are left out.

    Dropout stays off, as it will be at inference.
    """
    seen = dict.fromkeys(norms, 0)
    momenta = {layer: layer.momentum for layer in seen}

    def weigh_batch(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        inputs = next((value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)), None)
        rows = 1 if inputs is None else len(inputs)
        # A synchronised layer makes a collective in training mode, so no rank may opt out alone.
        layer.training = ranks > 1 or inputs is None or inputs.numel() > layer.running_mean.numel()
        seen[layer] += rows * layer.training
        layer.momentum = rows / max(seen[layer], 1)  # a running mean, weighted by batch size

    hooks = [layer.register_forward_pre_hook(weigh_batch, with_kwargs=True) for layer in seen]
    try:
        run_passes()
    finally:
        for hook in hooks:
            hook.remove()
        for layer, momentum in momenta.items():
            layer.momentum = momentum
    return {
        name: (staged(value), seen[layer])
        for layer, (mean, variance, _) in norms.items()
        for name, value in ((mean, layer.running_mean), (variance, layer.running_var))
        if seen[layer]
    }


def _pooled(parts: list[dict[str, tuple[Tensor, int]]]) -> dict[str, Tensor]:
    pooled = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        values, rows = zip(*(part[name] for part in parts if name in part), strict=True)
        total = sum(value.double() * count for value, count in zip(values, rows, strict=True))
        pooled[name] = torch.div(total, sum(rows)).to(values[0].dtype)
    return pooled


def _stopped_counters(trained: Trained, norms: list[Norm]) -> set[str]:
    """Those of the layers that training froze on its way."""
    counters = [norm.counter for norm in norms if norm.counter and norm.counter in trained.final]
    count = len(trained.progress)
    before = trained.read(count - 3, counters) if counters and count > 3 else {}
    return {name for name, value in before.items() if torch.equal(value, trained.final[name])}


class BatchNorm(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        self._passes, self._ranks, every = trained.passes, trained.ranks, trained.description.norms
        layers = norm_layers(state.model, state.variables()) if (state := trained.state) else ()
        norms = [
            n for n in every if not (rule_of(n.mean, trained.rules) or rule_of(n.variance, trained.rules))
        ]
        stopped = _stopped_counters(trained, norms)
        frozen = {name for norm in norms if norm.counter in stopped for name in (norm.mean, norm.variance)}
        moving, frozen = self._ranks.gather(({n.mean for n in norms if n.mean in names} - frozen, frozen))[0]
        self._norms = {layer: norm for layer, norm in layers if norm.mean in moving}
        self._problem: str | None = None
        counters = {norm.counter for norm in every if norm.counter and norm.counter in names}
        self.claimed = counters | {name for norm in norms for name in (norm.mean, norm.variance)}
        self.kept_in_means = counters | frozen
        self.refits = bool(self._norms and self._passes)

    @staticmethod
    def tracked(state: ModelState, rules: StateRules) -> Collection[str]:
        """Averaged statistics stand in where they cannot be recomputed."""
        return [
            name
            for _, norm in norm_layers(state.model, state.variables())
            for name in (norm.mean, norm.variance)
        ]

    def refit(self, rough: bool) -> dict[str, Tensor]:
        if not (self._norms and self._passes) or self._problem:
            return {}
        try:
            return _pooled(self._ranks.gather(_measure(self._norms, self._passes(rough), self._ranks.size)))
        except NoTrainingDataError as error:
            self._problem = str(error)
        except Exception as error:
            self._problem = f"measuring them on training data failed ({error})."
        return {}

    def warnings(self) -> list[str]:
        said = f"BatchNorm statistics were averaged rather than recomputed: {self._problem}"
        return [f"{said} batchnorm_examples=0 accepts that."] if self._problem else []
