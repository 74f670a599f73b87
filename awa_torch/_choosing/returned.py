"""Read what the user's own `evaluate` returns: a number, a sequence of them, or a dict of either."""

import reprlib
from collections.abc import Mapping, Sequence
from numbers import Real

from awa_torch._choosing.interfaces import Metric, UnmeasurableError
from awa_torch._choosing.validation import LoggedMetrics
from awa_torch._directions import Mode

_UNNAMED = "score"
_MOST_IN_A_RECORD = 4  # the mean of (loss, accuracy) or of (mean, deviation) would choose a wrong model
_FORMS = "It must return a number, an array of one for each episode or example, or a dict of those."


def _numbers(value: object) -> list[float] | None:
    if hasattr(value, "tolist"):  # NumPy's and torch's
        value = value.tolist()
    if isinstance(value, Real):
        return [float(value)]
    if not isinstance(value, Sequence) or isinstance(value, str | bytes):
        return None
    items = list(map(_numbers, value))
    numbers = [item[0] for item in items if item is not None and len(item) == 1]
    return numbers if items and len(numbers) == len(items) else None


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
    found = {str(name): numbers for name, value in named.items() if (numbers := _numbers(value))}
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
        logged.values[name] = sum(numbers) / len(numbers)
        if len(numbers) > 1:
            logged.steps[name] = [(place, number, 1.0) for place, number in enumerate(numbers)]
    return logged


def metric_of(logged: LoggedMetrics, monitor: str | None, mode: Mode) -> Metric:
    return Metric(monitor or next(iter(logged.values)), mode=mode)
