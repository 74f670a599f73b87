"""The singular vectors of a spectral norm belong to one weight, so they are fitted to each mean."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.spectral_norm import SpectralNorm

from awa_torch._model.derived import derive_again, weight_hooks
from awa_torch._model.encoding import is_dtensor
from awa_torch._model.kinds.kind import Kind, StateRules, Trained
from awa_torch._model.state import ModelState, staged
from awa_torch._patches import Patches

_POWER_ITERATIONS = 50


class _Norm(NamedTuple):
    settings: Any  # what holds the number of iterations
    layer: nn.Module
    vectors: list[Tensor]
    iterate: Callable[[], Any]


def _norms(model: nn.Module) -> Iterator[_Norm]:
    for module, hook in weight_hooks(model):
        if isinstance(hook, SpectralNorm):
            vectors = [getattr(module, f"{hook.name}_{side}") for side in "uv"]
            yield _Norm(hook, module, vectors, partial(hook.compute_weight, module, do_power_iteration=True))
    for chain in model.modules():
        if isinstance(chain, parametrize.ParametrizationList):
            for link in chain:
                if "n_power_iterations" in vars(link):
                    yield _Norm(link, chain, list(link.buffers()), chain)


class SpectralNorms(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        self._state = trained.state
        self.claimed = self.kept_in_means = set(names).intersection(self.tracked(trained.state, {}))
        self.refits = bool(self.claimed)

    @staticmethod
    def tracked(state: ModelState, rules: StateRules) -> Collection[str]:
        vectors = {id(vector) for norm in _norms(state.model) for vector in norm.vectors}
        return [name for name, variable in state.variables().items() if id(variable) in vectors]

    @torch.no_grad()
    def refit(self, rough: bool) -> dict[str, Tensor]:
        if not self.refits:
            return {}
        model, patches = self._state.model, Patches()
        with self._state.as_in_training():
            vectors = {name: v for name, v in self._state.variables().items() if name in self.claimed}
            stale = set(map(id, vectors.values()))
            for norm in _norms(model):
                is_sharded = any(map(is_dtensor, norm.layer.parameters()))
                if not (is_sharded or stale.isdisjoint(map(id, norm.vectors))):
                    with patches.scope(), torch.autocast(norm.vectors[0].device.type, enabled=False):
                        patches.set(norm.settings, n_power_iterations=_POWER_ITERATIONS, training=True)
                        norm.iterate()
            derive_again(model)
            return {name: staged(entry) for name, entry in self._state.entries().items() if name in vectors}
