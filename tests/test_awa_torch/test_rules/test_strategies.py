import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import awa_torch as awa
import naive
from awa_torch import theory

scores = st.lists(st.sampled_from([0.0, 1.0]) | st.floats(0, 1), min_size=1, max_size=7)
UNARY = [awa.bern, awa.uniform, awa.erm, awa.pair, awa.online_to_batch, partial(awa.peel, baseline="ema")]


@st.composite
def scores_and_baseline(draw):
    y = draw(scores)
    masses = draw(st.lists(st.integers(0, 5), min_size=len(y), max_size=len(y)).filter(any))
    return y, [mass / sum(masses) for mass in masses]


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12)


def test_known_values():
    close(awa.bern([1, 0.5, 0, 0.25]), [2 / 3, 11 / 48, 0, 5 / 48])
    close(awa.peel([1, 0.3, 0.8, 0.6, 0], [0, 0.1, 0.2, 0.3, 0.4]), [0, 0.0608, 0.3768, 0.4088, 0.1536])
    close(awa.online_to_batch([0.3]), [0.5, 0.5])


@given(scores_and_baseline())
def test_strategies_match_their_definitions(case):
    y, baseline = case
    close(awa.bern(y), naive.bern(y))
    close(awa.peel(y, baseline), naive.peel(y, baseline))
    close(awa.pair(y), naive.pair(y) if len(y) > 1 else [1])


@pytest.mark.parametrize("shape", [lambda y: y, lambda y: y**8, lambda y: y**0.02, torch.round])
def test_exact_where_the_range_of_integration_is_cut(shape):
    generator = torch.Generator().manual_seed(0)
    y = shape(torch.rand(300, generator=generator, dtype=torch.float64)).tolist()
    masses = torch.tensor([0.0, 1, 2, 3, 9]).double()[torch.randint(5, (300,), generator=generator)]
    masses[:2] = 20
    baseline = (masses / masses.sum()).tolist()
    close(awa.bern(y), naive.bern_by_counting(y))
    close(awa.peel(y, baseline), naive.peel(y, baseline, naive.bern_by_counting))


def test_large_inputs_stay_exact():
    y = (torch.arange(200_000) % 4 == 0).double()
    torch.testing.assert_close(awa.bern(y), y / y.sum(), rtol=1e-10, atol=0)
    expected = torch.cat([torch.zeros(150_000), y[150_000:] / 12_500])
    torch.testing.assert_close(awa.peel(y, "tail"), expected, rtol=1e-10, atol=0)


@given(scores)
def test_weights_lie_on_the_simplex(y):
    for strategy in UNARY:
        assert strategy(y).min() >= 0
        close(strategy(y).sum(), 1)


@given(scores_and_baseline(), st.randoms())
def test_symmetry(case, random):
    y, baseline = map(np.array, case)
    order = random.sample(range(len(y)), len(y))
    for strategy in (awa.bern, awa.erm, awa.pair):
        close(strategy(y[order]), strategy(y)[order])
    close(awa.peel(y[order], baseline[order]), awa.peel(y, baseline)[order])


@given(scores_and_baseline())
def test_values_respect_both_bounds_and_the_baseline(case):
    x, baseline = case
    assert theory.value(awa.bern, x, multilinear=False) >= max(theory.bern_bounds(x)) - 1e-12
    bounds = theory.peel_bounds(x, baseline)
    assert theory.value(partial(awa.peel, baseline=baseline), x) >= max(bounds) - 1e-12
    assert min(bounds) >= np.dot(x, baseline) - 1e-12


def test_theory_has_the_right_values():
    close(theory.bern_bounds([0.1, 0.5, 0.9]), [0.66, 0.5 + 0.955 * (0.32 / 3) / 0.5])
    close(theory.online_to_batch_gain([0.1, 0.5, 0.9]), 0.955 * (0.32 / 3))
    close(theory.peel_bounds([0.5, 0.6], [1 / 3, 2 / 3]), [0.57, 17 / 30 + 2 / 3 * 0.8 * 0.0025 / 0.55])
    close(theory.value(awa.erm, [0.2, 0.9]), 0.55 + 0.7**2 / 2)
    assert theory.bern_bounds([0, 0]) == (0, 0)
    assert theory.value(awa.bern, [0.25] * 1000) == pytest.approx(0.25)
    with pytest.raises(ValueError, match="limit is n = 16"):
        theory.value(awa.erm, [0.5] * 17)


@pytest.mark.parametrize("strategy", UNARY)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_batch_dimensions_and_dtype(strategy, dtype):
    y = torch.rand(2, 3, 5, generator=torch.Generator().manual_seed(0)).to(dtype)
    weights = strategy(y)
    assert weights.dtype == dtype
    torch.testing.assert_close(weights[1, 2], strategy(y[1, 2]))
    assert strategy(y[:0]).shape[:2] == (0, 3)


def test_arrays_and_integers_are_accepted():
    assert awa.bern(np.array([0.25, 0.5], dtype=np.float32)[::-1]).dtype == torch.float32
    close(awa.bern(torch.tensor([True, False])), [1, 0])


@pytest.mark.parametrize("strategy", UNARY)
@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "empty"),
        ([0.5, np.nan], r"y\[1\] is nan"),
        ([[0, 1], [1.0001, 0]], r"y\[1, 0\] is 1.0001"),
        (["a"], "numbers"),
    ],
)
def test_bad_scores_are_named(strategy, y, message):
    with pytest.raises(ValueError, match=message):
        strategy(y)


@pytest.mark.parametrize(
    ("baseline", "message"),
    [
        ([1.5, -0.5], r"baseline\[1\] is -0.5"),
        ([0.5, 0.6], "sums to 1.1"),
        ([1], "1 entries for 2"),
        ("last", "'tail'"),
    ],
)
def test_bad_baselines_are_named(baseline, message):
    with pytest.raises(ValueError, match=message):
        awa.peel([0.5, 0.5], baseline)


def test_named_baselines():
    close(awa.baselines.polynomial(3, 2), np.array([1, 4, 9]) / 14)
    close(awa.baselines.ema(3, 0.5), np.array([1, 2, 4]) / 7)
    assert awa.baselines.tail(100, 0.07).count_nonzero() == 7


def test_select_draws_by_the_weights_from_its_generator():
    weights = torch.tensor([0.0, 0.2, 0.0, 0.8, 0.0]).expand(20_000, 5)
    draws = awa.select(weights, torch.Generator().manual_seed(0))
    assert set(draws.tolist()) == {1, 3}
    assert (draws == 1).double().mean() == pytest.approx(0.2, abs=0.01)
    assert torch.equal(draws, awa.select(weights, torch.Generator().manual_seed(0)))
    assert type(awa.select([0.5, 0.5])) is int


def test_lightning_is_never_imported():
    code = "import sys, awa_torch, awa_torch._checkpoints.command; "
    code += "sys.exit(any('lightning' in module.partition('.')[0] for module in sys.modules))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
