"""The ranks that AdaLoRA has pruned. Saving leaves them out, so a model that used them would reload as another."""

from collections.abc import Collection

import torch
from torch import Tensor, nn

from awa_torch._model.kinds.kind import Kind, Trained, note_on_kept


def _rank_patterns(model: nn.Module) -> dict[str, list[bool]]:
    """For the end of each `lora_E` key, which of its ranks are kept."""
    configs = [c for module in model.modules() for c in vars(module).get("peft_config", {}).values()]
    patterns = [getattr(config, "rank_pattern", None) or {} for config in configs]
    return {key: kept for pattern in patterns for key, kept in pattern.items() if isinstance(kept, list)}


class PrunedRanks(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        self._pruned = {
            name: ~torch.tensor(kept, dtype=torch.bool, device="cpu")[:, None]
            for key, kept in _rank_patterns(trained.state.model).items()
            for name in names
            if f".{key}." in f".{name}." and len(kept) == len(trained.final[name]) and not all(kept)
        }
        self.adjusted = self._pruned.keys()
        self.looks_ahead = bool(self._pruned)

    def adjust(self, entries: dict[str, Tensor], is_mean: bool) -> None:
        for name, pruned in self._pruned.items():
            entries[name] = entries[name].masked_fill(pruned.to(entries[name].device), 0)

    def notes(self) -> list[str]:
        return note_on_kept(["the ranks that AdaLoRA pruned"] if self._pruned else [])
