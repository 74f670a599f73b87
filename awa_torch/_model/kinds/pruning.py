"""Weights that were pruned for good. Earlier iterates are denser, and so would their mean be."""

from collections.abc import Collection

from torch import Tensor

from awa_torch._model.encoding import is_complex, is_table
from awa_torch._model.kinds.kind import Kind, Trained, note_on_kept

_LEAST_PRUNED_SHARE = 0.05


def pruned_zeros(trained: Trained, name: str) -> Tensor | None:
    weight = trained.final[name]
    if not is_table(weight) or is_complex(trained.layout.variables.get(name)):
        return None
    share = 1 - int(weight.count_nonzero()) / weight.numel()
    return weight == 0 if _LEAST_PRUNED_SHARE <= share < 1 else None


class PrunedZeros(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        self._zeros = {name: zeros for name in names if (zeros := pruned_zeros(trained, name)) is not None}
        self.adjusted = self._zeros.keys()
        self.looks_ahead = bool(self._zeros)

    def adjust(self, entries: dict[str, Tensor], is_mean: bool) -> None:
        for name, zeros in self._zeros.items():
            entries[name] = entries[name].masked_fill(zeros, 0)

    def notes(self) -> list[str]:
        return note_on_kept([f"the zeros of {name}" for name in self._zeros])
