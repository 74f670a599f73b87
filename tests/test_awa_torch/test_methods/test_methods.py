import pytest
import torch

import awa_torch as awa
import naive
from awa_torch.methods import EMA, Peel, Race, Tail, TopK
from toys import Clock, half, numbers, record


def distance_from(target):
    return lambda module, batch: ((module.time - target).abs() / 10).clamp(max=1).expand(len(batch))


@pytest.mark.parametrize("steps", [2, 7, 8])
def test_one_pass_with_every_step_gives_the_theorems_weights(tmp_path, steps):
    def loss(module, batch):
        return (module.time * batch * 0.37) % 1

    model = Clock()
    averager = awa.Averager(model, tmp_path, loss_fn=loss, one_pass=True, combine="select", verbose=False)
    for step in range(1, steps + 1):
        model.time.data.fill_(step)
        averager.step(torch.tensor([step]))
    result, h = averager.finish(), steps // 2
    scores = [1 - (i * (i + h) * 0.37) % 1 for i in range(1, h + 1)]
    expected = [w * h / steps for w in naive.bern(scores)] + [1 / steps] * (steps - h)
    assert result.weights.tolist() == pytest.approx(expected, abs=1e-12)
    assert (model.time, result.guarantee_kind) == (result.selected_step, "exact")


@pytest.mark.filterwarnings("ignore:The result measures worse")
@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("final", [0, 0, 0, 1]),
        ("uniform", [0.25] * 4),
        ("bern", naive.bern([0.86, 0.96, 0.94, 0.84])),
        (Peel([0.1, 0.2, 0.3, 0.4]), naive.peel([0.86, 0.96, 0.94, 0.84], [0.1, 0.2, 0.3, 0.4])),
        (Tail(0.5), [0, 0, 0.5, 0.5]),
        (EMA(0.5), [0.125, 0.125, 0.25, 0.5]),
        ("best", [0, 1, 0, 0]),
        (TopK(3), [1 / 3, 1 / 3, 1 / 3, 0]),
        ("greedy_soup", [0, 0.5, 0.5, 0]),
        (Race(candidates=[[1, 0, 0, 0], [0, 0.6, 0.4, 0]], baseline=[0.9, 0.1]), [0, 0.6, 0.4, 0]),
    ],
)
def test_each_methods_weights_and_model(tmp_path, method, expected):
    model = Clock()
    result = record(model, tmp_path, 4, loss_fn=distance_from(2.4), method=method).finish()
    assert result.weights.tolist() == pytest.approx(expected)
    assert model.time.item() == pytest.approx(sum(w * step for step, w in enumerate(expected, 1)))
    assert result.guarantee.startswith("No guarantee") == (result.method not in ("bern", "peel", "race"))


def test_peers_are_compared_with_one_argument_and_change_nothing(tmp_path):
    options = {"method": "race", "loss_fn": distance_from(58)}
    alone = record(Clock(), tmp_path, 64, **options).finish()
    result = record(Clock(), tmp_path, 64, compare=["best", Tail(0.1), Tail(0.5)], **options).finish()
    assert list(result.losses) == ["final", "uniform", "adaptive", "best", "tail", "tail_2"]
    assert "No guarantee comes with best, tail, tail_2" in str(result)
    assert torch.equal(result.weights, alone.weights)
    assert result.summary.startswith("mean of steps")


def test_selection_is_seeded(tmp_path):
    draws = [
        record(Clock(), tmp_path, 20, combine="select", seed=seed).finish().selected_step
        for seed in (0, 0, 1, 2)
    ]
    assert draws[0] == draws[1]
    assert len(set(draws)) > 1


def test_fewer_examples_than_snapshots_keep_the_baseline_and_say_so(tmp_path):
    with pytest.warns(awa.AwaWarning, match="5 of 8 snapshots had none"):
        result = record(Clock(), tmp_path, 8, method="bern", holdout=numbers(3)).finish()
    assert result.weights.tolist() == pytest.approx([1 / 8] * 8)
    assert "also chose the weights" in result.measured_on


def test_a_clearly_worse_result_is_warned_about_and_can_be_undone(tmp_path):
    model = Clock()
    averager = record(model, tmp_path, 8, loss_fn=distance_from(8))
    with pytest.warns(awa.AwaWarning, match="worse than the final iterate"):
        averager.finish()
    averager.load("final")
    assert model.time == 8


def test_the_table_has_the_paired_standard_error(tmp_path):
    def loss(module, batch):
        return module.time * batch / 100

    result = record(Clock(), tmp_path, 3, method="uniform", loss_fn=loss, holdout=numbers(10)).finish()
    gaps = -torch.arange(10.0) / 100
    assert result.differences["adaptive"] == pytest.approx(gaps.mean())
    assert result.standard_errors["adaptive"] == pytest.approx(gaps.std() / 10**0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "soup"}, "greedy_soup"),
        ({"combine": "mean"}, "'average', 'select'"),
        ({"max_snapshots": 1}, "at least 2"),
        ({"every_n_steps": 0}, "at least 1"),
        ({"report_fraction": 1}, r"\[0, 1\)"),
        ({"holdout": numbers(0)}, "empty"),
        ({"loss_fn": lambda module, batch: batch.float()}, "outside .* capped"),
        ({"loss_fn": lambda module, batch: batch.float().expand(2, -1)}, 'reduction="none"'),
        ({"loss_fn": None}, "pass loss_fn"),
    ],
)
def test_bad_settings_are_refused_at_once(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        awa.Averager(Clock(), tmp_path, **{"method": "bern", "loss_fn": half, "holdout": numbers()} | options)


@pytest.mark.parametrize(("fraction", "start"), [(0.25, 2), (0.26, 1), (0.01, 4), (1, 0)])
def test_a_tail_is_a_share_of_the_iterates_however_they_are_stored(fraction, start):
    scorer = awa.methods.Scorer([50, 75, 95, 99, 100], [50, 25, 20, 4, 1], 0, None, torch.Generator())
    assert torch.equal(awa.methods.Tail(fraction).choose(scorer).weights, scorer.mean_of(start, 5))


@pytest.mark.parametrize(
    ("more", "best", "loss"),
    [
        ({}, 0, 0.5),
        ({"unit_sizes": torch.tensor([1, 9])}, 1, 0.6),
        ({"whole": lambda weights: float(weights[0])}, 1, 0),
    ],
)
def test_the_ranked_methods_go_by_the_whole_figure_or_else_count_batches_by_size(more, best, loss):
    table = torch.tensor([[0, 1], [0.6, 0.6]], dtype=torch.float64)
    scorer = awa.methods.Scorer([1, 2], [1, 1], 2, lambda w, units: w @ table[:, units], None, **more)
    assert scorer.loss(scorer.only(best)) == pytest.approx(loss)
    assert torch.equal(awa.methods.Best().choose(scorer).weights, scorer.only(best))


@pytest.mark.parametrize("options", [{"method": "tournament"}, {"compare": ["tournament_t"]}])
def test_a_removed_method_is_refused_at_once_with_its_successor(tmp_path, options):
    with pytest.raises(ValueError, match=r"was removed\. Use 'race'"):
        record(Clock(), tmp_path, 0, **options)
