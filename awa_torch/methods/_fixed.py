"""Methods whose weights depend on the steps alone."""

from itertools import pairwise

import torch

from awa_torch import baselines
from awa_torch._messages import the
from awa_torch.methods._base import Choice, Method, Scorer

# Over a stretch of more than this many of its spans, an EMA is no longer near a flat mean or the last iterate.
_MOST_SPANS = 2
_MOST_BLURRED = 0.1  # of its mass
_ITERATES_IN_A_SPAN = 64


class _Fixed(Method):
    needs_examples = False
    report_fraction = 1.0


class Final(_Fixed):
    """The final iterate."""

    name = "final"
    _is_in_every_table = True

    def choose(self, scorer: Scorer) -> Choice:
        return Choice(scorer.only(len(scorer) - 1), against="the final iterate is returned unscored")


class Uniform(_Fixed):
    """Equal weight on every recorded iterate."""

    name = "uniform"
    snapshots = "means"
    _is_in_every_table = True

    def choose(self, scorer: Scorer) -> Choice:
        return Choice(scorer.mean_of(0, len(scorer)), against="uniform weights are the baseline itself")


class Tail(_Fixed):
    """The mean of the last `fraction` of the recorded iterates, as in SWA and LAWA. No guarantee."""

    name = "tail"
    snapshots = "means"

    def __init__(self, fraction: float = 0.25) -> None:
        baselines.tail(1, fraction)
        self.fraction = fraction

    def choose(self, scorer: Scorer) -> Choice:
        # Snapshots may be means of stretches of unequal length. Rounded, or 0.07 * 100 would be more than 7.
        wanted = round(self.fraction * sum(scorer.sizes), 9)
        start = max(start for start in range(len(scorer)) if sum(scorer.sizes[start:]) >= wanted)
        return Choice(scorer.mean_of(start, len(scorer)), against="a tail average looks at no scores")


class EMA(_Fixed):
    """An exponential moving average with `decay` per optimizer step. No guarantee.

    Each snapshot gets the mass of the steps since the one before; the first also gets the starting mass.
    """

    name = "ema"
    snapshots = "means"

    def __init__(self, decay: float = 0.999) -> None:
        baselines.ema(1, decay)
        self.decay = decay

    @property
    def _sum_every(self) -> int:  # type: ignore[override]
        """Its span does not grow with the run, so neither may the spacing."""
        return max(int(1 / max(1 - self.decay, 1e-9) / _ITERATES_IN_A_SPAN), 1)

    def _blurs(self, steps: int) -> bool:
        return steps > 1 and steps * (1 - self.decay) > _MOST_SPANS

    def _limit(self, steps: int) -> str:
        return (
            f"An EMA with decay {self.decay} spans about {1 / (1 - self.decay):,.0f} steps, which snapshots "
            f"{steps:,} steps apart cannot resolve"
        )

    def _check_stretch(self, steps: int) -> None:
        if self._blurs(steps):
            least = 1 - float(f"{1 / steps:.0e}")
            raise ValueError(
                f"{self._limit(steps)}. Pass a decay of {least:.12g} or more, raise max_snapshots, or use "
                'method="tail".'
            )

    def choose(self, scorer: Scorer) -> Choice:
        steps = torch.tensor(scorer.steps, dtype=torch.float64, device="cpu")
        weights = torch.pow(self.decay, steps[-1] - steps).diff(prepend=steps.new_zeros(1))
        gaps = [scorer.sizes[0], *(later - earlier for earlier, later in pairwise(scorer.steps))]
        blurred = [place for place, gap in enumerate(gaps) if self._blurs(gap)]
        warnings = []
        if float(weights[blurred].sum()) > _MOST_BLURRED:
            heaviest = max(blurred, key=lambda place: float(weights[place]))
            warnings.append(
                f"{self._limit(gaps[heaviest])}. So {float(weights[heaviest]):.0%} of its weight really goes to "
                f"{the(scorer.describe(scorer.only(heaviest)))}."
            )
        return Choice(weights, against="an EMA looks at no scores", warnings=warnings)
