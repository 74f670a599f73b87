"""Average checkpoints a part at a time."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.roles import (
    Quantization,
    Roles,
    is_lora_scale,
    is_mask,
    singular_vectors,
    spectral_norms,
)
from awa_torch._checkpoints.files.weight_files import WeightFile
from awa_torch._model.mixing import in_groups, is_averaged, is_sound, mix, summing_dtype

# Only one part's float32 sums and mapped input are held beside the output. A torch file is unpickled for each
# part, which takes longer than mixing a small one.
_PARTS, _SMALLEST_PART = 8, 2**22
# A matrix with this share of exact zeros was pruned.
_PRUNED = 0.1
_IDENTIFYING = re.compile(r"hash|sha\d|md5|crc|checksum|digest|fingerprint|uuid", re.IGNORECASE)
_DIGEST = re.compile(r"(0x)?[0-9a-fA-F-]{32,}")


def _codes(value: Any) -> list[Tensor]:
    parts = value if isinstance(value, tuple) else (value,)
    return [part.int_repr() if part.is_quantized else part for part in parts if isinstance(part, Tensor)]


def _is_same(value: Any, other: Any) -> bool:
    return all(map(torch.equal, _codes(value), _codes(other)))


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
        self.template, self.is_mean = self._checkpoints[-1], len(used) > 1
        self._quantization = Quantization(self.template.entries)
        self._sizes = {name: entry.slot.elements for name, entry in self.template.entries.items()}
        self.work = sum(self._sizes.values()) * len(self._terms)
        self.on_progress: Callable[[int], object] = lambda elements: None
        self.treated: dict[str, list[str]] = defaultdict(list)

    def rewritten(self, path: Path) -> str | None:
        """The new text of a file in the template's folder, unless it is copied."""
        return None

    def metadata_for(self, file: WeightFile) -> dict[str, str]:
        """That of one of the template's, without what identifies its tensors and so differs between the inputs."""
        shared = [
            {item for own in c.files for item in own.metadata.items()}
            for c in self._checkpoints
            if file.metadata
        ]
        return {
            name: value
            for name, value in file.metadata.items()
            if not (_IDENTIFYING.search(name) or _DIGEST.fullmatch(value))
            or all((name, value) in items for items in shared)
        }

    def _is_averaged(self, name: str) -> bool:
        first, *others = (c for c in self._checkpoints if name in c.entries)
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
        tied = first != name and first in among and self.template.entries[name].slot.is_averaged
        return (
            first
            if tied and all(c.entries[name].same_as == c.entries[first].same_as for c in self._checkpoints)
            else name
        )

    def _check_for_nan(self, name: str) -> None:
        for term, value in self._each(name):
            if value.to(summing_dtype(value.dtype)).isnan().any():
                raise UnsoundError(f"{term.path}: {name!r} holds NaN. Leave this checkpoint out.")

    def _check_infinities(self, means: Mapping[str, Tensor]) -> None:
        """Those that every checkpoint has in the same places are meant, as in an attention mask."""
        terms = (term for term, _ in self._terms)
        odd = (
            name
            for term in terms
            for name, value in term.read(means)
            if not torch.equal(value.isinf(), means[name].isinf())
        )
        if name := next(odd, None):
            worst, count = max(
                ((term, int(value.isinf().sum())) for term, value in self._each(name)),
                key=lambda pair: pair[1],
            )
            if not count:
                raise UnsoundError(
                    f"{self.template.path}: the average of {name!r} overflows its {means[name].dtype}."
                )
            raise UnsoundError(
                f"{worst.path}: {name!r} holds inf. Leave this checkpoint out or, if that is no weight, --copy it."
            )
        self.treated["infinite"] += means

    def _why_constant(self, name: str, newest: Any) -> str | None:
        if self._quantization.is_codes(name, newest):
            return "is quantized, so cannot be averaged"
        return (
            "scales a LoRA adapter, so must not vary" if is_lora_scale(name, self.template.entries) else None
        )

    def _check_constant(self, newest: Mapping[str, Any]) -> None:
        for term, _ in self._terms:
            for name, value in term.read(newest) if term is not self.template else ():
                if not _is_same(value, newest[name]):
                    why = self._why_constant(name, newest[name])
                    raise ValueError(f"{term.path}: {name!r} {why}, and is not as in {self.template.path}.")

    def _settle(self, means: dict[str, Any], is_output: bool) -> None:
        """Check the means, and replace those in whose place something else must stand."""
        constant, infinite = {}, {}
        for name, newest in self.template.read(list(means)):
            if is_output and is_averaged(name, newest):
                means[name] = means[name].to(newest.dtype)
            if self._roles.may_be_mask(name) and is_mask(newest):
                self.treated["copied"].append(name)
                means[name] = newest.detach().clone()
            elif self._why_constant(name, newest):
                constant[name] = newest
            elif not is_averaged(name, means[name]):
                self.treated["counters"].append(name)
            elif not is_sound(means[name], is_parameter=True):
                infinite[name] = means[name]
            elif name.endswith("running_var"):
                self.treated["statistics"].append(name)
            elif is_output and _lost_zeros(means[name], newest):
                self.treated["pruned"].append(name)
                means[name] = means[name].masked_fill(newest == 0, 0)
        self._check_constant(constant)
        self._check_infinities(infinite)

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
        lacking = [name for name in others if name not in self._heaviest.entries]
        held = [name for name in others if name in self._heaviest.entries]
        return means | mix([(chain(self._heaviest.read(held), self.template.read(lacking)), 1.0)])

    def _recompute_spectral_norms(self, state: dict[str, Any]) -> None:
        def wanted(names: Sequence[str]) -> list[str]:
            return [name for name in names[:2] if name in state and not self._roles.is_copied(name)]

        norms = list(filter(wanted, spectral_norms(self.template.entries))) if self.is_mean else []
        newest = dict(self.template.read([name for names in norms for name in names]))
        for left, right, weight in norms:
            mean = state[weight] if weight in state else self._mixed([weight])[weight]
            pair = singular_vectors(mean, newest[weight], newest[left], newest[right])
            for name, vector in zip((left, right), pair, strict=True):
                if name in wanted([left, right]):
                    state[name] = vector
                    self.treated["recomputed"].append(name)

    def parts(self, names: Collection[str], narrowed: bool) -> Iterator[dict[str, Any]]:
        """The checked means, a few at a time. They are in the template's dtypes only if `narrowed`."""
        most = max(sum(self._sizes.values()) / _PARTS, _SMALLEST_PART)
        for part in in_groups({name: self._sizes[name] for name in names}, most):
            means = self._mixed(part)
            self._settle(means, narrowed)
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
