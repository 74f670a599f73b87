"""What an entry of a state dict is when it is not a weight. A file has no modules, so names and values tell."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from awa_torch._directions import words

_MOST_POWER_ITERATIONS = 500
# The two forms of torch's spectral normalisation: its left vector, and the endings of the right one and the weight.
_SPECTRAL = {"_u": ("_v", "_orig"), ".0._u": (".0._v", ".original")}


def _last_words(name: str) -> list[str]:
    return words(re.split(r"\.|: ", name)[-1])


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


def is_quantized_weight(name: str, value: object) -> bool:
    """Codes that stand for weights. Their mean is no code, and one checkpoint's do not fit averaged scales."""
    if isinstance(value, tuple):
        return any(is_quantized_weight(name, part) for part in value)
    if not isinstance(value, Tensor) or value.is_floating_point() or value.is_complex():
        return False
    return value.is_quantized or (value.ndim > 1 and bool({"weight", "qweight"} & {*_last_words(name)[-2:]}))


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
