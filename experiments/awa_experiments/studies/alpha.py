"""How often the race on unbounded losses replaces an incumbent at alpha = 0.05, when no rival is better.

Every rival is exactly as good as the incumbent, which is the hardest case for the promise.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch

import awa_torch as awa
from awa_experiments.summary import Estimate, markdown_table

# The losses of the candidates (rows; the incumbent is last) on each example. All rows have the same expectation.
Losses: TypeAlias = np.ndarray[Any, Any]

ALPHA, RIVALS, EXAMPLES = 0.05, 23, 3200
BATCHES = (8, 20, 80, EXAMPLES)


def _along_a_run(random: np.random.Generator) -> Losses:
    """A random walk, so that neighbours are alike."""
    return random.standard_normal((RIVALS + 1, EXAMPLES)).cumsum(0)


def _independent(random: np.random.Generator) -> Losses:
    return random.standard_normal((RIVALS + 1, EXAMPLES))


def _skewed(random: np.random.Generator, spread: float) -> Losses:
    """Log-normal losses of mean 1. Earlier candidates have longer tails, so a sample tends to flatter them."""
    spreads = np.linspace(spread, spread / 2, RIVALS + 1)[:, None]
    noise = 0.95 * random.standard_normal(EXAMPLES) + np.sqrt(1 - 0.95**2) * _independent(random)
    losses: Losses = np.exp(spreads * noise - spreads**2 / 2)
    return losses


def _rare(random: np.random.Generator, expected: int) -> Losses:
    """One rival, a little better on every example but the rare ones, on which it loses all of that."""
    rate = expected / EXAMPLES
    return np.stack([(random.random(EXAMPLES) < rate) - rate, np.zeros(EXAMPLES)])


CASES: dict[str, Callable[[np.random.Generator], Losses]] = {
    "normal, neighbours alike as in a run": _along_a_run,
    "normal, independent": _independent,
    **{
        f"log-normal, sigma {s} against the incumbent's {s / 2:g}": partial(_skewed, spread=s) for s in (1, 2)
    },
    **{f"decided by rare examples, {n} expected": partial(_rare, expected=n) for n in (30, 8, 3, 1)},
}


def replaced(losses: Losses, batches: int, generator: torch.Generator) -> float:
    """The chance that a rival wins."""
    rivals = len(losses) - 1
    scores = -losses.reshape(len(losses), batches, -1).mean(2)
    return 1 - float(awa.race(scores, [ALPHA / rivals] * rivals + [1 - ALPHA], generator, bounded=False)[-1])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.studies.alpha", description=__doc__)
    parser.add_argument("--draws", type=int, default=500, help="held-out sets for each case")
    draws = parser.parse_args(arguments).draws
    if draws < 2:
        parser.error("--draws must be at least 2.")
    rows = [["Losses", *(f"{count} batches" if count < EXAMPLES else "single examples" for count in BATCHES)]]
    for name, draw in CASES.items():
        random, generator = np.random.default_rng(0), torch.Generator().manual_seed(0)
        held_out_sets = (draw(random) for _ in range(draws))
        chances = [[replaced(losses, count, generator) for count in BATCHES] for losses in held_out_sets]
        rows.append([name, *(Estimate.of(column).show(1, 100) for column in zip(*chances, strict=True))])
    print(f"Incumbents replaced, in % of {draws} draws of {EXAMPLES:,} examples (mean ± standard error)\n")
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
