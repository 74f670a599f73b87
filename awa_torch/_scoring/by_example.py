"""The first way to a score: a loss of each example, on whichever examples a method asks for."""

from collections.abc import Callable, Iterable
from itertools import count, islice
from typing import Any

from torch import Tensor

from awa_torch._data.examples import Examples
from awa_torch._data.loaders import batches_of
from awa_torch._model.batches import cloned, examples_in
from awa_torch._scoring.by_validation import LoggedMetrics, mean_of, pooled
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.measure import Candidate


class ExampleScores:
    """Each example is a unit."""

    size, sizes, shortage = 1.0, None, None

    def __init__(self, evaluator: Evaluator, examples: Examples) -> None:
        self._evaluator, self._examples = evaluator, examples

    def __len__(self) -> int:
        return len(self._examples)

    def losses(self, candidate: Candidate, numbers: Tensor) -> Tensor:
        candidate.load()
        return self._evaluator.losses(self._examples, numbers)


def validate_by_loss(
    evaluator: Evaluator,
    name: str,
    loader: Iterable[Any],
    most: int | None,
    at_first_batch: Callable[[], None],
) -> LoggedMetrics:
    """A loss that gives one number for a batch is a validation of its own, over the loader's batches."""
    heard, ranks, batches = LoggedMetrics(), evaluator.ranks, islice(batches_of(loader), most)
    with evaluator.eval_mode(evaluator.model):
        for number in count():
            batch = ranks.together(lambda: next(batches, None))
            if any(ranks.gather(batch is None)):
                break
            if number == 0:
                heard.first_batch = evaluator.prepare(cloned(batch))
            size = examples_in(batch)
            heard.steps[name].append((number, ranks.together(lambda b=batch: float(evaluator.call(b))), size))  # type: ignore[misc]
            heard.examples += size
    heard.figures[name] = mean_of(*pooled(ranks.gather(heard.steps[name])))
    return heard
