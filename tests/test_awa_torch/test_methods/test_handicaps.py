"""The race on unbounded losses."""

import numpy as np
import pytest
import torch

import awa_torch as awa
from awa_torch._rules import handicaps
from awa_torch.methods import Race
from score_tables import table_scorer

MASSES = np.array([0.6, 0.25, 0.1, 0.05])
# How each candidate loads on three sources of noise: two are near twins, and one is far noisier.
LOADINGS = np.array([[1, 0, 0], [1, 0.2, 0], [0, 1, 0], [0, 2, 5]])


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def mean_chances(sizes, means=(0, 0, 0, 0), draws=400):
    random, generator = np.random.default_rng(0), seeded()
    tables = LOADINGS @ (random.normal(size=(draws, 3, len(sizes))) / np.sqrt(sizes)) + np.c_[list(means)]
    return np.mean([handicaps.handicap_chances(table, MASSES, sizes, generator) for table in tables], 0)


@pytest.mark.parametrize("sizes", [np.ones(30), np.tile([1.0, 50], 15)])
def test_equally_good_candidates_win_by_their_masses(sizes):
    standard_errors = np.sqrt(MASSES * (1 - MASSES) / 400)
    assert (np.abs(mean_chances(sizes) - MASSES) < 3 * standard_errors).all()


def test_worse_candidates_win_less_often_and_a_clearly_better_one_wins_from_a_small_mass():
    assert mean_chances(np.ones(30), (-0.3, -0.3, 0, 0), 40)[:2].sum() < 0.7
    assert mean_chances(np.ones(30), (0, 0, 2, 0), 10)[2] > 0.99


def test_the_fit_brings_every_share_within_a_hundredth_of_its_mass():
    masses, logits = np.array([0.95, 0.04, 0.0099, 0.0001]), np.random.default_rng(0).normal(0, 9, (2000, 4))
    offsets = handicaps._fit(logits, masses)
    assert torch.tensor(logits + offsets).softmax(1).mean(0).tolist() == pytest.approx(masses, rel=0.01)


def test_where_no_fit_is_found_the_masses_stand(monkeypatch):
    monkeypatch.setattr(handicaps, "_MOST_STEPS", 0)
    assert mean_chances(np.ones(30), (0, 0, 2, 0), 1).tolist() == MASSES.tolist()


@pytest.mark.parametrize("wreck", [1, 1e4, 1e8])
def test_a_wrecked_candidate_does_not_blur_the_sound_ones(wreck):
    random = np.random.default_rng(0)
    scores = random.normal(0, 0.01, (4, 40)) + np.c_[[0, 0, 0, 0.02]]
    scores[0] -= wreck * random.exponential(size=40)
    assert awa.race(scores, MASSES, seeded(), bounded=False)[3] > 0.99


def test_losses_without_noise_and_candidates_without_mass():
    scores = torch.tensor([[1.0], [2], [2], [3]]).expand(4, 8)
    chances = awa.race(scores, [0.6, 0.3, 0.1, 0], bounded=False)
    assert chances.tolist() == pytest.approx([0, 0.75, 0.25, 0])


@pytest.mark.parametrize("examples", [0, 1, 7])
def test_with_fewer_than_eight_examples_the_function_returns_the_baseline(examples):
    scores = np.random.default_rng(0).normal(size=(4, examples))
    assert awa.race(scores, MASSES, bounded=False).tolist() == pytest.approx(MASSES)


def test_a_rival_that_wins_most_examples_but_is_worse_on_average_rarely_replaces_the_incumbent():
    def replaced(seed):
        rare = np.random.default_rng(seed).random(4000) < 0.005
        scorer = table_scorer(np.stack([np.where(rare, 3, -0.01), np.zeros(4000)]), seed, bounded=False)
        return float(Race([[1, 0]], alpha=0.05).choose(scorer).weights[0])

    assert np.mean([replaced(seed) for seed in range(60)]) <= 0.05


@pytest.mark.parametrize("exact", [True, False])
def test_only_the_exact_race_marks_long_shots(exact):
    marked, losses = [], np.random.default_rng(0).random((32, 20))
    Race().choose(table_scorer(losses, bounded=exact, mark_long_shot=marked.append))
    assert bool(marked) == exact


def test_a_small_mass_is_not_inflated_by_the_finite_number_of_draws(monkeypatch):
    """The chance of 23 challengers with 0.001 between them, over fresh errors, at the handicaps that were fitted."""
    fits, fit = [], handicaps._fit
    monkeypatch.setattr(handicaps, "_fit", lambda *given: fits.append((given[0], fit(*given))) or fits[-1][1])
    masses, scores = np.array([0.001 / 23] * 23 + [0.999]), np.random.default_rng(0).normal(size=(24, 400))
    handicaps.handicap_chances(scores, masses, np.ones(400), seeded())
    logits, offsets = [pair for pair in fits if pair[1] is not None][-1]
    fresh = np.random.default_rng(1).multivariate_normal(logits.mean(0), np.cov(logits.T), 100_000)
    assert 1 - handicaps._softmax(fresh + offsets)[:, -1].mean() < 0.002
