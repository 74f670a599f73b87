"""Where steps are passed over, each summed iterate stands for the steps since the one before."""

import math
from itertools import pairwise

import pytest
import torch
from torch import nn

from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._storage import GROWING, AverageFiles, RunningAverage
from awa_torch._storage.recording.cpu_copy import CpuCopy
from recordings import Tape, Wave, wavy
from toys import Clock, advance, record
from training import uniform


def test_a_snapshot_is_the_mean_of_every_kth_iterate_and_of_its_last(tmp_path):
    tape = Tape(tmp_path, every=22, sum_every=5).run_to(47).stop()
    assert [(s.first, s.last, s.size) for s in tape.timeline.segments] == [
        (1, 22, 22),
        (23, 44, 22),
        (47, 47, 1),
    ]
    for place, start in enumerate((0, 22)):
        steps = [start + min(5 * math.ceil(step / 5), 22) for step in range(1, 23)]
        torch.testing.assert_close(tape.window(place, place + 1), torch.stack([*map(wavy, steps)]).mean(0))


@pytest.mark.parametrize("plan", [math.inf, 1500, 100_000])
@pytest.mark.parametrize(("every", "most", "widest"), [(16, 500, 16), (GROWING, 620, 8)])
def test_no_snapshot_has_under_four_iterates_unless_it_has_fewer_steps(tmp_path, plan, every, most, widest):
    ledger = Tape(tmp_path, plan=plan, sum_every=every).stop().recording.ledger
    summed, edges = [], [0]
    for step in range(1, 1501):
        due = ledger.advance(step)
        summed += [step] * bool(ledger.weigh(step - 1, due))
        edges += [step] * due
    for start, stop in pairwise(edges):
        assert sum(start < step <= stop for step in summed) >= min(4, stop - start)
    assert len(summed) < most
    assert max(later - earlier for earlier, later in pairwise(summed)) == widest


@pytest.mark.parametrize("checkpoint", [25, 27, 40])
def test_it_resumes_bit_for_bit_with_the_stored_spacing(tmp_path, checkpoint):
    def path(step):
        model.late.data.fill_(0.1 if step < 33 else step / 7)
        return wavy(step)

    model, options = Wave(), {"every": 20, "path": path}
    model.late = nn.Parameter(torch.zeros(3))
    straight = Tape(tmp_path, model=model, sum_every=3, **options).run_to(70).stop()
    (broken := Tape(tmp_path, model=model, sum_every=3, **options).run_to(checkpoint, checkpoint)).crash()
    resumed = Tape(tmp_path, model=model, saved=broken.saved, sum_every=GROWING, **options).run_to(70).stop()
    resumed.assert_same_as(straight)
    assert torch.equal(resumed.window(1, 2, "late"), straight.window(1, 2, "late"))


def test_a_million_steps_take_under_two_thousand_copies_and_each_step_counts_once(tmp_path):
    ledger, weights = Tape(tmp_path, plan=10**6, sum_every=GROWING).stop().recording.ledger, []
    for step in range(1, 10**6 + 1):
        weights.append(ledger.weigh(step - 1, ledger.advance(step)))
    assert sum(weights) == 10**6
    assert sum(map(bool, weights)) < 2000


@pytest.mark.parametrize("stored", [None, 1, 16])
def test_a_run_that_was_recorded_with_a_fixed_spacing_keeps_it(tmp_path, stored):
    (tape := Tape(tmp_path, sum_every=stored or 1).run_to(3, 3)).crash()
    tape.saved["ledger"]["sum_every"] = stored
    assert Tape(tmp_path, saved=tape.saved, sum_every=GROWING).recording.ledger.sum_every == (stored or 1)


def test_the_option_reaches_the_sum(tmp_path):
    options = {"method": uniform("means"), "every_n_steps": 16, "sum_every_n_steps": 4}
    averager = record(model := Clock(), tmp_path, 20, **options)
    advance(averager, model, range(21, 33))
    averager.finish()
    assert model.time.item() == pytest.approx(18)  # the mean of 4, 8, ... 32
    with pytest.raises(ValueError, match="sum_every_n_steps"):
        record(model, tmp_path, 0, sum_every_n_steps=0)


def test_a_sparse_running_average_is_near_the_dense_one_and_resumes_bit_for_bit(tmp_path):
    state, files = ModelState(model := Clock()), AverageFiles(tmp_path, Ranks())
    dense, sparse = (RunningAverage(state, files, 0, (), torch.device("cpu"), CpuCopy()) for _ in range(2))
    resumed = None
    for step in range(1, 601):
        model.time.data.fill_(step)
        dense.add(step)
        for average in filter(None, [sparse, resumed]):
            average.add(step, 4)
        if step >= 400 and resumed is None and sparse.step < step:
            (resumed := RunningAverage(state, files, step, (), torch.device("cpu"), CpuCopy())).restore(
                sparse.save(), 0
            )
    assert 0 < abs(sparse.means["time"] - dense.means["time"]) < 4
    assert resumed.means["time"] == sparse.means["time"]
