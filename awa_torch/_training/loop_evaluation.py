"""The user's own `evaluate(model)`, as the validation of a plain loop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from awa_torch._checks import check_option
from awa_torch._directions import Mode
from awa_torch._evaluation.interfaces import UnmeasurableError
from awa_torch._evaluation.returned import logged_by
from awa_torch._evaluation.validation import LoggedMetrics
from awa_torch._model.ranks import Ranks

OWN_OPTIONS = ("evaluate", "monitor", "mode")
# These belong to the other way to score, in which we run the model on the examples.
LOSS_OPTIONS = ("loss_fn", "holdout", "max_holdout_examples")


def check_evaluation(options: Mapping[str, Any]) -> None:
    """`monitor` and `mode` may come without `evaluate`, which is then left for `finish`."""
    own, others = ([n for n in names if options.get(n) is not None] for names in (OWN_OPTIONS, LOSS_OPTIONS))
    if not own:
        return
    if "evaluate" in own and not callable(options["evaluate"]):
        raise TypeError(
            f"evaluate must be a function that takes the model and returns its score, not {options['evaluate']!r}."
        )
    if others:
        raise ValueError(
            f"{own[0]} and {others[0]} cannot be combined. Either pass evaluate, which reads its own data, with "
            "its monitor and mode; or pass holdout, and a loss_fn for its batches."
        )
    if "mode" not in own:
        raise ValueError('Say which way evaluate points: mode="min" for a loss, or mode="max" for a score.')
    check_option(options["mode"], "mode", ["min", "max"])
    if "monitor" in own and not isinstance(options["monitor"], str):
        raise TypeError(
            f"monitor must be a key of the dict that evaluate returns, not {options['monitor']!r}."
        )


@dataclass(frozen=True)
class ModelEvaluation:
    evaluate: Callable[[Any], object]
    monitor: str | None
    mode: Mode

    def run(self, model: nn.Module, as_given: object, ranks: Ranks) -> LoggedMetrics:
        """Call it on every rank, and give each what the leader's call returned."""
        model.eval()
        returned = ranks.together(lambda: self.evaluate(as_given))
        answer = ranks.gather(self._read(returned) if ranks.leads else None)[0]
        if isinstance(answer, UnmeasurableError):
            raise answer
        assert answer is not None
        return answer

    def _read(self, returned: object) -> LoggedMetrics | UnmeasurableError:
        try:
            return logged_by(returned, self.monitor)
        except UnmeasurableError as error:
            return error
