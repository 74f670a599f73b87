"""The evaluator that scores a model by a loss of each example, on whichever examples a method asks for."""

from collections.abc import Hashable

import torch
from torch import Tensor

from awa_torch._evaluation.data.examples import Examples
from awa_torch._evaluation.interfaces import Candidate, Metric, Metrics, Units
from awa_torch._evaluation.runner import LossRunner


class ExampleEvaluator:
    def __init__(self, metric: Metric, runner: LossRunner, examples: Examples) -> None:
        self.metric, self._runner, self._examples = metric, runner, examples
        self.units = Units(len(examples), len(examples))
        self._scored: dict[Hashable, Tensor] = {}

    def score(self, candidate: Candidate, examples: Tensor | None = None) -> Metrics:
        """A request that comes again, as for the table, is answered from memory."""
        numbers = torch.arange(self.units.count) if examples is None else examples
        request = candidate.key, numbers.cpu().numpy().tobytes()
        if candidate.key is None or request not in self._scored:
            candidate.load()
            self._scored[request] = self._runner.losses(self._examples, numbers)
        else:
            self._runner.advance(len(numbers))
        return Metrics(float(self._scored[request].mean()), self._scored[request].clone())
