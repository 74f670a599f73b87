"""The kinds of state that a plain mean would get wrong, one in each file. See docs/model-state.md.

This is the only place that guesses what a user's tensors are for. The rest of the core sees a `Treatment`.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn

from awa_torch._model.kinds.adalora import PrunedRanks
from awa_torch._model.kinds.batchnorm import BatchNorm
from awa_torch._model.kinds.buffers import Buffers
from awa_torch._model.kinds.caches import Caches
from awa_torch._model.kinds.constraints import Constraints
from awa_torch._model.kinds.declared import Declared
from awa_torch._model.kinds.description import Description
from awa_torch._model.kinds.kind import Kind, StateRules, Trained
from awa_torch._model.kinds.masks import Masks
from awa_torch._model.kinds.merging import MergingAdapters
from awa_torch._model.kinds.pruning import PrunedZeros
from awa_torch._model.kinds.quantised import QuantisedLayers
from awa_torch._model.kinds.spectral_norm import SpectralNorms
from awa_torch._model.state import ModelState

# In the order in which they claim entries and are applied. After Buffers only weights are left.
KINDS: list[type[Kind]] = [
    Declared,
    Masks,
    SpectralNorms,
    BatchNorm,
    Buffers,
    PrunedZeros,
    PrunedRanks,
    Constraints,
    MergingAdapters,
    QuantisedLayers,
    Caches,
]


def tracked(state: ModelState, rules: StateRules) -> set[str]:
    return {name for kind in KINDS for name in kind.tracked(state, rules)}


def looked_at(
    description: Description, rules: StateRules, entries: Iterable[tuple[str, Tensor]]
) -> Iterator[tuple[str, Tensor]]:
    """Those of the final iterate's that a `Treatment` needs. Each is brought to the CPU, one at a time."""
    for name, entry in entries:
        local = entry.cpu()
        if any(kind.looks_at(description, rules, name, local) for kind in KINDS):
            yield name, entry


@contextmanager
def protected(model: nn.Module) -> Iterator[None]:
    with ExitStack() as stack:
        for kind in KINDS:
            stack.enter_context(kind.protected(model))
        yield


class Treatment:
    """All the kinds as one. Each member is as in `Kind`."""

    def __init__(self, trained: Trained) -> None:
        self._kinds: list[Kind] = []
        names = set(trained.final)
        for kind in KINDS:
            self._kinds.append(kind(trained, names))
            names = names.difference(self._kinds[-1].claimed)
        self.kept_always = {name for kind in self._kinds for name in kind.kept_always}
        self.adjusted = {name for kind in self._kinds for name in kind.adjusted}
        self.undecided = {name for kind in self._kinds for name in kind.undecided}
        self.looks_ahead = bool(self.kept_always) or any(kind.looks_ahead for kind in self._kinds)
        self.refits = any(kind.refits for kind in self._kinds)
        self.kept_in_means = self.kept_always.union(*(kind.kept_in_means for kind in self._kinds))

    def average_undecided(self) -> None:
        for kind in self._kinds:
            kind.kept_in_means = set(kind.kept_in_means) - self.undecided
        self.kept_in_means, self.undecided = self.kept_in_means - self.undecided, set()

    def probe(self, forward: Callable[[], Any]) -> None:
        for kind in self._kinds:
            kind.probe(forward)

    def adjust(self, entries: dict[str, Tensor], is_mean: bool) -> None:
        for kind in self._kinds:
            kind.adjust(entries, is_mean)

    def refit(self, rough: bool = False) -> dict[str, Tensor]:
        return {name: entry for kind in self._kinds for name, entry in kind.refit(rough).items()}

    def notes(self) -> list[str]:
        return [note for kind in self._kinds for note in kind.notes()]

    def warnings(self) -> list[str]:
        return [warning for kind in self._kinds for warning in kind.warnings()]
