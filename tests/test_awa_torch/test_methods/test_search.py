"""The search, and the methods that go by whole figures when there are too few batches."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import awa_torch as awa
import naive
from awa_torch.methods import Bern, OnlineToBatch, Race, Scorer, Search
from awa_torch.methods._base import NothingUsableError
from score_tables import table_scorer
from toys import Clock, record

SHORTAGE = "validation has only a few batches (smaller batches would give more)"


def whole_only(figure, sizes, asked=None):
    """A scorer whose only unit is the whole validation."""

    def whole(weights):
        if asked is not None:
            asked.append(weights)
        return figure(weights)

    steps = np.cumsum(sizes).tolist()
    firsts = [last - size + 1 for last, size in zip(steps, sizes, strict=True)]
    return Scorer(steps, sizes, 1, None, torch.Generator(), firsts, whole=whole, shortage=SHORTAGE)


THIRTY_SECONDS = [100] * 31 + [99, 1]
MIDDLES = torch.tensor([*np.arange(31) + 0.5, 31.495, 32], dtype=torch.float64)


def edges(weights):
    used = weights.nonzero().flatten().tolist()
    return used[0], min(used[-1] + 1, 32)


def test_it_scores_seven_windows_then_the_leaders_neighbours_then_the_mean_of_the_best_three():
    asked = []
    scorer = whole_only(lambda weights: abs(float(weights @ MIDDLES) - 10.4), THIRTY_SECONDS, asked)
    choice = Search().choose(scorer)
    first = [(32, 32), (28, 32), (16, 32), (16, 24), (0, 32), (8, 16), (2, 6)]
    # 8-16 leads until its neighbour 8-12 does. From there, 8-24 is at log(28 / 16) and 4-8 at log(2).
    assert list(map(edges, asked[:10])) == [*first, (8, 12), (4, 12), (8, 24)]
    blend = sum(scorer.mean_of(*window) for window in [(8, 12), (8, 16), (4, 12)]) / 3
    torch.testing.assert_close(asked[10:], [blend])
    assert (choice.promise, choice.as_scored) == ("none", True)


@pytest.mark.parametrize("snapshots", [1, 2, 3, 4, 7, 13, 32, 100])
@pytest.mark.parametrize("longest", [1, 50])
def test_each_model_is_scored_once_and_the_best_is_returned(snapshots, longest):
    random = np.random.default_rng(snapshots)
    for _ in range(5):
        asked, direction = [], torch.tensor(random.normal(size=snapshots))

        def figure(weights, direction=direction):
            return math.sin(50 * float(weights @ direction))

        scorer = whole_only(figure, [*random.integers(1, longest + 1, snapshots - 1).tolist(), 1], asked)
        choice = Search().choose(scorer)
        assert len({tuple(weights.round(decimals=9).tolist()) for weights in asked}) == len(asked) <= 11
        assert figure(choice.weights) == min(map(figure, asked)) <= figure(scorer.only(snapshots - 1))
        details = json.loads(json.dumps(choice.details))
        assert sorted(entry["loss"] for entry in details["candidates"]) == sorted(map(figure, asked))
        assert details["candidates"][details["champion"]]["label"] == scorer.describe(choice.weights)


def test_a_tie_goes_to_the_last_step_or_else_to_the_mean_of_the_best_three_or_to_the_heavier_window():
    choice = Search().choose(whole_only(lambda weights: 1.0, THIRTY_SECONDS))
    assert (choice.weights[-1], "tied" in choice.notes[0]) == (1, True)

    asked = []
    choice = Search().choose(whole_only(lambda weights: float(weights[-1] == 1), THIRTY_SECONDS, asked))
    assert torch.equal(choice.weights, asked[10])

    def wrecked_blend(weights):
        return float(not any(torch.equal(weights, window) for window in asked[1:10]))

    assert edges(Search().choose(whole_only(wrecked_blend, THIRTY_SECONDS)).weights) in [(24, 32), (28, 32)]


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("wrecked_from", [3, 20])
def test_a_model_without_a_finite_loss_drops_out_with_a_warning(bad, wrecked_from):
    def figure(weights):
        return bad if weights[wrecked_from:].any() else -float(weights @ MIDDLES)

    choice = Search().choose(whole_only(figure, THIRTY_SECONDS))
    assert math.isfinite(figure(choice.weights))
    assert "NaN or infinite" in choice.warnings[0]
    json.dumps(choice.details, allow_nan=False)
    with pytest.raises(NothingUsableError):
        Search().choose(whole_only(lambda weights: bad, THIRTY_SECONDS))


@pytest.mark.parametrize("recorded_for", ["search", "uniform"])
def test_a_plain_loop_gets_the_model_that_was_scored_and_a_calm_sentence(tmp_path, recorded_for):
    def loss(module, batch):
        return (module.time - 12.5).abs().expand(len(batch))

    model = Clock()
    averager = record(model, tmp_path, 32, method=recorded_for, loss_fn=loss, combine="select")
    result = averager.finish(method="search")
    assert model.time.item() == pytest.approx(12.5)
    assert result.guarantee_kind == "none"
    assert result.guarantee.startswith("The search returned the best of")
    assert awa.Result.read(result.run_dir).details == result.details


CONTESTS = [Race, lambda **more: Race(bounded=True, **more)]


def few_batches(count):
    return table_scorer(np.random.default_rng(0).random((32, count)), bounded=False, shortage=SHORTAGE)


@pytest.mark.parametrize("contest", CONTESTS)
def test_a_contest_without_enough_batches_runs_the_search_and_names_the_remedy(contest):
    choice = contest().choose(few_batches(4))
    assert torch.equal(choice.weights, Search().choose(few_batches(4)).weights)
    assert (choice.promise, choice.details["own_sentence"]) == ("none", False)
    assert f"{SHORTAGE}. The search chose instead" in choice.against
    assert contest().choose(few_batches(10)).promise != "none"


@pytest.mark.parametrize("contest", CONTESTS)
def test_without_enough_batches_the_best_of_the_users_own_candidates_wins(contest):
    method = contest(candidates=np.eye(3).tolist(), baseline=[0.9, 0.1, 0])
    choice = method.choose(whole_only(lambda weights: float(weights[0] - weights[2]), [1, 1, 1]))
    assert (choice.weights.tolist(), choice.promise) == ([0, 1, 0], "none")


@pytest.mark.parametrize("contest", CONTESTS)
def test_without_enough_batches_an_incumbent_stays_and_the_user_is_warned(contest):
    scorer = replace(few_batches(4), losses=None)
    choice = contest(alpha=0.05).choose(scorer)
    assert torch.equal(choice.weights, scorer.only(31))
    assert (choice.promise, SHORTAGE in choice.warnings[0]) == ("none", True)


@pytest.mark.parametrize(("method", "scored"), [(Bern(), 6), (OnlineToBatch(), 3)])
def test_the_papers_rules_go_by_whole_figures_just_when_the_batches_do_not_go_round(method, scored):
    losses = np.random.default_rng(0).random((6, scored))
    choice = method.choose(table_scorer(losses[:, 1:], shortage=SHORTAGE))
    expected = np.array(naive.bern(1 - losses[:scored, 1:].mean(1))) * scored / 6
    assert choice.weights[:scored].tolist() == pytest.approx(expected)
    assert (choice.promise, SHORTAGE in choice.against, choice.warnings) == ("none", True, [])
    assert method.choose(table_scorer(losses, shortage=SHORTAGE)).promise == "selection"


@pytest.mark.parametrize("method", [Bern(), *(contest(candidates=[[1, 0], [0, 1]]) for contest in CONTESTS)])
def test_batches_count_by_their_size(method):
    # The first snapshot is better on the examples, and the second on most batches.
    losses, sizes = np.tile([[0.1, 1, 1], [0.9, 0, 0]], 200), torch.tensor([100, 1, 1] * 200)
    scorer = table_scorer(losses, bounded=False, unit_sizes=sizes, shortage=SHORTAGE)
    assert method.choose(scorer).weights[0] > 0.8
    assert method.choose(replace(scorer, unit_sizes=None)).weights[0] < 0.5


@given(st.lists(st.tuples(st.integers(1, 40), st.floats(0, 1)), min_size=2, max_size=9))
def test_the_papers_rules_on_snapshots_of_unequal_length_are_s_peel(snapshots):
    sizes, y = map(list, zip(*snapshots, strict=True))
    scorer = replace(table_scorer(1 - np.array(y)[:, None].repeat(20, 1)), sizes=sizes)
    shares = np.array(sizes) / sum(sizes)
    assert Bern().choose(scorer).weights.tolist() == pytest.approx(naive.peel(y, shares.tolist()))

    owner_of_step = np.repeat(range(len(sizes)), sizes)
    halves = np.repeat(owner_of_step, 2).reshape(2, -1)  # in half steps, so that an odd run has a middle
    early = [n for n in range(len(sizes)) if (halves[0] == n).sum() > (halves[1] == n).sum()]
    expected = [*naive.peel(y[: len(early)], shares[early].tolist()), *shares[len(early) :]]
    choice = OnlineToBatch().choose(scorer)
    assert choice.weights.tolist() == pytest.approx(expected)
    assert choice.scores.isfinite().nonzero().flatten().tolist() == early
