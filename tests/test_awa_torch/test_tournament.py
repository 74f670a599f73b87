import math
import random
from functools import cache
from itertools import product

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import awa_torch as awa
import naive
from awa_torch._rules import bracket as _bracket
from awa_torch._rules import duels as _duels
from awa_torch.methods import Scorer, Tournament


@given(st.integers(0, 300), st.integers(0, 300), st.sampled_from([0, 0.04, 0.1, 0.5, 0.9, 1]))
def test_sign_test_matches_exact_arithmetic(wins, losses, level):
    assert _duels.sign_test(wins, losses, level) == pytest.approx(
        naive.sign_test(wins, losses, level), abs=1e-10
    )


def test_sign_test_known_values():
    assert _duels.sign_test(59, 41, 0.04) == pytest.approx(0.7282109677897448, abs=1e-10)
    assert _duels.sign_test(2, 6, 0.9) == pytest.approx(57 / 140)
    assert (_duels.sign_test(10**5, 0, 0.01), _duels.sign_test(0, 10**5, 0.99)) == (1, 0)


@given(st.floats(-8, 8), st.sampled_from([1, 2, 3, 4, 5, 30, 31, 2000]))
def test_student_tail_matches_scipy(t, degrees):
    assert _duels.student_tail(t, degrees) == pytest.approx(scipy.stats.t.sf(t, degrees), abs=1e-8)


def test_t_duel_has_its_level_and_sees_what_rounding_discards():
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(2000, 10, generator=generator, dtype=torch.float64)
    assert np.mean([_duels.t_test(row, 0.2) for row in noise]) == pytest.approx(0.2, abs=0.025)
    shared = 100 * noise[:200, 0]
    assert awa.tournament(torch.stack([shared, shared + 1e-3]), [0.9, 0.1], duel="t").tolist() == [0, 1]


def test_rounding_keeps_the_mean_difference():
    generator = torch.Generator().manual_seed(0)
    chances = [awa.tournament([[0.9], [0.5]], generator=generator)[0] for _ in range(1500)]
    assert np.mean(chances) == pytest.approx(float(awa.bern([0.9, 0.5])[0]), abs=0.02)


@cache
def duel_over_every_rounding(differences, level):
    total = 0
    for kept in product([False, True], repeat=len(differences)):
        chance = math.prod(abs(d) if keep else 1 - abs(d) for d, keep in zip(differences, kept, strict=True))
        signs = [d > 0 for d, keep in zip(differences, kept, strict=True) if keep]
        total += chance and chance * _duels.sign_test(sum(signs), len(signs) - sum(signs), level)
    return total


def fresh_folds(scores, baseline):
    return awa.tournament(scores, baseline).tolist()


def one_fold_for_every_round(scores, baseline):
    folds = [torch.arange(scores.shape[1])] * _bracket.count_rounds(baseline)
    chances = _bracket.play(baseline, folds, lambda candidate, fold: scores[candidate, fold], "sign", None)
    return [chances.get(candidate, 0) for candidate in range(len(baseline))]


def best_shared_score(scores, baseline):
    tied = awa.erm(scores.mean(1)).ceil() * torch.tensor(baseline) + 1e-12 * awa.erm(scores.mean(1))
    return (tied / tied.sum()).tolist()


def small_cases():
    """Kinds of example (a score for each candidate), their probabilities, a baseline and a number of examples."""
    generator = random.Random(0)
    for _ in range(150):
        n, levels = generator.randint(2, 5), generator.choice([[0, 1], [0, 1], [0, 0.25, 0.6, 1]])
        kinds = [[generator.choice(levels) for _ in range(n)] for _ in range(generator.randint(2, 3))]
        chances = np.array([generator.uniform(0.8, 1.2) for _ in kinds])
        masses = np.array([generator.choice([0, 1, 1, 1, 4]) for _ in range(n - 1)] + [1])
        yield (
            np.array(kinds, dtype=float),
            chances / chances.sum(),
            (masses / masses.sum()).tolist(),
            generator.randint(1, 3),
        )
    # Three candidates that err together, and a slightly worse one that is right just where they are wrong.
    yield np.array([[1.0, 1, 1, 0], [0, 0, 0, 1]]), np.array([0.55, 0.45]), [0.25] * 4, 1


@pytest.mark.filterwarnings("ignore:Too few examples")
@pytest.mark.parametrize(
    ("rule", "holds"), [(fresh_folds, True), (one_fold_for_every_round, False), (best_shared_score, False)]
)
def test_exact_value_is_never_below_the_baselines(rule, holds, monkeypatch):
    # The randomness is summed over rather than sampled: examples are exchangeable, and each rounding is enumerated.
    monkeypatch.setattr(_bracket, "shuffled", lambda count, generator: torch.arange(count))
    monkeypatch.setattr(
        _bracket,
        "first_advances",
        lambda a, b, level, *_: duel_over_every_rounding(tuple((a - b).tolist()), level),
    )
    slacks = []
    for kinds, chances, baseline, examples in small_cases():
        means, value = chances @ kinds, 0
        for drawn in map(list, product(range(len(kinds)), repeat=examples)):
            value += chances[drawn].prod() * np.dot(rule(torch.tensor(kinds[drawn].T), baseline), means)
        slacks.append(value - np.dot(baseline, means))
    assert min(slacks) > -1e-12 if holds else min(slacks) < -1e-3
    assert max(slacks) > 0.1


@pytest.mark.parametrize("n", [1, 2, 3, 7, 24, 33])
def test_finds_the_best_candidate_of_positive_mass(n):
    scores = torch.zeros(n + 1, 400)
    scores[n // 2] = scores[n] = 1
    weights = awa.tournament(scores, [1 / n] * n + [0], torch.Generator().manual_seed(0))
    assert weights.dtype == torch.float32
    assert weights.tolist() == [float(i == n // 2) for i in range(n + 1)]


def test_without_examples_it_is_the_baseline_and_says_so():
    with pytest.warns(awa.AwaWarning, match="2 of its 2 rounds"):
        weights = awa.tournament(torch.empty(3, 0), [0.2, 0.3, 0.5])
    assert weights.tolist() == pytest.approx([0.2, 0.3, 0.5])


@pytest.mark.parametrize(("scores", "message"), [([[0.5, 2.0]], r"scores\[0, 1\] is 2"), ([0.5], "shape")])
def test_bad_scores(scores, message):
    with pytest.raises(ValueError, match=message):
        awa.tournament(scores)


def scorer(n, losses, examples=1000, seed=0):
    return Scorer(range(1, n + 1), [1] * n, examples, losses, torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("n", [2, 3, 5, 17, 32, 100])
def test_scoring_is_lazy_with_fresh_folds_and_the_final_iterate_always_plays(n):
    calls = []

    def losses(weights, examples):
        calls.append(tuple(examples.tolist()))
        return torch.full((len(examples),), float(weights[-1] < 1), dtype=torch.float64)

    choice = Tournament().choose(scorer(n, losses))
    assert choice.weights[-1] == 1
    assert sorted(example for fold in set(calls) for example in fold) == list(range(1000))
    assert len(calls) == 2 * (len(choice.details["candidates"]) - 1)
    assert sum(map(len, calls)) <= 6 * 1000


def test_a_worse_champion_rarely_replaces_the_incumbent_and_a_better_one_does():
    def replaced(error_rate, seed):
        generator = torch.Generator().manual_seed(10_000 + seed)

        def losses(weights, examples):
            return (
                torch.rand(len(examples), generator=generator) < (0.3 if weights[-1] else error_rate)
            ).double()

        method = Tournament(candidates=[[1, 0]], alpha=0.1)
        return float(method.choose(scorer(2, losses, 100, seed)).weights[0])

    assert 0.05 < np.mean([replaced(0.301, seed) for seed in range(1000)]) < 0.12
    assert np.mean([replaced(0.05, seed) for seed in range(50)]) > 0.95


def test_a_candidate_with_nan_losses_forfeits_and_the_promise_is_withdrawn():
    def losses(weights, examples):
        return torch.full((len(examples),), math.nan if weights[-1] else 1.0, dtype=torch.float64)

    choice = Tournament().choose(scorer(8, losses))
    assert (choice.weights[-1], choice.promise) == (0, "none")
