"""The race on unbounded scores: the best mean score wins, after a handicap.

With mean scores m, the winner is drawn by softmax(m / T + b). The handicaps b are those at which equally good
candidates win by their masses p: over the error e of the means, softmax(e / T + b) averages to p. That is all
that the promise needs, so the temperature T affects only the power.
"""

from typing import Any, TypeAlias

import numpy as np
import torch

from awa_torch._rules.strategies import random_fractions

Array: TypeAlias = np.ndarray[Any, Any]

FEWEST_UNITS = 8
_FEWEST_DRAWS, _MOST_DRAWS = 2000, 200_000
_TOLERANCE = 0.01  # of each mass
_COOLING = 4
_MOST_STEPS = 200  # at one temperature
_LONGEST_STEP = 20
_ROUNDING = 1e-12  # of the largest score


def handicap_chances(scores: Array, masses: Array, sizes: Array, generator: torch.Generator | None) -> Array:
    """Each candidate's chance, from finite (candidates, units) scores. Units count by their `sizes`."""
    chances, live = np.zeros(len(masses)), masses > 0
    masses, shares = masses[live] / masses.sum(), sizes / sizes.sum()
    chances[live] = masses
    if len(masses) == 1 or np.count_nonzero(sizes) < FEWEST_UNITS:
        return chances
    scores = scores[live] / (np.abs(scores[live]).max() or 1)
    # What all candidates share on a unit decides nothing.
    scores = scores - scores[(scores @ shares).argmax()]
    means = scores @ shares
    # root.T @ root is the covariance of the means. For equal shares, 1 / (1 - share) is the usual n / (n - 1).
    _, root = np.linalg.qr(((scores - means[:, None]) * shares / np.sqrt(1 - shares)).T)
    # A cold fit gives each candidate at least one draw's chance, which must be small beside the challengers' mass.
    needed = 4 * len(masses) / max(1 - masses.max(), _ROUNDING)
    draws = int(np.clip(needed, _FEWEST_DRAWS, _MOST_DRAWS))
    errors = _draw_errors(root, max(1 / (shares @ shares) - 1, 1), draws, generator)

    # Cool a step at a time, each fit starting from the last. Any temperature that was fitted keeps the promise.
    handicaps = np.zeros(len(masses))  # in units of score
    for temperature in _temperatures(root)[: None if needed <= _MOST_DRAWS else 1]:
        offsets = _fit((errors + handicaps) / temperature + np.log(masses), masses)
        if offsets is None:
            break
        handicaps += temperature * offsets
        chances[live] = _softmax((means + handicaps) / temperature + np.log(masses))
    return chances


def _draw_errors(root: Array, degrees: float, draws: int, generator: torch.Generator | None) -> Array:
    """(draws, candidates) from a Student t."""
    random = np.random.default_rng(int(random_fractions((), generator) * 2**53))
    normal = random.standard_normal((draws, len(root))) @ root
    errors: Array = normal / np.sqrt(random.chisquare(degrees, (draws, 1)) / degrees)
    return errors


def _temperatures(root: Array) -> Array:
    """From the largest standard error of a difference, down to a tenth of that between close rivals.

    An average over all candidates would let a wrecked one blur the differences between the sound ones.
    """
    distances = np.stack([np.linalg.norm(root - column[:, None], axis=0) for column in root.T])
    hottest = max(distances.max(), _ROUNDING)
    to_nearest = np.where(distances > _ROUNDING, distances, hottest).min(1)
    coldest = np.quantile(to_nearest, 0.25, method="lower") / 10
    return np.geomspace(hottest, coldest, 1 + int(np.ceil(np.log(hottest / coldest) / np.log(_COOLING))))


def _softmax(logits: Array) -> Array:
    odds = np.exp(logits - logits.max(-1, keepdims=True))
    chances: Array = odds / odds.sum(-1, keepdims=True)
    return chances


def _fit(logits: Array, masses: Array) -> Array | None:
    """The b at which softmax(logits + b) averages to `masses`, or None if it is not found.

    It minimises the convex mean(logsumexp(logits + b)) - masses @ b, by damped Newton steps.
    """
    offsets, damping = np.zeros(len(masses)), 0.01
    for _ in range(_MOST_STEPS):
        wins = _softmax(logits + offsets)
        won = wins.mean(0)
        if (np.abs(won - masses) <= _TOLERANCE * masses).all():
            return offsets
        curvature = np.diag(won + damping * masses) - wins.T @ wins / len(wins)
        step = np.linalg.solve(curvature, masses - won).clip(-_LONGEST_STEP, _LONGEST_STEP)
        if np.log(wins @ np.exp(step)).mean() < masses @ step:
            offsets, damping = offsets + step, max(damping / 4, 1e-9)
        else:
            damping *= 8
    return None
