"""Average checkpoints a part at a time."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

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
from awa_torch._model.mixing import in_groups, is_averaged, is_sound, mix, summing_dtype

# Only one part's float32 sums and mapped input are held beside the output. A torch file is unpickled for each
# part, which takes longer than mixing a small one.
_PARTS, _SMALLEST_PART = 8, 2**22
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


class UnsoundError(ValueError):
    """Some checkpoint holds NaN or inf. A mixture without it may still be sound."""


class Term(Protocol):
    """A checkpoint, or the mean of some."""

    @property
    def path(self) -> Path: ...

    def read(self, names: Collection[str]) -> Iterator[tuple[str, Any]]: ...


Terms = list[tuple[Term, float]]


class Mixture:
    """`template`, the newest checkpoint with any weight, gives the output its form and dtypes.

    Args:
        terms_of: Gives a weighted sum of the checkpoints as a sum of fewer files.

    Attributes:
        treated: The entries that were not simply averaged, by what was done with them.
    """

    def __init__(
        self,
        checkpoints: Sequence[Checkpoint],
        weights: Sequence[float],
        roles: Roles,
        terms_of: Callable[[Sequence[float]], Terms] | None = None,
    ) -> None:
        used = [(checkpoint, w) for checkpoint, w in zip(checkpoints, weights, strict=True) if w]
        self._checkpoints = [checkpoint for checkpoint, _ in used]
        self._terms: Sequence[tuple[Term, float]] = terms_of(weights) if terms_of else used
        self._heaviest = max(reversed(used), key=lambda pair: pair[1])[0]
        self._roles = roles
        self.template = self._checkpoints[-1]
        self._sizes = {name: entry.slot.elements for name, entry in self.template.entries.items()}
        self.work = sum(self._sizes.values()) * len(self._terms)
        self.on_progress: Callable[[int], object] = lambda elements: None
        self.treated: dict[str, list[str]] = defaultdict(list)

    def _is_averaged(self, name: str) -> bool:
        first, *others = self._checkpoints
        is_floating = first.entries[name].slot.is_averaged
        if other := next((c for c in others if c.entries[name].slot.is_averaged != is_floating), None):
            raise ValueError(
                f"{other.path}: does not match {first.path}: {name!r} is floating-point in only one of them."
            )
        return is_floating

    def _values(self, term: Term, names: Collection[str], widened: bool) -> Iterator[tuple[str, Tensor]]:
        for name, value in term.read(names):
            yield name, value.to(summing_dtype(value.dtype)) if widened else value
            self.on_progress(self._sizes[name])

    def _each(self, name: str) -> Iterator[tuple[Term, Any]]:
        return ((term, value) for term, _ in self._terms for _, value in term.read([name]))

    def _source(self, name: str, among: Collection[str]) -> str:
        """Tensors that are tied in every input are averaged once, and stay tied."""
        first = self.template.entries[name].same_as
        tied = first != name and first in among
        return (
            first
            if tied and all(c.entries[name].same_as == c.entries[first].same_as for c in self._checkpoints)
            else name
        )

    def _check_for_nan(self, name: str) -> None:
        for term, value in self._each(name):
            if value.to(summing_dtype(value.dtype)).isnan().any():
                raise UnsoundError(f"{term.path}: {name!r} holds NaN. Leave this checkpoint out.")

    def _check_infinities(self, name: str, mean: Tensor) -> None:
        """Those that every checkpoint has in the same places are meant, as in an attention mask."""
        holder = next((term for term, value in self._each(name) if value.isinf().any()), None)
        if holder is None:
            raise UnsoundError(f"{self.template.path}: the average of {name!r} overflows its {mean.dtype}.")
        if not all(torch.equal(value.isinf(), mean.isinf()) for _, value in self._each(name)):
            worst = max(self._each(name), key=lambda pair: int(pair[1].isinf().sum()))[0]
            raise UnsoundError(
                f"{worst.path}: {name!r} holds inf. Leave this checkpoint out or, if that is no weight, --copy it."
            )
        self.treated["infinite"].append(name)

    def _check_constant(self, name: str, newest: Any, why: str) -> None:
        for term, value in self._each(name):
            if not all(map(torch.equal, _codes(value), _codes(newest))):
                raise ValueError(f"{term.path}: {name!r} {why}, and is not as in {self.template.path}.")

    def _settled(self, name: str, mean: Any, newest: Any, is_output: bool) -> Any:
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
        elif is_output and _lost_zeros(mean, newest):
            self.treated["pruned"].append(name)
            return mean.masked_fill(newest == 0, 0)
        return mean

    def _sum(self, names: Collection[str]) -> dict[str, Tensor]:
        """In at least float32."""
        if not names:
            return {}
        sums = mix((self._values(term, names, not n), weight) for n, (term, weight) in enumerate(self._terms))
        for name, total in sums.items():
            if not is_sound(total, is_parameter=False):
                self._check_for_nan(name)
        return sums

    def _mixed(self, names: Collection[str]) -> dict[str, Any]:
        averaged = dict.fromkeys(filter(self._is_averaged, names))
        means = self._sum(averaged)
        others = [name for name in names if name not in averaged]
        self.on_progress(sum(self._sizes[name] for name in others) * len(self._terms))
        return means | mix([(self._heaviest.read(others), 1.0)])

    def _recompute_spectral_norms(self, state: dict[str, Any]) -> None:
        for names in spectral_norms(self.template.entries) if len(self._checkpoints) > 1 else ():
            left, right, weight = names
            if wanted := [n for n in (left, right) if n in state and not self._roles.is_copied(n)]:
                newest = dict(self.template.read(names))
                mean = state[weight] if weight in state else self._mixed([weight])[weight]
                pair = singular_vectors(mean, newest[weight], newest[left], newest[right])
                state |= {name: v for name, v in zip((left, right), pair, strict=True) if name in wanted}
                self.treated["recomputed"] += wanted

    def parts(self, names: Collection[str], narrowed: bool) -> Iterator[dict[str, Any]]:
        """The checked means, a few at a time. They are in the template's dtypes only if `narrowed`."""
        most = max(sum(self._sizes.values()) / _PARTS, _SMALLEST_PART)
        for part in in_groups({name: self._sizes[name] for name in names}, most):
            means = self._mixed(part)
            for name, newest in self.template.read(part):
                if narrowed and is_averaged(name, newest):
                    means[name] = means[name].to(newest.dtype)
                means[name] = self._settled(name, means[name], newest, narrowed)
            yield means

    def state(self, names: Collection[str]) -> dict[str, Any]:
        copied = dict.fromkeys(name for name in names if self._roles.is_copied(name))
        state = mix([(self.template.read(copied), 1.0)])
        self.treated["copied"] += copied
        wanted = dict.fromkeys(name for name in names if name not in copied)
        sources = {name: self._source(name, wanted) for name in wanted}
        mixed = dict.fromkeys(sources.values())
        for part in self.parts(mixed, narrowed=True):
            state |= part
        self._recompute_spectral_norms(state)
        self.on_progress(sum(self._sizes[name] for name in names if name not in mixed) * len(self._terms))
        return {name: state[sources.get(name, name)] for name in names}
