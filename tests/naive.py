"""The definitions, computed the slow way, as the oracle for the fast code."""

from fractions import Fraction
from itertools import combinations, product
from math import prod

import numpy as np


def bern(y):
    y = [Fraction(value) for value in y]
    weights = [Fraction(0)] * len(y)
    for coins in product([0, 1], repeat=len(y)):
        chance = prod(p if heads else 1 - p for p, heads in zip(y, coins, strict=True))
        chosen = [i for i, heads in enumerate(coins) if heads] or range(len(y))
        for i in chosen:
            weights[i] += chance / len(chosen)
    return [float(weight) for weight in weights]


def bern_by_counting(y):
    """For larger n: the distribution of how many others come up heads, by dynamic programming."""
    weights = []
    for i, own in enumerate(y):
        others = np.ones(1)
        for p in y[:i] + y[i + 1 :]:
            others = np.convolve(others, [1 - p, p])
        weights.append(own * (others / np.arange(1, len(y) + 1)).sum() + (1 - own) * others[0] / len(y))
    return weights


def peel(y, baseline, layer_rule=bern):
    weights, floor = [0.0] * len(y), 0
    for level in sorted(set(baseline) - {0}):
        layer = [i for i, mass in enumerate(baseline) if mass >= level]
        for i, weight in zip(layer, layer_rule([y[i] for i in layer]), strict=True):
            weights[i] += (level - floor) * len(layer) * weight
        floor = level
    return weights


def pair(y):
    weights, pairs = [0.0] * len(y), list(combinations(range(len(y)), 2))
    for both in pairs:
        for i, weight in zip(both, bern([y[i] for i in both]), strict=True):
            weights[i] += weight / len(pairs)
    return weights


def running_average(states, step):
    """Of the states after each step, in which step t has the weight t^4 - (t - 1)^4."""
    weights = {t: (t**4 - (t - 1) ** 4) / step**4 for t in range(1, step + 1)}
    return {
        name: sum(weight * states[t][name].double() for t, weight in weights.items()).to(value.dtype)
        for name, value in states[step].items()
    }
