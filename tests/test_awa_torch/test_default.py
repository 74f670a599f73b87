"""What the default returns: the best sound model of all that compete."""

import math

import numpy as np
import pytest
import torch
from torch import nn

from awa_torch._choosing.choose import choose
from awa_torch.methods import Search
from points import Points, evaluator_of, rival_at
from toys import Clock, record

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


def test_on_random_runs_and_metrics_the_result_is_never_behind_the_final_iterate_or_a_rival():
    for seed in range(60):
        random = np.random.default_rng(seed)
        points = Points(random.normal(random.normal(), 1, random.integers(2, 40)).cumsum())
        waves, mode = random.normal(size=(2, 3)), ["min", "max"][seed % 2]

        def evaluate(x, waves=waves, coarse=seed % 3 == 0):
            value = np.sin(waves[0] * x + waves[1]).sum()
            return {"score": round(value) if coarse else value, "loss": math.cos(x)}

        rivals = [rival_at(x, points, str(x), keeps_ties=x > 0) for x in random.normal(0, 9, seed % 4)]
        outcome = choose(points, evaluator_of(evaluate, points, "score", mode), Search(), rivals)
        others = [points.final, *(rival.candidate for rival in rivals)]
        own, *values = (evaluate(model.load())["score"] for model in (outcome.candidate, *others))
        assert own <= min(values) + 1e-6 if mode == "min" else own >= max(values) - 1e-6, seed
        assert (outcome.weights >= 0).all()
        assert float(outcome.weights.sum()) == pytest.approx(1)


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
