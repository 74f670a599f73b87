"""What a search's choice suggests about the run."""

from torch import Tensor

from awa_torch._evaluation.comparison import standard_error
from awa_torch._evaluation.interfaces import Evaluator, Metrics, Snapshots
from awa_torch.methods import Scorer
from awa_torch.methods._windows import snapshots_in

_LATEST_EARLY_END = 0.75  # of the run
# A hint needs a gap of this share of the value, and of so many standard errors where there are any.
_LEAST_GAP, _LEAST_ERRORS = 0.02, 2


def _is_clearly_better(one: Metrics, other: Metrics, evaluator: Evaluator) -> bool:
    gap = evaluator.metric.as_loss(other.value) - evaluator.metric.as_loss(one.value)
    is_noise = gap < _LEAST_ERRORS * standard_error(one, other, evaluator.units)
    return bool(gap > _LEAST_GAP * abs(other.value)) and not is_noise


def advice_on(snapshots: Snapshots, evaluator: Evaluator, scorer: Scorer, best: Tensor) -> str | None:
    """It scores nothing that the search has not."""
    end = int(best.nonzero().max())
    if snapshots.wording.names or sum(scorer.sizes[: end + 1]) > _LATEST_EARLY_END * sum(scorer.sizes):
        return None
    endings = [scorer.mean_of(*snapshots_in(scorer, start, 32)) for start in (32, 28)]
    chosen, *others = (evaluator.score(snapshots.mix(weights)) for weights in (best, *endings))
    if all(_is_clearly_better(chosen, other, evaluator) for other in others):
        place = f"{snapshots.wording.unit} {scorer.steps[end]:,}"
        return f"The run may overfit after {place}, as its end measures clearly worse."
    return None
