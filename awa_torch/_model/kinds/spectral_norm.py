"""The singular vectors of a spectral norm belong to one weight, so they are fitted to each mean."""

from collections.abc import Collection

import torch
from torch import Tensor

from awa_torch._model.derived import derive_again, spectral_norms
from awa_torch._model.encoding import is_dtensor
from awa_torch._model.kinds.description import singular_vectors
from awa_torch._model.kinds.kind import Kind, StateRules, Trained
from awa_torch._model.state import ModelState, staged
from awa_torch._patches import Patches

_POWER_ITERATIONS = 50


class SpectralNorms(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        self._state = trained.state
        self.claimed = self.kept_in_means = set(names).intersection(trained.description.singular_vectors)
        self.refits = bool(self.claimed)

    @staticmethod
    def tracked(state: ModelState, rules: StateRules) -> Collection[str]:
        return singular_vectors(state.model, state.variables())

    @torch.no_grad()
    def refit(self, rough: bool) -> dict[str, Tensor]:
        if not self.refits or self._state is None:
            return {}
        model, patches = self._state.model, Patches()
        with self._state.as_in_training():
            vectors = {name: v for name, v in self._state.variables().items() if name in self.claimed}
            stale = set(map(id, vectors.values()))
            for norm in spectral_norms(model):
                is_sharded = any(map(is_dtensor, norm.layer.parameters()))
                if not (is_sharded or stale.isdisjoint(map(id, norm.vectors))):
                    with patches.scope(), torch.autocast(norm.vectors[0].device.type, enabled=False):
                        patches.set(norm.settings, n_power_iterations=_POWER_ITERATIONS, training=True)
                        norm.iterate()
            derive_again(model)
            return {name: staged(entry) for name, entry in self._state.entries().items() if name in vectors}
