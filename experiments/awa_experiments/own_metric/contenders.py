"""The search and its rivals, all of which watch one run."""

import statistics
from collections.abc import Callable, Collection

from torch import nn

import awa_torch as awa
from awa_experiments.head_to_head import labels
from awa_experiments.head_to_head.peers import BestCheckpoint, as_rival, holding, moving_averages
from awa_experiments.head_to_head.trainings import checked

VALIDATIONS = 20
# One value for each episode, or one in all. Higher is better.
Evaluate = Callable[[nn.Module], Collection[float]]


class Contenders:
    def __init__(self, model: nn.Module, evaluate: Evaluate, folder: str) -> None:
        self._model, self._evaluate = model, evaluate
        self._averager = awa.Averager(model, folder, evaluate=evaluate, mode="max", verbose=False)
        self._best, self._averages, self._steps = BestCheckpoint(), moving_averages(), 0

    def step(self) -> None:
        self._steps += 1
        self._averager.step()
        for average in self._averages.values():
            average.see(self._model)

    def validate(self) -> None:
        """Keeps the raw weights if they are the best so far."""
        self._best.see(self._model, self._steps, -statistics.fmean(self._evaluate(self._model)))

    def scores(self, test: Evaluate) -> dict[str, float]:
        """Of each contender, once training is over. Nothing is chosen by `test`."""
        model = self._model
        scores, rivals = {labels.FINAL: statistics.fmean(test(model))}, {}
        for label, peer in ({labels.BEST_CHECKPOINT: self._best} | self._averages).items():
            rivals[f"own {label}"] = as_rival(model, peer.weights)
            with holding(model, peer.weights):
                scores[label] = statistics.fmean(test(model))
        for label, given in ((labels.WITHOUT_RIVALS, None), (labels.SEARCH, rivals)):
            checked(self._averager.finish(rivals=given))
            scores[label] = statistics.fmean(test(model))
        return scores
