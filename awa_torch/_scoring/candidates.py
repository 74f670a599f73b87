"""Put any mixture of a run's snapshots into the model, exactly as it would be returned."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from awa_torch._model.state import ModelState
from awa_torch._scoring.batchnorm import Statistics, refresh, set_statistics, tracking_layers
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.examples import Examples
from awa_torch._store.timeline import Timeline


class Candidates:
    """`training` opens examples for the BatchNorm statistics, or is None where there are none."""

    def __init__(
        self, timeline: Timeline, evaluator: Evaluator, training: Callable[[], Examples] | None
    ) -> None:
        self._timeline, self._state, self._evaluator = timeline, ModelState(evaluator.model), evaluator
        self._open_training = training
        self._layers = tracking_layers(evaluator.model, timeline.varying)
        # Measured once for each mixture, so that the model returned is the model scored.
        self._statistics: dict[tuple[float, ...], Statistics] = {}
        self.problem: str | None = None if training else "there was no training data to measure them on"
        self.averaged_statistics = False

    @cached_property
    def _training(self) -> Examples:
        assert self._open_training is not None
        examples = self._open_training()
        if len(examples) == 0:
            raise ValueError("the training data gave no examples")
        return examples

    def load_final(self) -> None:
        assert self._timeline.last is not None
        self._state.load(self._timeline.whole(self._timeline.last), self._evaluator.ranks)

    def load(self, weights: Tensor) -> None:
        self._state.load(self._timeline.mixture(weights), self._evaluator.ranks)
        used = weights.nonzero().flatten().tolist()
        if not self._layers or (len(used) == 1 and self._timeline.segments[used[0]].size == 1):
            return
        key = tuple(weights.tolist())
        if key not in self._statistics and self.problem is None:
            try:
                self._statistics[key] = refresh(self._layers, self._evaluator, self._training)
            except Exception as error:
                self.problem = f"measuring them on training data failed ({error})"
                self._state.load(self._timeline.mixture(weights), self._evaluator.ranks)
        if key in self._statistics:
            with torch.no_grad():
                set_statistics(self._layers, self._statistics[key])
        else:
            self.averaged_statistics = True
