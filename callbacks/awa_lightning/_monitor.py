"""Of all that a validation logs, find the metric to score by."""

import math
import re
from collections.abc import Callable, Mapping

from awa_lightning._support import Mode
from awa_torch._training import LoggedMetrics, UnmeasurableError, mode_of

LOADER_SUFFIX = re.compile(r"/dataloader_idx_(\d+)$")
_USUAL_LOSS = re.compile(
    r"(val|valid|validation|eval|dev)[_/]loss|loss[_/](val|valid|validation)|loss", re.IGNORECASE
)


def returned_name(step: str) -> str:
    return f"{step}'s loss"


def _plain(name: str) -> str:
    return LOADER_SUFFIX.sub("", name)


def loader_of(name: str) -> int:
    return int(suffix[1]) if (suffix := LOADER_SUFFIX.search(name)) else 0


def _only_loss(names: list[str]) -> str | None:
    narrowings: list[Callable[[str], object]] = [
        _USUAL_LOSS.fullmatch,
        lambda name: LoggedMetrics.is_loss(name) and name.lower().endswith("loss"),
        LoggedMetrics.is_loss,
        lambda name: mode_of(name) == "min",
    ]
    found = next((found for fits in narrowings if (found := [n for n in names if fits(_plain(n))])), [])
    return found[0] if len(found) == 1 else None


def _distinct(known: list[str], loader: int = 0) -> list[str]:
    """Those of one loader. A metric that is also logged at each step has two names."""
    return [n for n in known if loader_of(n) == loader and n.replace("_epoch", "") not in set(known) - {n}]


def _lone(logged: LoggedMetrics, names: list[str]) -> str | None:
    return names[0] if len(names) == 1 and logged.direction(names[0]) else None


def _loss_among(logged: LoggedMetrics, names: list[str], returned: str) -> str | None:
    only = _only_loss(names)
    if returned not in logged.values or (only and _USUAL_LOSS.fullmatch(_plain(only))):
        return only

    def is_returned(name: str) -> bool:
        same_start = [step[1] for step in logged.steps[name][:1]] == [logged.steps[returned][0][1]]
        return same_start or math.isclose(logged.values[name], logged.values[returned], rel_tol=1e-5)

    twins = list(filter(is_returned, names))
    losses = [name for name in twins if mode_of(name) == "min"]
    if twins and not losses:
        # It returns something that it also logs, and that is not named as a loss: an accuracy, perhaps.
        return only
    return (_only_loss(losses) or losses[0]) if losses else returned


def validation_loss(logged: LoggedMetrics, loader: int, step: str) -> str | None:
    returned = returned_name(step)
    names = _distinct([name for name in logged.values if name != returned], loader)
    return _only_loss(names) if loader else _loss_among(logged, names, returned)


def _refusal(monitor: str | None, known: list[str], step: str) -> UnmeasurableError:
    if not known:
        return UnmeasurableError(
            f"There is nothing to score by: {step} logs nothing and returns no loss. End it with "
            'self.log("val_loss", loss), or pass a method that scores nothing, such as method="ema".'
        )
    problem = (
        f"Validation does not log {monitor!r}" if monitor else "Validation logs no single loss to score by"
    )
    example = _only_loss(known) or known[0]
    direction = repr(mode_of(example)) if mode_of(example) else "'min' or 'max'"
    return UnmeasurableError(
        f"{problem}. It logs {', '.join(map(repr, known))}. Pass one of them with its direction, as in "
        f"monitor={example!r}, mode={direction}."
    )


def monitored_metric(
    logged: LoggedMetrics, monitor: str | None, mode: Mode | None, watched: Mapping[str, Mode], step: str
) -> tuple[str, Mode]:
    """`monitor`, else the first name that is `watched` and logged, else the loss, else the only metric."""
    returned = returned_name(step)
    known = [name for name in logged.values if name != returned]
    if monitor:
        forms = (monitor, f"{monitor}/dataloader_idx_0", _plain(monitor))
        name = next((form for form in forms if form in known), None)
    else:
        name, names = next((name for name in watched if name in known), None), _distinct(known)
        name = name or _loss_among(logged, names, returned) or _lone(logged, names)
    if name is None:
        raise _refusal(monitor, known, step)
    if (mode := mode or watched.get(name) or logged.direction(name)) is None:
        raise UnmeasurableError(
            f'Is a lower or a higher {name!r} better? Pass mode="min" or mode="max" with monitor.'
        )
    return name, mode
