"""What the default returns: the best sound model of all that compete."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import awa_torch as awa
import loops
import naive
from awa_torch.methods import Search
from awa_torch.methods._choose import choose
from points import Points, evaluator_of, rival_at
from toys import Clock, assert_same_state, batches, blobs, mlp, numbers, record, state_of
from training import cross_entropy, train

RISING = Points(range(1, 33))


def searched(evaluate, snapshots=RISING, method=None, **options):
    evaluator = evaluator_of(evaluate, snapshots, **options)
    return choose(snapshots, evaluator, method or Search()), evaluator


@pytest.mark.parametrize(("best", "hint"), [(10, "overfit after step"), (60, None), (31, None)])
def test_the_advice(best, hint):
    advice = searched(lambda x: 100 + (x - best) ** 2)[0].advice
    assert hint in advice if hint else advice is None


def test_a_gap_within_the_noise_gets_no_advice():
    noise = np.random.default_rng(0).normal(size=20)
    outcome, _ = searched(lambda x: 100 + x + 30 * x * (noise - noise.mean()))
    assert (outcome.candidate.load(), outcome.advice) == (1.5, None)


def test_a_limit_on_the_norm_that_training_kept_holds_for_the_result(tmp_path):
    def towards_the_limit(model, step):
        model.weight.copy_(torch.tensor([[math.cos(step / 64), math.sin(step / 64)]]) * min(step / 16, 1.5))

    model = nn.Linear(2, 1, bias=False)
    options = {"method": "search", "loss_fn": lambda module, batch: -module.weight.norm().expand(len(batch))}
    record(model, tmp_path, 32, towards_the_limit, **options).finish()
    assert model.weight.norm().item() == pytest.approx(1.5)


def test_on_random_runs_the_result_is_never_behind_the_last_step_the_mean_the_papers_average_or_a_rival():
    winners = set()
    for seed in range(120):
        random = np.random.default_rng(seed)
        points = Points(random.normal(random.normal(), 1, random.integers(3, 40)).cumsum())
        points.sizes = [*random.integers(1, 50, len(points.steps) - 1).tolist(), 1]
        waves, mode, noise = random.normal(size=(2, 3)), ["min", "max"][seed % 2], random.normal(size=24)

        def evaluate(x, waves=waves, noise=noise, coarse=seed % 3 == 0):
            value = np.sin(waves[0] * x + waves[1]).sum()
            return noise + (round(value) if coarse else value)

        rivals = [rival_at(x, points, str(x)) for x in random.normal(0, 9, seed % 4)]
        evaluator = evaluator_of(evaluate, points, mode=mode)
        outcome = choose(points, evaluator, Search(), rivals, seed, for_the_paper=evaluator)
        y, shares = outcome.paper.choice.scores, np.array(points.sizes) / sum(points.sizes)
        early = int(y.isfinite().sum())
        expected = [
            *naive.peel(y[:early].tolist(), shares[:early].tolist(), naive.bern_by_counting),
            *shares[early:],
        ]
        assert outcome.paper.weights.tolist() == pytest.approx(expected)

        positions = points.points.numpy()
        others = [
            positions[-1],
            shares @ positions,
            np.dot(expected, positions),
            *(r.candidate.load() for r in rivals),
        ]
        own, *values = (
            evaluate(x).mean() * (1 if mode == "min" else -1) for x in (outcome.candidate.load(), *others)
        )
        assert own <= min(values) + 1e-6, seed
        assert own < values[0] or outcome.candidate.key == points.final.key, seed
        winners.add("rival" if outcome.rival else outcome.summary.split()[1])
    assert winners >= {"rival", "paper's", "final", "of"}


class Fragile(Points):
    def __init__(self, is_broken):
        super().__init__(range(1, 33))
        self.is_broken = is_broken

    def fault(self, candidate, weights):
        return "it overflows" if self.is_broken(candidate.load()) else None


def test_the_next_best_takes_the_place_of_a_broken_model_be_it_a_rival():
    def distance(x):
        return abs(x - 12.5)

    outcome, evaluator = searched(distance, points := Fragile(lambda x: distance(x) < 3))
    tried = [float(weights @ points.points) for weights in outcome.tried]
    assert distance(outcome.candidate.load()) == min(distance(x) for x in tried if distance(x) >= 3)
    assert outcome.broken[0] == "The mean of steps 9 to 16 was left out, as it is broken: it overflows."
    assert choose(points, evaluator, Search(), [rival_at(15.0, points)]).candidate.load() == 15
    assert searched(distance, Fragile(lambda x: x != 32))[0].candidate.load() == 32


class Gate(nn.Module):
    """Its weight is 1 or -1 at every step. In between, it gives outputs of a wildly different size."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(()))

    def forward(self, inputs):
        return inputs * (1 + 1e4 * (1 - self.weight**2))


def test_a_run_whose_averages_are_broken_gets_its_rival_and_keeps_its_snapshots(tmp_path):
    def loss(module, batch):
        return 0 * module(batch + 1.0) + (module.weight + 0.1) ** 2

    model, options = Gate(), {"method": None, "loss_fn": loss, "keep_snapshots": False}
    averager = record(model, tmp_path, 32, lambda model, step: model.weight.fill_((-1) ** step), **options)
    with pytest.warns(awa.AwaWarning, match="left out, as it is broken.*state_rules"):
        result = averager.finish(rivals={"older": {"weight": torch.tensor(-1.0)}})
    assert (model.weight.item(), result.summary, result.details["disk"]["snapshots"]) == (
        -1,
        "the rival 'older'",
        True,
    )


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "search"),
        ({"combine": "select"}, "online_to_batch"),
        ({"one_pass": True}, "online_to_batch"),
        ({"one_pass": True, "method": "search"}, "search"),
    ],
)
def test_the_default_is_the_papers_rule_alone_only_for_those_who_ask_for_its_protocol(
    tmp_path, options, method
):
    result = record(Clock(), tmp_path, 8, **{"method": None} | options).finish()
    assert (result.method, result.guarantee_kind == "none") == (method, method == "search")


@pytest.mark.parametrize(
    ("loss", "mapped"), [(awa.losses.brier, ""), (cross_entropy, ", mapped into [0, 1]")]
)
def test_the_papers_row_takes_any_loss_and_maps_only_one_that_may_be_unbounded(tmp_path, loss, mapped):
    options = {"method": None, "loss_fn": loss, "compare": ["online_to_batch"], "holdout": batches(48, 1)}
    averager, states = train(model := mlp(), tmp_path, **options)
    result = averager.finish()
    assert list(result.losses) == ["final", "uniform", "online_to_batch", "adaptive"]
    paper = result.details["online_to_batch"]
    assert paper["scored_by"] == loss.__name__ + mapped
    model.load_state_dict(awa.average(states, paper["weights"]))
    assert loss(model, blobs(48, 1).tensors).mean().item() == pytest.approx(
        result.losses["online_to_batch"], rel=1e-5
    )


@pytest.mark.parametrize("compare", [(), ["online_to_batch"]])
def test_under_evaluate_the_papers_row_comes_on_request_and_the_result_is_evaluated_last(tmp_path, compare):
    def evaluate(model):
        seen.append(state_of(model))
        return loops.losses_of(model)

    seen = []
    model, averager, _ = loops.trained(tmp_path, evaluate=evaluate, compare=compare)
    result = averager.finish()
    assert ("online_to_batch" in result.losses, len(seen) > 12) == (bool(compare), bool(compare))
    assert_same_state(seen[-1], model)


def test_a_failure_in_the_papers_scores_costs_only_its_row(tmp_path):
    def needs_full_batches(module, batch):
        return (module.time - 12.5).abs().expand(16).view(len(batch))

    options = {"method": None, "loss_fn": needs_full_batches, "holdout": numbers(160)}
    result = record(model := Clock(), tmp_path, 32, **options).finish()
    assert (model.time, list(result.losses)) == (12.5, ["final", "uniform", "adaptive"])
    assert "The paper's rule has no row" in str(result)


@pytest.mark.parametrize(
    ("follows", "note"), [(True, "better with these buffers averaged"), (False, "stays as training left it")]
)
def test_validation_settles_a_buffer_that_no_rule_covers(tmp_path, follows, note):
    model = Clock()
    model.router = nn.Identity()
    model.router.register_buffer("bias", torch.zeros(2))

    def change(model, step):
        model.time.fill_(step)
        model.router.bias.fill_(step + 0.3)

    def loss(module, batch):
        wanted = module.time + 0.3 if follows else 32.3
        return ((module.time - 12).abs() + (module.router.bias[0] - wanted).abs()).expand(len(batch))

    result = record(model, tmp_path, 32, change, method="search", loss_fn=loss).finish()
    assert model.router.bias[0].item() == pytest.approx(model.time.item() + 0.3 if follows else 32.3)
    assert [note in said for said in result.notes if "router.bias" in said] == [True]
