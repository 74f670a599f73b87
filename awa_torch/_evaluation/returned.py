"""Read what the user's own `evaluate` returns: a number, a sequence of them, or a dict of either."""

import reprlib
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from awa_torch._directions import Mode
from awa_torch._evaluation.interfaces import Metric, UnmeasurableError
from awa_torch._evaluation.validation import LoggedMetrics

_UNNAMED = "score"
_MOST_IN_A_RECORD = 4  # the mean of (loss, accuracy) or of (mean, deviation) would choose a wrong model
_FORMS = "It must return a number, an array of one for each episode or example, or a dict of those."


def _numbers(value: Any) -> Tensor | None:
    """A copy on the CPU. An array stays one, as it may hold a value for every token."""
    if isinstance(value, np.ndarray | np.generic):
        value = (
            torch.from_numpy(np.array(value, dtype=np.float64))
            if value.dtype.kind in "biuf"
            else value.tolist()
        )
    if isinstance(value, Tensor):
        is_a_list = value.numel() > 0 and value.shape[1:].numel() == 1 and not value.is_complex()
        dtype = (
            torch.promote_types(value.dtype, torch.float32) if value.is_floating_point() else torch.float64
        )
        return value.detach().flatten().to("cpu", copy=True).to(dtype) if is_a_list else None
    if hasattr(value, "tolist"):  # other libraries' arrays
        value = value.tolist()
    items = [value] if isinstance(value, Real) else value
    if not isinstance(items, Sequence) or isinstance(items, str | bytes) or not items:
        return None
    numbers = [float(item) if isinstance(item, float | Real) else _only_number(item) for item in items]
    return None if None in numbers else torch.tensor(numbers, dtype=torch.float64, device="cpu")


def _only_number(item: object) -> float | None:
    numbers = _numbers(item)
    return float(numbers) if numbers is not None and len(numbers) == 1 else None


def logged_by(returned: object, monitor: str | None) -> LoggedMetrics:
    """A dict's other entries, such as texts or matrices, are passed over."""
    shown = reprlib.repr(returned)
    listed = returned if isinstance(returned, Sequence) and not isinstance(returned, str | bytes) else ()
    if hasattr(returned, "_fields") or 1 < len(listed) <= _MOST_IN_A_RECORD:
        raise UnmeasurableError(
            f"evaluate returned the {type(returned).__name__} {shown}, which may be several metrics. Return the score "
            "alone, a dict of the metrics, or an array if these are one for each episode, example or batch."
        )
    named = returned if isinstance(returned, Mapping) else {monitor or _UNNAMED: returned}
    found = {str(name): numbers for name, value in named.items() if (numbers := _numbers(value)) is not None}
    if not found:
        raise UnmeasurableError(f"evaluate returned {shown}. {_FORMS}")
    if monitor not in found and (monitor or len(found) > 1):
        problem = f"no number under {monitor!r}" if monitor else "several metrics"
        raise UnmeasurableError(
            f"evaluate returned {shown}, with {problem}. Set monitor to one of {', '.join(map(repr, found))}."
        )
    count = len(found[monitor or next(iter(found))])
    logged = LoggedMetrics(examples=count if count > 1 else 0, returned=True)
    for name, numbers in found.items():
        logged.values[name] = float(numbers.mean(dtype=torch.float64))
        if len(numbers) > 1:
            logged.arrays[name] = numbers
    return logged


def metric_of(logged: LoggedMetrics, monitor: str | None, mode: Mode) -> Metric:
    return Metric(monitor or next(iter(logged.values)), mode=mode)
