"""`choose` on snapshots that are points on a line, with no model, files or framework."""

import math

import numpy as np
import pytest
import torch

import awa_torch as awa
from awa_torch import _training
from awa_torch._evaluation.by_validation import ValidationEvaluator
from awa_torch._evaluation.interfaces import Candidate, Metric, Snapshots, UnmeasurableError, Wording
from awa_torch._evaluation.returned import logged_by
from awa_torch._evaluation.validation import LoggedMetrics, Validation
from awa_torch.methods import Best, Choice, GreedySoup, Method, Race, Search
from awa_torch.methods._choose import choose
from points import Points, evaluator_of, rival_at


def test_a_better_rival_replaces_the_choice_of_the_search_but_not_that_of_the_race():
    points = Points(range(10, 42))
    evaluator, rivals = evaluator_of(abs, points), [rival_at(99.0, points, "far"), rival_at(0.0, points)]
    outcome = choose(points, evaluator, Search(), rivals)
    assert (outcome.rival.name, outcome.candidate.load(), outcome.guarantee.kind) == ("other", 0, "none")
    assert choose(points, evaluator, Race(), rivals).rival is None


def test_units_that_differ_between_candidates_leave_the_whole_value_to_choose_by():
    points = Points(range(32))
    evaluator = evaluator_of(lambda point: [point] * (40 if point == 31 else 30), points)
    outcome = choose(points, evaluator, Race())
    assert outcome.candidate.load() < 4
    assert "does not return a value for each of a fixed list" in outcome.guarantee.sentence


@pytest.mark.parametrize(
    ("weights", "cause"), [([1, 1, 1], "sums to 3"), ([2, -1, 0], "at least 0"), ([1], "1 entries for 3")]
)
def test_weights_that_are_no_probability_vector_are_refused(weights, cause):
    class Wrong(Method):
        def choose(self, scorer):
            return Choice(torch.tensor(weights, dtype=torch.float64))

    with pytest.raises(ValueError, match=f"Wrong's Choice.weights.*{cause}"):
        choose(Points([1, 2, 3]), None, Wrong())


@pytest.mark.parametrize(
    "returned",
    [
        2,
        np.float32(2),
        torch.tensor(2.0),
        torch.tensor([[1], [3]]),
        [np.int64(1), torch.tensor(3), 2, 2, 2],
        np.array([1, 3]),
        {"a": [1, 3]},
        {"a": 2, "b": "x"},
    ],
)
def test_what_evaluate_may_return(returned):
    assert list(logged_by(returned, None).values.values()) == [2]


@pytest.mark.parametrize(
    ("returned", "monitor"),
    [(None, None), ("0.5", None), ([], None), ([[1, 2]], None), ({"a": 1}, "b"), ({"a": 1, "b": 2}, None)],
)
def test_anything_else_is_shown_in_the_error(returned, monitor):
    with pytest.raises(UnmeasurableError) as refusal:
        logged_by(returned, monitor)
    assert f"returned {returned!r}" in str(refusal.value)


def averager_after_steps(folder, **options):
    model = torch.nn.Linear(4, 1)
    averager = awa.Averager(model, folder, verbose=False, **options)
    for _ in range(8):
        model.weight.data += 1
        averager.step()
    return averager


def test_any_numbers_among_a_methods_details_are_stored(tmp_path):
    class Undefined(Method):
        needs_examples = False

        def choose(self, scorer):
            details = {"f1": math.nan, "more": [np.float32(2), torch.tensor([1, math.inf])]}
            return Choice(scorer.mean_of(0, 3), details=details)

    stored = awa.Result.read(averager_after_steps(tmp_path, method=Undefined()).finish().run_dir)
    assert (stored.details["f1"], stored.details["more"]) == (None, [2, [1, None]])


@pytest.mark.parametrize("number", [0.5, np.float32(0.5), 3, np.int64(3)])
def test_a_loss_may_be_any_kind_of_number(tmp_path, number):
    options = {"method": "search", "holdout": [torch.zeros(8, 4)], "loss_fn": lambda *_: number}
    assert averager_after_steps(tmp_path, **options).finish().losses["adaptive"] == number


def test_hosts_get_at_most_twenty_private_names():
    assert len([name for name, value in vars(_training).items() if callable(value)]) <= 20


def test_of_all_validations_only_the_first_keeps_its_batch():
    snapshots = Points([0, 1, 2, 3])

    def validate(candidate):
        return Validation.of([LoggedMetrics({"loss": candidate.load()})], first_batch=torch.ones(3))

    evaluator = ValidationEvaluator(validate, lambda _: Metric("loss"), [snapshots.final])
    choose(snapshots, evaluator, Search())
    kept = [one.logged.first_batch is not None for one in evaluator.validations.values()]
    assert kept[0]
    assert kept[1:] == [False] * max(len(kept) - 1, 1)


def test_named_members_with_a_way_to_mix_them_are_enough_to_choose_from():
    class Trials(Snapshots):
        wording = Wording("trial", names=["LR 0.3", "LR 0.1", "LR 0.01"])

        def mix(self, weights):
            return Candidate(
                tuple(weights.tolist()), lambda: float(weights @ weights.new_tensor([-1, 9, 1.5]))
            )

    evaluator = evaluator_of(abs, trials := Trials())
    assert choose(trials, evaluator, GreedySoup()).summary == "mean of LR 0.3, LR 0.01"
    assert choose(trials, evaluator, Best()).summary == "the trial LR 0.3"
