"""Weights that were pruned for good. Earlier iterates are denser, and so would their mean be."""

from collections.abc import Collection

from torch import Tensor

from awa_torch._model.encoding import is_table
from awa_torch._model.kinds.description import Description, Facts
from awa_torch._model.kinds.kind import Kind, StateRules, Trained, note_on_kept

_LEAST_PRUNED_SHARE = 0.05


def pruned_zeros(weight: Tensor, facts: Facts) -> Tensor | None:
    if not is_table(weight) or facts.is_complex:
        return None
    share = 1 - int(weight.count_nonzero()) / weight.numel()
    return weight == 0 if _LEAST_PRUNED_SHARE <= share < 1 else None


class PrunedZeros(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        found = {name: pruned_zeros(trained.final[name], trained.description[name]) for name in names}
        self._zeros = {name: zeros for name, zeros in found.items() if zeros is not None}
        self.adjusted = self._zeros.keys()
        self.looks_ahead = bool(self._zeros)

    @staticmethod
    def looks_at(description: Description, rules: StateRules, name: str, entry: Tensor) -> bool:
        return pruned_zeros(entry, description[name]) is not None

    def adjust(self, entries: dict[str, Tensor], is_mean: bool) -> None:
        for name in self._zeros.keys() & entries.keys():
            entries[name] = entries[name].masked_fill(self._zeros[name], 0)

    def notes(self) -> list[str]:
        return note_on_kept([f"the zeros of {name}" for name in self._zeros])
