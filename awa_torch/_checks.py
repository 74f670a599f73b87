"""Check what users pass, and what other libraries offer."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Numbers: TypeAlias = Tensor | np.ndarray[Any, Any] | Sequence[Any]


def as_floats(values: Numbers, name: str) -> Tensor:
    """Keep a tensor's or array's floating dtype; anything else becomes float64."""
    if not isinstance(values, Tensor):
        try:
            if isinstance(values, np.ndarray):
                values = torch.from_numpy(values.copy())
            else:
                rows = [row.tolist() if isinstance(row, Tensor | np.ndarray) else row for row in values]
                values = torch.tensor(rows, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers ({error}).") from error
    if values.is_complex():
        raise ValueError(f"{name} must be real, not {values.dtype}.")
    if values.ndim == 0:
        raise ValueError(f"{name} is a single number; pass a vector with one entry for each candidate.")
    return values.detach() if values.is_floating_point() else in_float64(values)


def in_float64(values: Tensor) -> Tensor:
    # Apple's GPUs have no float64.
    return (values.cpu() if values.device.type == "mps" else values).to(torch.float64)


def refuse_entries(values: Tensor, bad: Tensor, name: str, rule: str) -> None:
    if bad.any():
        index = bad.nonzero()[0].tolist()
        raise ValueError(f"{name}[{', '.join(map(str, index))}] is {values[tuple(index)].item()}; {rule}")


def check_unit_range(values: Tensor, name: str) -> None:
    rule = "scores must lie in [0, 1]. Use 1 - loss, with a bounded loss from awa_torch.losses."
    refuse_entries(values, ~((values >= 0) & (values <= 1)), name, rule)


def as_scores(values: Numbers, name: str = "y") -> Tensor:
    scores = as_floats(values, name)
    if scores.shape[-1] == 0:
        raise ValueError(f"{name} is empty; pass at least one score.")
    check_unit_range(scores, name)
    return scores


def as_simplex(values: Numbers, name: str, size: int | None = None) -> Tensor:
    """Check that each row is a probability vector; return it in float64 with the rounding divided out."""
    given = as_floats(values, name)
    if given.shape[-1] == 0:
        raise ValueError(f"{name} is empty; pass at least one weight.")
    if size is not None and given.shape[-1] != size:
        raise ValueError(f"{name} has {given.shape[-1]} entries for {size} candidates; pass one for each.")
    refuse_entries(given, ~(given.isfinite() & (given >= 0)), name, "entries must be finite and at least 0.")
    weights = in_float64(given)
    total = weights.sum(-1, keepdim=True)
    off = (total - 1).abs() > max(1e-5, torch.finfo(given.dtype).eps)
    if off.any():
        row = off.nonzero()[0, :-1].tolist()
        raise ValueError(
            f"{name}{row or ''} sums to {total[tuple(row)].item():.8g}, not 1; divide it by its sum."
        )
    return weights / total


def check_count(value: object, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_option(value: object, name: str, options: Sequence[str]) -> None:
    if value not in options:
        raise ValueError(f"{name}={value!r} is unknown; choose from {', '.join(map(repr, options))}.")


def check_private_names(owner: object, names: Iterable[str], tested: str) -> None:
    """`tested` is the requirement that is known to have them, such as "torch==2.14.1"."""
    for name in names:
        try:
            reduce(getattr, name.split("."), owner)
        except AttributeError:
            raise RuntimeError(
                f"This version of {tested.partition('=')[0]} has no {type(owner).__name__}.{name}, which awa-torch "
                f"needs. Install {tested}, or a newer awa-torch."
            ) from None
