"""Average checkpoints a part at a time."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.roles import (
    Roles,
    is_lora_scale,
    is_mask,
    is_quantized_weight,
    singular_vectors,
    spectral_norms,
)
from awa_torch._model.mixing import in_groups, is_averaged, is_sound, mix

# Only one part's float32 sums and mapped input are held beside the output.
_PARTS = 8
# A matrix with this share of exact zeros was pruned.
_PRUNED = 0.1


def _codes(value: Any) -> list[Tensor]:
    parts = value if isinstance(value, tuple) else (value,)
    return [part.int_repr() if part.is_quantized else part for part in parts if isinstance(part, Tensor)]


def _lost_zeros(mean: Tensor, newest: Tensor) -> bool:
    if mean.ndim < 2 or not mean.numel() or mean.dtype.itemsize < 2:
        return False
    before = 1 - int(newest.count_nonzero()) / mean.numel()
    return _PRUNED < before < 1 and before - (1 - int(mean.count_nonzero()) / mean.numel()) > 0.01


class Mixture:
    """`template`, the newest checkpoint with any weight, gives the output its form and dtypes.

    Attributes:
        treated: The entries that were not simply averaged, by what was done with them.
    """

    def __init__(self, checkpoints: Sequence[Checkpoint], weights: Sequence[float], roles: Roles) -> None:
        self._terms = [(checkpoint, w) for checkpoint, w in zip(checkpoints, weights, strict=True) if w > 0]
        self._roles = roles
        self._floating: dict[str, bool] = {}
        self.template = self._terms[-1][0]
        self._sizes = {name: math.prod(entry.shape or ()) for name, entry in self.template.entries.items()}
        self.work = sum(self._sizes.values()) * len(self._terms)
        self.on_progress: Callable[[int], object] = lambda elements: None
        self.treated: dict[str, list[str]] = defaultdict(list)

    def _values(self, checkpoint: Checkpoint, names: Collection[str]) -> Iterator[tuple[str, Any]]:
        for name, value in checkpoint.read(names):
            is_floating = is_averaged(name, value)
            if is_floating and not is_sound(value, is_parameter=False):
                raise ValueError(f"{checkpoint.path}: {name!r} holds NaN. Leave this checkpoint out.")
            if self._floating.setdefault(name, is_floating) != is_floating:
                raise ValueError(
                    f"{checkpoint.path}: does not match {self._terms[0][0].path}: {name!r} is floating-point in "
                    "only one of them."
                )
            yield name, value
            self.on_progress(self._sizes[name])

    def _each(self, name: str) -> Iterator[tuple[Checkpoint, Any]]:
        return ((checkpoint, value) for checkpoint, _ in self._terms for _, value in checkpoint.read([name]))

    def _source(self, name: str, among: Collection[str]) -> str:
        """Tensors that are tied in every input are averaged once, and stay tied."""
        first = self.template.entries[name].same_as
        tied = first in among and all(
            c.entries[name].same_as == c.entries[first].same_as for c, _ in self._terms
        )
        return first if tied else name

    def _check_infinities(self, name: str, mean: Tensor) -> None:
        """Those that every checkpoint has in the same places are meant, as in an attention mask."""
        holder = next((checkpoint for checkpoint, value in self._each(name) if value.isinf().any()), None)
        if holder is None:
            raise ValueError(f"{self.template.path}: the average of {name!r} overflows its {mean.dtype}.")
        if not all(torch.equal(value.isinf(), mean.isinf()) for _, value in self._each(name)):
            worst = max(self._each(name), key=lambda pair: int(pair[1].isinf().sum()))[0]
            raise ValueError(
                f"{worst.path}: {name!r} holds inf. Leave this checkpoint out or, if that is no weight, --copy it."
            )
        self.treated["infinite"].append(name)

    def _check_constant(self, name: str, newest: Any, why: str) -> None:
        for checkpoint, value in self._each(name):
            if not all(map(torch.equal, _codes(value), _codes(newest))):
                raise ValueError(f"{checkpoint.path}: {name!r} {why}, and is not as in {self.template.path}.")

    def _settled(self, name: str, mean: Any, newest: Any) -> Any:
        """The mean, if it is a sound one, or what must stand in its place."""
        if self._roles.may_be_mask(name) and is_mask(newest):
            self.treated["copied"].append(name)
            return newest.detach().clone()
        if is_quantized_weight(name, newest):
            self._check_constant(name, newest, "is quantized, so cannot be averaged")
        elif is_lora_scale(name, self.template.entries):
            self._check_constant(name, newest, "scales a LoRA adapter, so must not vary")
        if not is_averaged(name, mean):
            self.treated["counters"].append(name)
        elif not is_sound(mean, is_parameter=True):
            self._check_infinities(name, mean)
        elif name.endswith("running_var"):
            self.treated["statistics"].append(name)
        elif _lost_zeros(mean, newest):
            self.treated["denser"].append(name)
        return mean

    def _mixed(self, names: Collection[str]) -> dict[str, Any]:
        return mix(((self._values(c, names), weight) for c, weight in self._terms), dtype_of=-1)

    def _recompute_spectral_norms(self, state: dict[str, Any]) -> None:
        for names in spectral_norms(self.template.entries) if len(self._terms) > 1 else ():
            left, right, weight = names
            if wanted := [n for n in (left, right) if n in state and not self._roles.is_copied(n)]:
                newest = dict(self.template.read(names))
                mean = state[weight] if weight in state else self._mixed([weight])[weight]
                pair = singular_vectors(mean, newest[weight], newest[left], newest[right])
                state |= {name: v for name, v in zip((left, right), pair, strict=True) if name in wanted}
                self.treated["recomputed"] += wanted

    def state(self, names: Collection[str]) -> dict[str, Any]:
        copied = dict.fromkeys(name for name in names if self._roles.is_copied(name))
        state = mix([(self.template.read(copied), 1.0)])
        self.treated["copied"] += copied
        wanted = dict.fromkeys(name for name in names if name not in copied)
        sources = {name: self._source(name, wanted) for name in wanted}
        sizes = {name: self._sizes[name] for name in sources.values()}
        for part in in_groups(sizes, sum(self._sizes.values()) / _PARTS):
            means = self._mixed(part)
            state |= {name: self._settled(name, means[name], v) for name, v in self.template.read(part)}
        self._recompute_spectral_norms(state)
        self.on_progress(sum(self._sizes[name] for name in names if name not in sizes) * len(self._terms))
        return {name: state[sources.get(name, name)] for name in names}
