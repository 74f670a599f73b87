"""What an entry of a state dict is when it is not a weight. A file has no modules, so names and values tell."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from awa_torch._directions import words

_MOST_POWER_ITERATIONS = 500
_SCALES = {"scale", "scales", "absmax", "scb"}
# The two forms of torch's spectral normalisation: its left vector, and the endings of the right one and the weight.
_SPECTRAL = {"_u": ("_v", "_orig"), ".0._u": (".0._v", ".original")}


_words = lru_cache(1024)(words)  # layers repeat their names


def _last_words(name: str) -> list[str]:
    return _words(name.rpartition(".")[2].rpartition(": ")[2])


@dataclass(frozen=True)
class Roles:
    """Patterns from --copy and --blend overrule what the names suggest."""

    copied: Sequence[str] = ()
    blended: Sequence[str] = ()

    def is_copied(self, name: str) -> bool:
        """Whether the name alone shows the entry to be state that is kept as training left it."""
        if any(fnmatchcase(name, pattern) for pattern in self.blended):
            return False
        is_queue = _last_words(name)[-1:] in (["queue"], ["bank"])
        return is_queue or any(fnmatchcase(name, pattern) for pattern in self.copied)

    def may_be_mask(self, name: str) -> bool:
        return "mask" in _last_words(name) and not any(fnmatchcase(name, p) for p in self.blended)

    def check(self, names: Collection[str]) -> None:
        for flag, patterns in {"--copy": self.copied, "--blend": self.blended}.items():
            for pattern in patterns:
                if not any(fnmatchcase(name, pattern) for name in names):
                    raise ValueError(
                        f"{flag} {pattern}: no entry matches. Names are like {next(iter(names))!r}."
                    )


def is_mask(value: Any) -> bool:
    """Learned tensors can have 'mask' in their name too, but they take more than two values."""
    is_dense = isinstance(value, Tensor) and value.layout == torch.strided
    return is_dense and bool(((value == 0) | (value == 1)).all())


def may_be_codes(name: str, shape: Sequence[int] | None) -> bool:
    """Of an entry that is not floating-point."""
    return "_packed_params" in name or (
        len(shape or ()) > 1 and bool({"weight", "qweight"} & {*_last_words(name)[-2:]})
    )


def _module_of(name: str) -> str:
    """bitsandbytes and quanto keep their scales under the weight's own name."""
    return re.sub(r"\.weight(\..*)?$|\.?[^.]*$", "", name, count=1)


class Quantization:
    """Finds codes that stand for weights. Their mean is no code, and one checkpoint's do not fit averaged scales."""

    def __init__(self, names: Collection[str]) -> None:
        scales = [name for name in names if _SCALES & {*_last_words(name)}]
        self._scaled_modules = set(map(_module_of, scales))
        self._scaled_weights = {re.sub(r"[._]+(scale|absmax)\w*$", "", name) for name in scales}
        self._packed = {name.removesuffix(".absmax") for name in scales if name.endswith(".absmax")}

    def is_codes(self, name: str, value: object) -> bool:
        if isinstance(value, tuple):
            return any(self.is_codes(name, part) for part in value)
        if not isinstance(value, Tensor) or value.is_complex() or value.is_quantized or value.ndim < 2:
            return isinstance(value, Tensor) and value.is_quantized
        if value.is_floating_point() and value.itemsize > 1:
            is_whole = name in self._scaled_weights and torch.equal(value, value.round())
            return is_whole or name in self._packed
        is_scaled = _module_of(name) in self._scaled_modules and value.dtype != torch.bool
        return is_scaled or (not value.is_floating_point() and may_be_codes(name, value.shape))


def is_lora_scale(name: str, names: Collection[str]) -> bool:
    stem = name.removesuffix(".alpha")
    return stem != name and any(f"{stem}.{factor}.weight" in names for factor in ("lora_down", "lora_A"))


def spectral_norms(names: Collection[str]) -> list[tuple[str, str, str]]:
    """The names of the left vector, the right vector and the weight of each spectral normalisation."""
    found = []
    for name in names:
        for left, (right, weight) in _SPECTRAL.items():
            stem = name.removesuffix(left)
            if stem != name and stem + right in names and stem + weight in names:
                found.append((name, stem + right, stem + weight))
    return found


def singular_vectors(weight: Tensor, newest: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The leading pair for `weight`, by power iteration from the pair that went with the `newest` weight."""

    def matrix(tensor: Tensor, dim: int) -> Tensor:
        return tensor.float().movedim(dim, 0).reshape(len(left), -1)

    u, v = left.float(), right.float()
    # Which dimension was normalised is not stored, but the stored vectors fit only that one.
    dims = [dim for dim, size in enumerate(weight.shape) if size == len(left)]
    flat = matrix(weight, max(dims, key=lambda dim: float(u @ matrix(newest, dim) @ v)))
    for _ in range(_MOST_POWER_ITERATIONS):
        before = u
        v = normalize(flat.T @ u, dim=0)
        u = normalize(flat @ v, dim=0)
        if torch.dist(u, before) < 1e-5:
            break
    return u.to(left.dtype), v.to(right.dtype)
