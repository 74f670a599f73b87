"""Methods whose weights depend on the steps alone."""

import torch

from awa_torch import baselines
from awa_torch.methods._base import Choice, Method, Scorer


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
    _is_in_every_table = True

    def choose(self, scorer: Scorer) -> Choice:
        return Choice(scorer.mean_of(0, len(scorer)), against="uniform weights are the baseline itself")


class Tail(_Fixed):
    """The mean of the last `fraction` of the recorded iterates, as in SWA and LAWA. No guarantee."""

    name = "tail"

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

    def __init__(self, decay: float = 0.999) -> None:
        baselines.ema(1, decay)
        self.decay = decay

    def choose(self, scorer: Scorer) -> Choice:
        steps = torch.tensor(scorer.steps, dtype=torch.float64, device="cpu")
        mass_up_to = torch.pow(self.decay, steps[-1] - steps)
        return Choice(mass_up_to.diff(prepend=steps.new_zeros(1)), against="an EMA looks at no scores")
