import json
import math
import random
from itertools import product

import numpy as np
import pytest
import torch

import awa_torch as awa
from awa_torch._rules import race as rule
from awa_torch.methods import Race, _race
from awa_torch.methods._base import NothingUsableError
from awa_torch.methods._race import TIED
from score_tables import table_scorer, watched


def naive_race(scores, baseline):
    n, m = scores.shape
    q, squares = list(baseline), np.zeros((n, n))
    for t in range(m):
        left, flows = m - t + 0.05 * m, np.zeros((n, n))
        for i, j in product(range(n), repeat=2):
            d = scores[i, t] - scores[j, t]
            flows[i, j] = d * min(1, 1.6 / math.sqrt((0.5 + squares[i, j]) / (t + 2) * left))
            squares[i, j] += d * d
        q = [q[i] * (1 + sum(flows[i, j] * q[j] for j in range(n))) for i in range(n)]
    return q


def test_the_rule_matches_a_naive_one(monkeypatch):
    monkeypatch.setattr(rule, "shuffled", lambda count, generator: torch.arange(count))
    monkeypatch.setattr(rule, "_BLOCK", 200)
    scores, baseline = np.random.default_rng(0).choice([0, 0.3, 1], (5, 90)), [0.1, 0, 0.2, 0.3, 0.4]
    chances = awa.race(scores, baseline)
    assert chances.tolist() == pytest.approx(naive_race(scores, baseline), abs=1e-12)


def test_one_example_from_equal_masses_is_near_the_papers_pair_rule():
    scores = torch.tensor([0.1, 0.4, 0.9], dtype=torch.float64)
    moved = awa.race(scores[:, None]) - 1 / 3
    torch.testing.assert_close(moved, (awa.pair(scores) - 1 / 3) * 2 / 3)


def test_the_asymptotic_form_ignores_the_scale_and_what_candidates_share():
    noise = torch.randn(4, 200, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    scores = noise[:3] + torch.tensor([[0.0], [0.6], [0.0]])
    chances = [
        awa.race(table, generator=torch.Generator().manual_seed(0), bounded=False)
        for table in (scores, scores * 1e200, scores * 1e-200, scores + 100 * noise[3])
    ]
    assert chances[0][1] > 0.99
    torch.testing.assert_close(torch.stack(chances), chances[0].expand(4, 3))


def test_the_function_keeps_the_dtype_and_checks_its_input():
    assert awa.race(torch.empty(2, 0), [0.25, 0.75]).tolist() == [0.25, 0.75]
    assert awa.race(torch.ones(2, 3)).dtype == torch.float32
    with pytest.raises(ValueError, match=r"scores\[0, 1\] is 2"):
        awa.race([[0.5, 2.0]])
    with pytest.raises(ValueError, match="finite"):
        awa.race([[0.5, math.inf]], bounded=False)
    with pytest.raises(ValueError, match="True, False or None"):
        Race(bounded="yes")


def singles(n, baseline=None, **more):
    return Race(np.eye(n).tolist(), baseline, **more)


def small_cases():
    """Kinds of example (a score for each candidate), their probabilities, a baseline and a number of examples."""
    generator = random.Random(0)
    for _ in range(60):
        n, levels = generator.randint(2, 5), generator.choice([[0, 1], [0, 1], [0, 0.25, 0.6, 1]])
        kinds = np.array(
            [[generator.choice(levels) for _ in range(n)] for _ in range(generator.randint(2, 3))]
        )
        chances = np.array([generator.uniform(0.8, 1.2) for _ in kinds])
        masses = np.array([generator.choice([0, 1, 1, 4, 20]) for _ in range(n - 1)] + [1])
        yield kinds.astype(float), chances / chances.sum(), masses / masses.sum(), generator.randint(1, 3)
    # Rare large gains against frequent small losses, which a rate that sees the current example misjudges.
    yield np.array([[1.0, 0], [0, 0.2]]), np.array([0.17, 0.83]), np.array([0.5, 0.5]), 3


def chances_over_every_coin(method, losses, monkeypatch):
    """The method's own final chances, summed over each way that the coins of its thinning can fall."""
    total, scripts, finals = 0, [[]], []
    monkeypatch.setattr(_race, "select", lambda chances, _: finals.append(chances) or int(chances.argmax()))
    while scripts:
        script, fallen, odds = scripts.pop(), [], []

        def coin(course, chance, script=script, fallen=fallen, odds=odds):
            if len(fallen) >= len(script):
                scripts.append([*fallen, True])
            fallen.append(len(fallen) < len(script) and script[len(fallen)])
            odds.append(chance if fallen[-1] else 1 - chance)
            return fallen[-1]

        monkeypatch.setattr(_race._Course, "_coin", coin)
        method.choose(table_scorer(losses))
        total += math.prod(odds) * finals[-1]
    return total


def rates_see_the_current_example(monkeypatch):
    honest = rule.exact_rates
    flows = rule.Masses._flows

    def peeking(self, scores):
        differences = scores[:, :, None] - scores[:, None, :]
        including = np.hypot.accumulate(np.concatenate([self._distances[None], differences]))
        monkeypatch.setattr(
            rule, "exact_rates", lambda _, earlier, left: honest(including[1:], earlier, left)
        )
        return flows(self, scores)

    monkeypatch.setattr(rule.Masses, "_flows", peeking)


def the_heavier_always_takes_the_pool(monkeypatch):
    thin = rule.Masses.thin
    monkeypatch.setattr(
        rule.Masses, "thin", lambda self, field, least, _: thin(self, field, least, lambda _: False)
    )


@pytest.mark.parametrize("fault", [None, rates_see_the_current_example, the_heavier_always_takes_the_pool])
def test_the_theorem_holds_at_every_level_by_exact_enumeration(fault, monkeypatch):
    # Scaled down, so that three examples reach rates below 1, both thinnings and the least mass.
    monkeypatch.setattr(rule, "_EXACT_PACE", 0.7)
    monkeypatch.setattr(rule, "_THINNING", [(1, 0, 3), (2, 0, 2)])
    monkeypatch.setattr(_race, "LEAST_MASS", 0.1)
    monkeypatch.setattr(_race, "shuffled", lambda count, generator: torch.arange(count))
    if fault:
        fault(monkeypatch)
    excesses = []
    for kinds, chances, baseline, examples in small_cases():
        method, means, wins = singles(len(baseline), baseline.tolist()), chances @ kinds, 0
        for drawn in map(list, product(range(len(kinds)), repeat=examples)):
            wins += chances[drawn].prod() * chances_over_every_coin(method, 1 - kinds[drawn].T, monkeypatch)
        assert wins.sum() == pytest.approx(1)
        excesses += [(wins - baseline)[means <= level].sum() for level in means]
    assert max(excesses) > 1e-3 if fault else max(excesses) < 1e-12
    assert min(excesses) < -0.1


def errors(rates, examples, seed):
    return np.random.default_rng(seed).random((len(rates), examples)) < np.array(rates)[:, None]


def test_a_worse_model_rarely_replaces_the_incumbent_and_a_better_one_does():
    def replaced(rate, seed):
        scorer = table_scorer(errors([rate, 0.3], 60, seed), seed)
        return float(Race(candidates=[[1, 0]], alpha=0.1).choose(scorer).weights[0])

    assert 0.06 < np.mean([replaced(0.301, seed) for seed in range(400)]) < 0.13
    assert np.mean([replaced(0.02, seed) for seed in range(30)]) > 0.9


def test_the_incumbent_runs_once_and_holds_all_but_alpha():
    choice = Race(alpha=0.05).choose(table_scorer(errors([0.3] * 32, 20, 0)))
    labels, masses = ([entry[key] for entry in choice.details["candidates"]] for key in ("label", "mass"))
    assert (len(set(labels)), labels[-1]) == (len(labels), "the final iterate at step 32")
    assert sum(masses) == pytest.approx(1)
    assert masses[-1] > 0.95
    assert "at most 0.05" in choice.against


@pytest.mark.parametrize(
    ("known", "asked", "promise"),
    [(True, None, "exact"), (False, None, "asymptotic"), (False, True, "exact"), (True, False, "asymptotic")],
)
def test_the_form_is_exact_just_where_the_loss_is_known_to_be_bounded(known, asked, promise):
    assert (
        Race(bounded=asked).choose(table_scorer(errors([0.5] * 4, 50, 0), bounded=known)).promise == promise
    )
    outside = table_scorer(2.0 * errors([0.5] * 4, 50, 0), bounded=known)
    if promise == "exact":
        with pytest.raises(ValueError, match=r"outside \[0, 1\]"):
            Race(bounded=asked).choose(outside)


@pytest.mark.parametrize(("units", "unit_size"), [(4000, 1), (200, 20), (40, 100)])
def test_a_stage_is_one_call_for_each_candidate_and_5000_examples_cost_under_8_passes(units, unit_size):
    calls, scorer = [], table_scorer(np.zeros((64, units)), unit_size=unit_size)  # ties thin the slowest
    Race().choose(watched(scorer, calls))
    stages = {id(examples): examples for _, examples in calls}
    assert sorted(torch.cat(list(stages.values())).tolist()) == list(range(units))
    assert len({(weights, id(examples)) for weights, examples in calls}) == len(calls)
    assert sum(len(examples) for _, examples in calls) == Race()._work(scorer)
    # The report measures three models on the fifth that is set aside.
    assert Race()._work(scorer) * unit_size + 3 * 1000 <= 8 * 5000


def test_a_candidate_without_mass_is_never_scored_and_a_settled_race_stops():
    calls, scorer = [], table_scorer(errors([0.9, 0.1, 0], 2000, 0))
    choice = singles(3, [0.5, 0.5, 0]).choose(watched(scorer, calls))
    assert choice.weights.tolist() == [0, 1, 0]
    assert [len(examples) for _, examples in calls] == [256, 256]
    assert "step 2 won a race of 2 candidates: 256 held-out examples took its chance" in choice.notes[0]
    history = json.loads(json.dumps(choice.details))["history"]
    assert (history["masses"][0], history["masses"][-1]) == ([0.5, 0.5, 0], [0, 1, 0])


@pytest.mark.parametrize("units", [1, 2, 7, 8, 16])
def test_a_few_large_batches_still_escape_a_late_wreck(units):
    losses = np.random.default_rng(0).normal(0.2, 0.01, (32, units))
    losses[26:] += 1
    for seed in range(10):
        choice = Race().choose(table_scorer(losses, seed, bounded=False, unit_size=200))
        assert choice.weights[26:].sum() == 0
        assert choice.promise == ("none" if units < 8 else "asymptotic")


@pytest.mark.parametrize("examples", [0, 1, 5])
def test_the_exact_promise_needs_one_example_and_the_report_says_how_few_there_were(examples):
    choice = Race().choose(table_scorer(errors([0.5] * 8, examples, 0)))
    assert choice.promise == ("exact" if examples else "none")
    assert f"only {examples} held-out example" in choice.notes[-1]


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("bounded", [True, False])
def test_losses_that_are_not_finite(bad, bounded):
    losses = errors([0.5, 0.1, 0], 200, 0).astype(float)
    losses[2, 7] = bad
    choice = singles(3).choose(table_scorer(losses, bounded=bounded))
    assert (choice.weights.tolist(), choice.promise) == ([0, 1, 0], "none")
    assert "1 candidates" in choice.warnings[0]

    losses[:, 7] = bad
    choice = singles(3).choose(table_scorer(losses, bounded=bounded))
    assert (choice.weights[0], choice.promise) == (0, "none")
    assert "skipped 1 held-out example" in choice.warnings[0]

    with pytest.raises(NothingUsableError):
        singles(3).choose(table_scorer(np.full((3, 200), bad), bounded=bounded))


@pytest.mark.parametrize("method", [Race(), Race(bounded=False), Race(alpha=0.1)])
def test_a_tie_on_every_example_is_reported(method):
    losses = errors([0.5], 300, 0).repeat(2, 0)
    assert method.choose(table_scorer(losses)).notes == [TIED]
    losses[0] = ~losses[0]
    (note,) = method.choose(table_scorer(losses)).notes
    assert " won a " in note


@pytest.mark.parametrize("method", [*awa.methods._BY_NAME, Race(alpha=0.1), Race(bounded=False)], ids=str)
def test_every_method_keeps_within_its_work_and_off_the_default_device(method):
    method, calls = awa.methods._resolve(method), []
    scorer = table_scorer(errors([0.3] * 16, 300, 0) / 2)
    with torch.device("meta"):
        work, choice = method._work(scorer), method.choose(watched(scorer, calls))
    assert choice.weights.sum() == pytest.approx(1)
    assert work / 3 <= sum(len(examples) for _, examples in calls) <= work
