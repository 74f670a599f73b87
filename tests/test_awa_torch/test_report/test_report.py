import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import naive
from awa_torch._evaluation.comparison import student_tail
from awa_torch._report.assembly import models_to_compare, result_of
from awa_torch._report.table import Table
from awa_torch.methods import Search
from awa_torch.methods._choose import choose
from points import Points, evaluator_of
from toys import Clock, record


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    def loss(module, batch):
        return (module.time - 12.5).abs() * (1 + batch % 3)

    return record(Clock(), tmp_path_factory.mktemp("report"), 32, method="search", loss_fn=loss).finish()


def test_it_opens_with_the_verdict_marks_the_row_in_use_and_names_the_file(result):
    lines = str(result).splitlines()
    assert lines[0] == "awa: the model now holds the mean of steps 9 to 16."
    assert lines[1].startswith(
        f"loss is 0, against {result.losses['final']:.4g} at the last step (clearly better: a gain of "
    )
    assert [line.split("  ")[0] for line in lines[3:8]] == [
        "model",
        "final",
        "uniform",
        "online_to_batch",
        "adaptive (in use)",
    ]
    assert [line for line in lines if line.startswith("Hint")] == [
        "Hint: The run may overfit after step 16, as its end measures clearly worse."
    ]
    assert f"Result:       {result.checkpoint_path}" in lines


@pytest.mark.parametrize(
    ("mode", "difference", "error", "is_clear", "said"),
    [
        ("min", -0.6, 0.15, True, " (clearly better: a gain of 4.0 standard errors)."),
        ("max", 0.6, 0.15, True, " (clearly better: a gain of 4.0 standard errors)."),
        ("max", -0.3, 0.2, False, " (worse by 1.5 standard errors)."),
        ("min", -0.3, 0.15, False, " (no clear gain)."),
        ("min", -0.3, math.nan, False, "."),
    ],
)
def test_what_it_says_of_noise(result, mode, difference, error, is_clear, said):
    measured = {"differences": {"adaptive": difference}, "standard_errors": {"adaptive": error}}
    changed = replace(result, mode=mode, details={"clear_gain": is_clear}, **measured)
    assert str(changed).splitlines()[1].partition("at the last step")[2] == said


def test_scores_get_a_column_before_other_statistics(result):
    logged = dict.fromkeys(["num_tokens", "entropy", "margin", "grad_norm", "eval_accuracy"], 1.0)
    header = str(replace(result, details={"figures": {"final": logged}})).splitlines()[3]
    assert header.split()[2:6] == ["eval_accuracy", "num_tokens", "entropy", "margin"]


def test_it_gives_the_papers_scores_and_weights(result):
    cells = {
        label: re.findall(rf"^{label} +(.*)", str(result), re.MULTILINE)
        for label in ("up to step", "score y", "weight")
    }
    steps, scores, weights = ([*map(float, " ".join(lines).split())] for lines in cells.values())
    assert steps == result.steps[:16]
    assert scores == pytest.approx(result.scores[:16].tolist(), abs=5e-4)
    assert weights == pytest.approx([weight / 2 for weight in naive.bern_by_counting(scores)], abs=1e-3)


def test_it_is_short_when_nothing_beat_the_last_step(tmp_path):
    options = {"method": None, "loss_fn": lambda module, batch: (40 - module.time) * (1 + batch % 3) / 2}
    verdict, table, files = str(record(Clock(), tmp_path, 32, **options).finish()).split("\n\n")
    assert (
        verdict
        == "awa: the model holds the final iterate at step 32.\nNo average or rival beat its loss of 7.98."
    )
    assert (len(table.splitlines()), files.split()[0]) == (5, "Result:")


@given(st.floats(-8, 8), st.sampled_from([1, 2, 3, 4, 5, 30, 31, 2000]))
def test_student_tail_matches_scipy(t, degrees):
    assert student_tail(t, degrees) == pytest.approx(scipy.stats.t.sf(t, degrees), abs=1e-8)


def share_of_clear_gains(runs, batches, gain=0.0, shared=0.0):
    """All means are equally good. `shared` is how much of their luck neighbours in the run have in common."""
    random, points, clear = np.random.default_rng(0), Points(range(32)), 0
    for _ in range(runs):
        drift = random.normal(size=(33, batches)).cumsum(0)

        def evaluate(x, drift=drift):
            return shared * drift[round(x)] + (1 - shared) * random.normal(size=batches) - gain * (x < 31)

        outcome = choose(points, evaluator := evaluator_of(evaluate, points), Search())
        table = Table(evaluator, models_to_compare(points, outcome))
        clear += result_of(Search(), points, outcome, table, Path(), []).details["clear_gain"]
    return clear / runs


@pytest.mark.parametrize(("batches", "shared"), [(5, 0.0), (50, 0.0), (20, 1.0)])
def test_chance_gives_a_clear_gain_in_at_most_one_run_of_forty(batches, shared):
    assert share_of_clear_gains(200, batches, shared=shared) <= 1 / 40


def test_a_real_gain_is_called_clear():
    assert share_of_clear_gains(20, 50, gain=1.0) == 1
