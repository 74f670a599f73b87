"""Measure each set of weights on each batch once, and keep the test figures of one seed."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

import awa_torch as awa
from awa_experiments.head_to_head.labels import AS_REPORTED, BY_LOSS, SEARCH, sized

T = TypeVar("T")
Monitor = Literal["loss", "error"]
_SAMPLED = 251


class Figures(NamedTuple):
    """Where there are no classes, `error` repeats the loss."""

    loss: float
    error: float


def moving_tensors(model: nn.Module) -> list[Tensor]:
    return [*(p.detach() for p in model.parameters() if p.requires_grad), *model.buffers()]


def _fingerprint(tensors: Iterable[Tensor]) -> int:
    samples = [tensor.reshape(-1)[:: tensor.numel() // _SAMPLED | 1].cpu().double() for tensor in tensors]
    return hash(torch.cat(samples).numpy().tobytes())


class Memory:
    """The methods try many of the same models, and would otherwise spend most of the benchmark repeating that."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, int], Any] = {}
        self.validations = 0  # asked for, whether remembered or not

    def count_validation(self) -> None:
        self.validations += 1

    def recall(self, kind: str, model: nn.Module, batch: Iterable[Tensor], measure: Callable[[], T]) -> T:
        key = kind, _fingerprint([*moving_tensors(model), *batch])
        if key not in self._known:
            self._known[key] = measure()
        known: T = self._known[key]
        return known


def mean_figures(parts: Iterable[tuple[Figures, int]]) -> Figures:
    figures, sizes = zip(*parts, strict=True)
    shares = torch.tensor(sizes, dtype=torch.float64) / sum(sizes)
    return Figures(*(shares @ torch.tensor(figures, dtype=torch.float64)).tolist())


class Scoreboard:
    """`test` measures the model as it is. Labels name their held-out size unless it is `full_size`."""

    def __init__(self, test: Callable[[], Figures], is_classification: bool, full_size: int) -> None:
        self._test, self._full_size = test, full_size
        self.monitors: Sequence[Monitor] = ("loss", "error") if is_classification else ("loss",)
        self.outcome: dict[str, Any] = {BY_LOSS: {}, AS_REPORTED: {}, "validations": {}, "steps": {}}

    def blank(self) -> "Scoreboard":
        """For another comparison on the same model and data."""
        return Scoreboard(self._test, "error" in self.monitors, self._full_size)

    def label(self, method: str, size: int | None) -> str:
        return method if size is None or size == self._full_size else sized(method, size)

    def record(self, method: str, monitor: Monitor | None = None, size: int | None = None) -> None:
        """With no `monitor`, the model was not chosen by one, and so stands in both tables."""
        label, figures = self.label(method, size), self._test()
        if monitor != "error":
            self.outcome[BY_LOSS][label] = figures.loss
        if monitor != "loss" or "error" not in self.monitors:
            self.outcome[AS_REPORTED][label] = figures.error

    def record_choice(
        self, method: str, result: awa.Result, validations: int, monitor: Monitor, size: int | None = None
    ) -> None:
        """Also keeps what the choice cost and said, if it was by loss and on all of the held-out data."""
        self.record(method, monitor, size)
        if monitor == "loss" and self.label(method, size) == method:
            self.outcome["validations"][method] = validations
            if method == SEARCH:
                self.outcome["winner"] = result.summary
