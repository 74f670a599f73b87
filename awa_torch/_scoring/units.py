"""Units of evidence: single examples or, for a measure of whole batches, small random samples."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from awa_torch._model.batches import cloned
from awa_torch._rules.bracket import shuffled
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.examples import Examples, Piece
from awa_torch._scoring.isolation import Memento, creating_on, derived_seed
from awa_torch._scoring.measure import Measure, weighted_mean

# The numbers of the examples in each step of a small validation epoch.
_Unit = Sequence[Tensor]

_MOST_UNITS, _ENOUGH_UNITS, FEWEST_UNITS = 200, 50, 20
_LARGE_ENOUGH, _POOLED_SIZE = 32, 16


class Singles:
    """Each example is a unit."""

    size: float = 1

    def __init__(self, evaluator: Evaluator, examples: Examples) -> None:
        self._evaluator, self.examples = evaluator, examples

    def __len__(self) -> int:
        return len(self.examples)

    def losses(self, numbers: Tensor) -> Tensor:
        return self._evaluator.losses(self.examples, numbers)


class Samples:
    """Each unit is a small validation epoch, which all ranks run together as they would a whole one."""

    def __init__(self, evaluator: Evaluator, measure: Measure, examples: Examples, deal: bool = True) -> None:
        self._evaluator, self._measure, self.examples = evaluator, measure, examples
        self._own_batches = examples.own_batches()
        self._units: Sequence[_Unit] = [[batch] for batch in self._own_batches]
        if deal and examples.step_size and (dealt := self._dealt(examples.step_size)):
            try:
                self._figures(dealt[:1], whole=False)
                self._units = dealt
            except Exception:
                pass  # some models take only batches of the loader's own size
        self.size = sum(len(step) for unit in self._units for step in unit) / max(len(self._units), 1)

    def _dealt(self, step_size: int) -> list[_Unit]:
        total, ranks = len(self.examples), self._evaluator.ranks.size
        size = max(
            math.ceil(total / _MOST_UNITS),
            min(total // _ENOUGH_UNITS, step_size, _LARGE_ENOUGH),
            min(total // FEWEST_UNITS, _POOLED_SIZE) if self._measure.pooled else 0,
            min(2 * ranks, step_size),  # code that squeezes its tensors breaks on a batch of one
        )
        order = shuffled(total, torch.Generator().manual_seed(derived_seed(self._evaluator.seed, "units")))
        samples = order[: total // size * size].reshape(-1, size)
        return [sample.tensor_split(math.ceil(size / step_size)) for sample in samples]

    def __len__(self) -> int:
        return len(self._units)

    def losses(self, numbers: Tensor) -> Tensor:
        return self._measure.as_loss(self._figures([self._units[n] for n in numbers.tolist()], whole=False))

    def whole_figure(self) -> float:
        """What a validation epoch over the loader's own batches would report."""
        return float(self._figures([self._own_batches], whole=True))

    def _figures(self, units: Sequence[_Unit], whole: bool) -> Tensor:
        evaluator, ranks, of_unit = self._evaluator, self._evaluator.ranks, self._measure.of_unit
        assert of_unit is not None
        steps = [step for unit in units for step in unit]
        pieces = evaluator.paired(self.examples.batches(steps), [int(step[0]) for step in steps])

        def batches(unit: _Unit, sizes: list[int]) -> Iterator[tuple[Any, int]]:
            for step, piece in zip(unit, islice(pieces, len(unit)), strict=True):
                batch, size = self._batch_of(piece)
                sizes.append(size)
                yield evaluator.prepare(batch), size
                evaluator.advance(len(step))

        def figure(unit: _Unit) -> tuple[float, float]:
            sizes: list[int] = []
            with creating_on(evaluator.users_device):
                value = of_unit(batches(unit, sizes), whole)
            return (math.nan, 0) if value is None else (value, sum(sizes))

        own = []
        with evaluator.eval_mode(evaluator.model):
            everything, attributes = Memento(evaluator.model), Memento(evaluator.model, buffer_values=False)
            try:
                for unit in units:
                    own.append(ranks.together(lambda unit=unit: figure(unit)))  # type: ignore[misc]
                    attributes.restore()
                next(pieces, None)
            finally:
                everything.restore()
        means = [weighted_mean(parts) for parts in zip(*ranks.gather(own), strict=True)]
        return torch.tensor([math.nan if mean is None else mean for mean in means], dtype=torch.float64)

    def _batch_of(self, piece: Piece | None) -> tuple[Any, int]:
        if piece is not None:
            return piece.batch, piece.size
        # A validation step may be a collective, so a rank with no examples in it must take it too.
        with creating_on("cpu"):
            return cloned(self.examples.any_batch()), 0
