"""The values of the paper's strategies, its lemmas and its bounds."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import awa_torch as awa
from awa_experiments.paper.claim import Bench, Claim, equal, grid, never_negative, outcome_chances
from awa_torch import theory

enumerated = partial(theory.value, multilinear=False)


def kernel(x: Tensor) -> float:
    """K_12: the integral over [0, 1] of the product of 1 - t x_k over the other entries."""
    integrand = np.polynomial.Polynomial([1.0])
    for other in x[2:].tolist():
        integrand *= np.polynomial.Polynomial([1, -other])
    return float(integrand.integ()(1))


def success_ratio(x: Tensor) -> float:
    """The paper's F(x)."""
    return float((1 - (1 - x).prod()) / x.sum())


def small_cases(bench: Bench) -> Iterator[Claim]:
    yield equal(
        "Two items: the value is the mean plus (x1 - x2)^2 / 2",
        [
            enumerated(awa.bern, x) - float(x.mean() + (x[0] - x[1]) ** 2 / 2)
            for x in bench.random_means(range(2, 3))
        ],
    )
    means = bench.random_means(range(2, 6))
    pairs = [enumerated(awa.pair, x) for x in means]
    berns = [enumerated(awa.bern, x) for x in means]
    cases = list(zip(means, pairs, berns, strict=True))
    yield equal(
        "S_pair: the value is the mean plus n / (n - 1) var",
        [p - float(x.mean() + x.var()) for x, p, _ in cases],
    )
    yield never_negative(
        "uniform <= S_pair <= S_bern", [min(p - float(x.mean()), b - p) for x, p, b in cases]
    )
    yield equal("S_bern's value is <q(x), x>", [b - theory.value(awa.bern, x) for x, _, b in cases])


def formulas(bench: Bench) -> Iterator[Claim]:
    gaps = []
    means = bench.random_means(range(2, 8))
    for y in means:
        subsets, chances = (part[1:] for part in outcome_chances(y))
        sizes, none = subsets.sum(1), (1 - y).prod() / len(y)
        direct = none + (chances / sizes) @ subsets
        alternating = none + ((-1) ** (sizes - 1) / sizes * (y**subsets).prod(1)) @ subsets
        gaps += [float((form - awa.bern(y)).abs().max()) for form in (direct, alternating)]
    yield equal("The direct and the alternating sum both give S_bern", gaps)
    yield equal(
        "q_1 - q_2 = (x_1 - x_2) K_12",
        [float(-awa.bern(x).diff()[0] + x.diff()[0] * kernel(x)) for x in means],
    )
    yield never_negative("K_12 >= 1 / (n - 1)", [kernel(x) - 1 / (len(x) - 1) for x in means])
    raised = [(x, torch.cat([(x[:1] + 1) / 2, x[1:]])) for x in means if x.sum() > 1e-3]
    yield never_negative(
        "F falls in each coordinate", [success_ratio(x) - success_ratio(up) for x, up in raised]
    )
    yield never_negative("1 - prod(1 - x) >= mean(x)", [float(1 - (1 - x).prod() - x.mean()) for x in means])


def bounds(bench: Bench) -> Iterator[Claim]:
    means = bench.random_means(range(1, 40, 3))
    yield never_negative(
        "Both bounds on S_bern's value",
        [theory.value(awa.bern, x) - max(theory.bern_bounds(x)) for x in means],
    )
    baselines = [(p + 1e-3) / (p + 1e-3).sum() for p in bench.random_means(range(1, 40, 3), seed=1)]
    yield never_negative(
        "Both bounds on S_peel's value, hence no worse than its baseline",
        [
            min(theory.value(partial(awa.peel, baseline=p), x) - max(found), min(found) - float(p @ x))
            for x, p in zip(means, baselines, strict=True)
            for found in [theory.peel_bounds(x, p)]
        ],
    )
    gaps = []
    for p in baselines:
        order, masses = theory.peeling(p)
        gaps.append(float(((masses / torch.arange(len(p), 0, -1)).cumsum(0) - p[order]).abs().max()))
    yield equal("The peeled layers mix back to the baseline", gaps)

    n, figure = 20, Figure(figsize=(9, 3.4), layout="constrained")
    families = [torch.where(torch.arange(n) < good, 0.99, 0.01).double() for good in range(1, n)]
    families.append(torch.linspace(0.98, 1, n).double())
    gains = torch.tensor(
        [[theory.value(awa.bern, x), *theory.bern_bounds(x), float(x.mean())] for x in families]
    )
    gains = gains[:, :3] - gains[:, 3:]
    for axes, part, title in zip(
        figure.subplots(1, 2), (slice(0, 10), slice(14, n - 1)), ("Sparse", "Dense"), strict=True
    ):
        for column, (label, style) in enumerate(
            [("true value", "o-"), ("first bound", "--"), ("second bound", "-.")]
        ):
            axes.plot(range(1, n)[part], gains[part, column], style, label=label)
        axes.set(xlabel=f"means at 0.99 among {n}, the rest at 0.01", ylabel="gain over uniform", title=title)
        axes.locator_params(axis="x", integer=True)
        axes.legend(frameon=False)
    bench.save(figure, "bounds")
    sparse, dense = float(gains[0, 2] / gains[0, 1]), float(gains[-1, 2] / gains[-1, 1])
    yield Claim(
        "The second bound is far better for sparse means, slightly worse for dense",
        f"its gain is {sparse:.1f} and {dense:.3f} times the first's",
        sparse > n / 2 and (n - 1) / n <= dense < 1,
    )


def equivalent_strategies(bench: Bench) -> Iterator[Claim]:
    # The appendix's table, as multiples of c added to 1/3, for outcomes 000 to 111.
    shifts = torch.tensor(
        [[0, 0, 0], [-1, 1, 0], [1, 0, -1], [0, 1, -1], [0, -1, 1], [-1, 0, 1], [1, -1, 0], [0, 0, 0]]
    )
    table = dict(zip(map(tuple, grid([0, 1], 3).tolist()), (1 + shifts.double()) / 3, strict=True))
    yield equal(
        "The appendix's strategy differs from uniform yet has its value",
        [
            enumerated(lambda y: table[tuple(y.tolist())], x) - float(x.mean())
            for x in bench.random_means(range(3, 4))
        ],
    )
