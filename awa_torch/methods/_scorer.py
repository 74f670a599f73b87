"""Give a method the `Scorer` of some snapshots and an evaluator."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from awa_torch._evaluation.interfaces import Candidate, Evaluator, Snapshots, Units
from awa_torch._evaluation.subset import Subset
from awa_torch._model.sandbox.defaults import derived_seed
from awa_torch._rules.strategies import shuffled
from awa_torch.methods import Method, Scorer

_MOST_UNITS_FOR_SCALE = 8


class NotAMeanError(Exception):
    """A candidate's batches do not add up as the first one's did."""


@dataclass(frozen=True)
class Squash:
    """An increasing map of any loss into [0, 1], steepest around `centre`. NaN counts as the worst."""

    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def around(cls, losses: Tensor) -> "Squash":
        """Fit to losses on examples that will not be scored."""
        finite = losses[losses.isfinite()]
        if len(finite) == 0:
            return cls()
        centre = float(finite.median())
        return cls(centre, float((finite - centre).abs().median()) or abs(centre) or 1.0)

    def __call__(self, losses: Tensor) -> Tensor:
        # Unlike a sigmoid this never rounds to 0 or 1, so far-off models stay in order.
        return (0.5 + torch.atan((losses - self.centre) / self.scale) / torch.pi).nan_to_num(1.0).clamp(0, 1)


def is_squashed(method: Method, evaluator: Evaluator) -> bool:
    metric = evaluator.metric
    return method.needs_bounded_loss and (metric.own or (method._maps_any_loss and not metric.bounded))


def _losses(evaluator: Evaluator, candidate: Candidate, examples: Tensor) -> Tensor:
    if (losses := evaluator.score(candidate, examples).losses) is None:
        raise NotAMeanError
    return losses


def _fit_squash(snapshots: Snapshots, evaluator: Evaluator, seed: int) -> tuple[Evaluator, Squash]:
    """The map into [0, 1] is fitted on a few units, which are then scored no more."""
    units = evaluator.units
    if units.batches is not None:
        return evaluator, Squash()
    order = shuffled(units.count, torch.Generator().manual_seed(derived_seed(seed, "scale")))
    count = min(max(len(order) // 8, 1), _MOST_UNITS_FOR_SCALE)
    models = snapshots.final, snapshots.mix(uniform_weights(snapshots))
    losses = torch.cat([_losses(evaluator, model, order[:count]) for model in models])
    return Subset(evaluator, order[count:]) if units.count > 1 else evaluator, Squash.around(losses)


def uniform_weights(snapshots: Snapshots) -> Tensor:
    sizes = torch.tensor(snapshots.sizes, dtype=torch.float64, device="cpu")
    return sizes / sizes.sum()


def scorer_for(method: Method, snapshots: Snapshots, evaluator: Evaluator | None, seed: int) -> Scorer:
    is_whole = evaluator is not None and evaluator.units.whole
    squash: Callable[[Tensor], Tensor] = torch.clone
    if evaluator is not None and is_squashed(method, evaluator):
        evaluator, squash = _fit_squash(snapshots, evaluator, seed)

    def losses(weights: Tensor, examples: Tensor) -> Tensor:
        if evaluator is None:
            raise ValueError("This method scores snapshots, so it must set needs_examples = True.")
        return squash(_losses(evaluator, snapshots.mix(weights), examples))

    def whole(weights: Tensor) -> float:
        assert evaluator is not None
        loss = evaluator.metric.as_loss(evaluator.score(snapshots.mix(weights)).value)
        return float(squash(torch.tensor(loss, dtype=torch.float64, device="cpu")))

    units = Units(0, 0) if evaluator is None else evaluator.units
    return Scorer(
        steps=snapshots.steps,
        sizes=snapshots.sizes,
        examples=units.count,
        losses=losses,
        generator=torch.Generator().manual_seed(derived_seed(seed, "choice")),
        first_steps=snapshots.first_steps,
        unseen=units.unseen,
        batches=units.batches if units.count > 1 else None,
        ends_with_final=snapshots.ends_with_final,
        bounded=evaluator is not None and evaluator.metric.bounded,
        unit_size=units.size,
        mark_long_shot=snapshots.mark_unlikely,
        unit_sizes=units.sizes,
        whole=whole if is_whole else None,
        shortage=units.why_no_more,
        wording=snapshots.wording,
    )
