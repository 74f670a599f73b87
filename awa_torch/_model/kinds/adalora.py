"""The ranks that AdaLoRA has pruned. Saving leaves them out, so a model that used them would reload as another."""

from collections.abc import Collection

import torch
from torch import Tensor

from awa_torch._model.kinds.description import Description
from awa_torch._model.kinds.kind import Kind, StateRules, Trained, note_on_kept


class PrunedRanks(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        self._pruned = {
            name: ~torch.tensor(kept, dtype=torch.bool, device="cpu")[:, None]
            for key, kept in trained.description.rank_patterns.items()
            for name in names
            if f".{key}." in f".{name}." and len(kept) == len(trained.final[name]) and not all(kept)
        }
        self.adjusted = self._pruned.keys()
        self.looks_ahead = bool(self._pruned)

    @staticmethod
    def looks_at(description: Description, rules: StateRules, name: str, entry: Tensor) -> bool:
        return any(f".{key}." in f".{name}." for key in description.rank_patterns)

    def adjust(self, entries: dict[str, Tensor], is_mean: bool) -> None:
        for name in self._pruned.keys() & entries.keys():
            entries[name] = entries[name].masked_fill(self._pruned[name].to(entries[name].device), 0)

    def notes(self) -> list[str]:
        return note_on_kept(["the ranks that AdaLoRA pruned"] if self._pruned else [])
