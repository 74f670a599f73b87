"""The evaluator that scores a model by a loss of each example, on whichever examples a method asks for."""

import torch
from torch import Tensor

from awa_torch._choosing.interfaces import Candidate, Metric, Metrics, Units
from awa_torch._data.examples import Examples
from awa_torch._scoring.runner import LossRunner


class ExampleEvaluator:
    def __init__(self, metric: Metric, runner: LossRunner, examples: Examples) -> None:
        self.metric, self._runner, self._examples = metric, runner, examples
        self.units = Units(len(examples), len(examples))

    def score(self, candidate: Candidate, examples: Tensor | None = None) -> Metrics:
        candidate.load()
        numbers = torch.arange(self.units.count) if examples is None else examples
        losses = self._runner.losses(self._examples, numbers)
        return Metrics(float(losses.mean()), losses)
