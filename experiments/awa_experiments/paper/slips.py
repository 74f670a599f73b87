"""Places where the printed paper is wrong. Each check shows the fault and that the correction holds."""

import math
from collections.abc import Iterator
from functools import partial

import torch

import awa_torch as awa
from awa_experiments.paper.claim import TOLERANCE, Bench, Claim
from awa_experiments.paper.failures import exponential_weights_shortfall
from awa_experiments.paper.values import kernel, success_ratio
from awa_torch import theory


def slips(bench: Bench) -> Iterator[Claim]:
    y = torch.tensor([0.2, 0.5, 0.7, 0.9], dtype=torch.float64)
    hatted, plain = awa.online_to_batch(y), awa.bern(y)
    printed_sum = float(plain.sum() / 2) + len(y) * 2 / len(hatted)
    yield Claim(
        "Slip: later iterates get 1/N, not 2/N",
        f"the weights sum to {hatted.sum():.3f}, not {printed_sum:.3f}",
        math.isclose(hatted.sum(), 1) and math.isclose(printed_sum, 1.5),
    )

    x = torch.cat([y, torch.ones_like(y)])  # a run whose second half is perfect
    unhatted, corrected = float(plain @ y), float(hatted @ x)
    yield Claim(
        "Slip: the draw uses the hatted weights",
        f"value {corrected:.3f}, not {unhatted:.3f}, against uniform's {x.mean():.3f}",
        unhatted < float(x.mean()) < corrected,
    )

    means = bench.random_means(range(2, 9))
    printed = max(float(x.square().sum() - x.sum() ** 2) for x in means)
    gains = [
        (theory.online_to_batch_gain(x), (theory.value(awa.bern, x) - float(x.mean())) / 2) for x in means
    ]
    yield Claim(
        "Slip: the printed gain is never positive; the corrected one is a true bound",
        f"printed at most {printed:.1e}; corrected up to {max(gains)[0]:.3f}",
        printed < TOLERANCE < max(gains)[0] and all(0 <= bound <= true + TOLERANCE for bound, true in gains),
    )

    x = torch.tensor([0.1, 0, 1], dtype=torch.float64)
    yield Claim(
        "Slip: the lemma K_ij >= F(x) is false, yet the bound built on it holds",
        f"at (0.1, 0, 1), K_12 = {kernel(x):.4f} and F = {success_ratio(x):.4f}",
        kernel(x) < success_ratio(x)
        and theory.bern_bounds(x).sparse <= theory.value(awa.bern, x) + TOLERANCE,
    )

    x, baseline = torch.tensor([0.7, 0, 0], dtype=torch.float64), [0.2, 0.3, 0.5]
    printed_terms = [float(x[2:].var(correction=0) / 0), float(x[1:].var(correction=0) / x[1:].mean())]
    found = theory.peel_bounds(x, baseline)
    yield Claim(
        "Slip: S_peel's bounds are 0/0 at k = n or a zero mean; those terms are 0",
        f"printed terms {printed_terms}; corrected bounds {found.dense:.3f} and {found.sparse:.3f}",
        all(map(math.isnan, printed_terms))
        and all(
            bound <= theory.value(partial(awa.peel, baseline=baseline), x) + TOLERANCE for bound in found
        ),
    )

    as_printed, right = (exponential_weights_shortfall(0, 11, flag) for flag in (True, False))
    yield Claim(
        "Slip: the figure's benchmark value has x_2, not 1 - x_2",
        f"at rate 0 the benchmark trails itself by {as_printed:.2f} as printed, by {right:.0e} corrected",
        right < TOLERANCE < as_printed,
    )
