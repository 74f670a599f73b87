"""Weigh separate models, rather than the snapshots of one run, with the same methods and scoring."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, closing
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch import methods
from awa_torch._evaluation.data.examples import Examples
from awa_torch._evaluation.data.loaders import check_loader
from awa_torch._evaluation.forward import Forward
from awa_torch._evaluation.interfaces import Wording
from awa_torch._evaluation.runner import LossRunner
from awa_torch._messages import warn
from awa_torch._model.ranks import Ranks
from awa_torch.losses import _is_bounded, _LossFn, zero_one
from awa_torch.methods import Choice, Method, Peel, Race, Scorer
from awa_torch.methods._guarantee import Guarantee, state_guarantee
from awa_torch.methods._race import TIED

_WORDING = Wording("model", "number")


def _with_baseline(method: str | Method, baseline: Tensor) -> Method:
    if method == "peel":
        return Peel(baseline.tolist())
    if method == "race":
        # The present mixture is often better than any one member, so it competes too, with half the mass.
        candidates = [*baseline.new_ones(len(baseline)).diag().tolist(), baseline.tolist()]
        masses = [*(baseline / 2).tolist(), 0.5]
        return Race(candidates, masses)
    return methods._resolve(method)


class Members:
    """`load(weights)` makes `model` compute that mixture of the members."""

    def __init__(self, model: nn.Module, load: Callable[[Tensor], None], loss_fn: _LossFn | None) -> None:
        loss_fn = loss_fn or zero_one
        self._runner = LossRunner(Forward(model), loss_fn, Ranks())
        self._bounded = _is_bounded(loss_fn)
        self._load = load

    def examples(self, data: Iterable[Any]) -> AbstractContextManager[Examples]:
        check_loader(data, "data")
        return closing(self._runner.open(data, None))

    def weigh(
        self, method: str | Method, baseline: Tensor, examples: Examples, numbers: Tensor, seed: int
    ) -> Choice:
        if len(numbers) == 0:
            raise ValueError("data is empty. Pass a loader with at least one labelled example.")

        self._runner.seed = seed

        def losses(weights: Tensor, positions: Tensor) -> Tensor:
            self._load(weights)
            return self._runner.losses(examples, numbers[positions])

        n, generator = len(baseline), torch.Generator().manual_seed(seed)
        scorer = Scorer(
            range(n), [1] * n, len(numbers), losses, generator, bounded=self._bounded, wording=_WORDING
        )
        choice = _with_baseline(method, baseline).choose(scorer)
        for message in choice.warnings:
            warn(message)
        return choice


def members_guarantee(choice: Choice, voided_by: str | None, convex_in: str) -> Guarantee:
    assumption = "the examples are independent draws that influenced no model"
    kind, sentence = state_guarantee(choice, False, voided_by, assumption, _WORDING.noun, convex_in)
    return Guarantee(kind, f"{sentence} {TIED}" if TIED in choice.notes else sentence)
