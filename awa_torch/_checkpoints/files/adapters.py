"""LoRA adapters of different runs, joined side by side.

A run's update is s B A. With the runs' As stacked, and their w s B in a row, the product is the sum of w s B A: the
mean of the updates, at the sum of the ranks. The mean of the As times the mean of the Bs is not.
"""

import json
import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.mixing import Mixture, UnsoundError
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._model.mixing import summing_dtype
from awa_torch._storage.files.json_files import read_json
from awa_torch._storage.files.pickles import blaming

CONFIG = "adapter_config.json"
SCALE_SETTINGS = ("r", "lora_alpha", "rank_pattern", "alpha_pattern", "use_rslora", "init_lora_weights")
FACTOR = re.compile(r"(?:base_model\.model\.)?(.+)\.lora_(?:embedding_)?([AB])(\.weight|\.bias)?")
_INEXACT = ("use_dora", "target_parameters", "use_bdlora", "arrow_config")
# Other ways to start an adapter change the base model as it loads, by an amount that depends on the rank.
_PLAIN_STARTS = (True, False, "gaussian", "eva", "orthogonal")


def lora_config(checkpoint: Checkpoint) -> dict[str, Any] | None:
    """If it is a folder in PEFT's layout."""
    if not (path := checkpoint.path / CONFIG).is_file():
        return None
    with blaming(path):
        config: dict[str, Any] = read_json(path)
        return config if config.get("peft_type") == "LORA" else None


def why_not_joinable(checkpoint: Checkpoint) -> str | None:
    """Of an adapter that has a `lora_config`."""
    config = lora_config(checkpoint) or {}
    odd = [name for name in _INEXACT if config.get(name)]
    odd += [] if config.get("init_lora_weights", True) in _PLAIN_STARTS else ["init_lora_weights"]
    odd += [name for name in checkpoint.entries if "lora_" in name and not FACTOR.fullmatch(name)]
    if not odd:
        return None
    return f"an adapter with {odd[0]} cannot be joined exactly to another run's. Merge each into its base model first"


def _scale(config: dict[str, Any], layer: str, rank: int) -> float:
    patterns = config.get("alpha_pattern") or {}
    own = (alpha for pattern, alpha in patterns.items() if re.fullmatch(rf"(.*\.)?({pattern})", layer))
    alpha: float = next(own, config.get("lora_alpha", 8))
    return alpha / (math.sqrt(rank) if config.get("use_rslora") else rank)


def _ranks(checkpoint: Checkpoint) -> dict[str, int]:
    factors = ((FACTOR.fullmatch(name), entry.shape) for name, entry in checkpoint.entries.items())
    return {found[1]: shape[0] for found, shape in factors if found and shape and found[2] == "A"}


class JoinedAdapters(Mixture):
    """All layers get one rank and a scale of 1, as servers expect. A layer of a lower rank is filled with zeros."""

    def __init__(self, checkpoints: Sequence[Checkpoint], weights: Sequence[float], roles: Roles) -> None:
        super().__init__(checkpoints, weights, roles)
        self._adapters = [
            (c, weight, lora_config(c) or {}, _ranks(c))
            for c, weight in zip(checkpoints, weights, strict=True)
            if weight
        ]
        self.rank = sum(max(ranks.values()) for *_, ranks in self._adapters)

    def rewritten(self, path: Path) -> str | None:
        if path != self.template.path / CONFIG:
            return None
        values: tuple[Any, ...] = self.rank, self.rank, {}, {}, False, True
        return json.dumps(self._adapters[-1][2] | dict(zip(SCALE_SETTINGS, values, strict=True)), indent=2)

    def _joined(self, name: str, parts: list[Tensor]) -> Tensor:
        found, dtype = FACTOR.fullmatch(name), summing_dtype(parts[-1].dtype)
        assert found is not None
        layer, side, ending = found.groups()
        scaled = [
            part.to(dtype) * (1 if side == "A" else weight * _scale(config, layer, ranks[layer]))
            for part, (_, weight, config, ranks) in zip(parts, self._adapters, strict=True)
        ]
        if ending == ".bias":
            return torch.stack(scaled).sum(0).to(parts[-1].dtype)
        joined = torch.cat(scaled, axis := int(side == "B")).movedim(axis, 0)
        filling = joined.new_zeros(self.rank - len(joined), *joined.shape[1:])
        return torch.cat([joined, filling]).movedim(0, axis).to(parts[-1].dtype).contiguous()

    def state(self, names: Collection[str]) -> dict[str, Any]:
        factors = [name for name in names if FACTOR.fullmatch(name)]
        state = super().state([name for name in names if not FACTOR.fullmatch(name)])
        each = [dict(checkpoint.read(factors)) for checkpoint, *_ in self._adapters]
        for own, (checkpoint, *_) in zip(each, self._adapters, strict=True):
            if name := next((name for name, value in own.items() if not value.isfinite().all()), None):
                raise UnsoundError(
                    f"{checkpoint.path}: {name!r} holds NaN or inf. Leave this checkpoint out."
                )
        state |= {name: self._joined(name, [own[name] for own in each]) for name in factors}
        return {name: state[name] for name in names}
