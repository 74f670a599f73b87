"""The search beyond its windows: the line, its veto, its advice, and what follows it."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import awa_torch as awa
from awa_torch._choosing.by_validation import ValidationEvaluator
from awa_torch._choosing.choose import choose
from awa_torch._choosing.interfaces import Metric
from awa_torch._choosing.validation import LoggedMetrics, Validation
from awa_torch.methods import Search
from awa_torch.methods._plots import candidate_figures
from points import Points, evaluator_of, rival_at
from toys import Clock, record

RISING = Points(range(1, 33))  # B is 32 if the best lies ahead, and then E is 4.5


def searched(evaluate, snapshots=RISING, method=None, **options):
    evaluator = evaluator_of(evaluate, snapshots, **options)
    return choose(snapshots, evaluator, method or Search()), evaluator


@pytest.mark.parametrize("mode", ["min", "max"])
@pytest.mark.parametrize(
    ("step", "tried"), [(0.45, [0, 0.25, 0.6, 0.45]), (0.1, [0, 0.25, -0.25, 0.1]), (5, [0, 0.25, 0.6, 1.2])]
)
def test_it_ends_at_the_vertex_of_a_parabola_within_twelve_validations(mode, step, tried):
    sign, best = 1 if mode == "min" else -1, 32 + step * 27.5
    outcome, evaluator = searched(lambda x: sign * (x - best) ** 2, mode=mode)
    assert [point["step"] for point in outcome.choice.details["line"]] == tried
    assert outcome.choice.details["step"] == tried[-1]
    assert outcome.candidate.load() == pytest.approx(32 + tried[-1] * 27.5)
    assert outcome.weights.tolist() == [0] * 31 + [1]
    assert len(evaluator.validations) == 12


def test_a_point_ahead_counts_only_if_no_other_known_metric_is_over_one_percent_worse():
    def evaluate(x, name="accuracy"):
        return {"loss": 100 - x, name: 0.9 - 0.001 * max(x - 32, 0)}  # 0.9% worse at 40

    outcome, _ = searched(evaluate, monitor="loss")
    assert outcome.choice.details["step"] == 0.25
    assert "its accuracy may be over 1% worse" in outcome.choice.notes[-1]
    unknown, _ = searched(lambda x: evaluate(x, "sharpness"), monitor="loss")
    assert unknown.choice.details["step"] == 1.2


@pytest.mark.parametrize(("spread", "step"), [(0.01, 1.2), (0.1, 0)])
def test_a_harm_that_the_noise_between_batches_could_hide_counts_too(spread, step):
    def evaluate(x):
        return {"loss": 100 - x, "accuracy": 0.7 + (x > 32) * spread * np.tile([-1, 1], 5)}

    assert searched(evaluate, monitor="loss")[0].choice.details["step"] == step


@pytest.mark.parametrize("whole", [1, 100])
@pytest.mark.parametrize(("examples", "step"), [(300, 0), (30_000, 1.2)])
def test_a_share_without_batches_is_as_noisy_as_its_number_of_examples_makes_it(whole, examples, step):
    def validate(candidate):
        values = {"loss": 100 - candidate.load(), "accuracy": 0.7 * whole}
        return Validation(LoggedMetrics(values, examples=examples))

    evaluator = ValidationEvaluator(validate, lambda _: Metric("loss"), [RISING.final])
    assert choose(RISING, evaluator, Search()).choice.details["step"] == step


@pytest.mark.parametrize("fail", [lambda: math.nan, lambda: 1 / 0, lambda: -math.inf])
def test_a_point_that_fails_drops_out_and_is_no_failure_of_the_run(fail):
    outcome, evaluator = searched(lambda x: fail() if x > 40 else 100 - x)
    assert (outcome.choice.details["step"], evaluator.failures) == (0.25, [])


def test_a_point_whose_outputs_are_broken_drops_out():
    class Fragile(Points):
        def fault(self, candidate, weights):
            return "it is broken" if candidate.load() > 50 else None

    assert searched(lambda x: 100 - x, Fragile(range(1, 33)))[0].choice.details["step"] == 0.6


@pytest.mark.parametrize(("best", "hint"), [(10, "overfit after step"), (60, "stopped short"), (31, None)])
def test_the_advice(best, hint):
    advice = searched(lambda x: 100 + (x - best) ** 2)[0].advice
    assert hint in advice if hint else advice is None


def test_a_gap_within_the_noise_gets_no_advice():
    noise = np.random.default_rng(0).normal(size=20)
    outcome, _ = searched(lambda x: 100 - x + 30 * x * (noise - noise.mean()))
    assert (outcome.choice.details["step"], outcome.advice) == (1.2, None)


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


def far_ahead(module, batch):
    return (1000 - module.time).expand(len(batch))


def test_only_trained_parameters_follow_it_and_no_variance_is_ever_negative(tmp_path):
    for seed in range(4):
        model, random = Clock(), torch.Generator().manual_seed(seed)
        model.norm = nn.BatchNorm1d(3)
        model.teacher = nn.Parameter(torch.zeros(2), requires_grad=False)
        model.variance = nn.Parameter(torch.ones(3))
        model.clipped = nn.Parameter(torch.zeros(3))
        decays = 0.1 + torch.rand(3, generator=random)

        def change(model, step, decays=decays):
            model.time.fill_(step)
            model.teacher.fill_(step / 3)
            for variance in (model.norm.running_var, model.variance):
                variance.copy_(torch.exp(-decays * step / 4))
            model.clipped.copy_((step * torch.tensor([-1, 0.1, 0.2])).clamp(max=2))

        options = {"method": "search", "loss_fn": far_ahead, "batchnorm_examples": 0}
        averager = record(model, tmp_path, 32, change, **options)
        final = {name: value.clone() for name, value in model.state_dict().items()}
        result = averager.finish()
        assert (result.details["step"], model.time.item()) == (1.2, pytest.approx(32 + 1.2 * 27.5))
        assert torch.equal(model.norm.running_var, final["norm.running_var"])
        assert torch.equal(model.teacher, final["teacher"])
        assert (model.variance > 0).all()
        assert model.clipped.tolist() == pytest.approx([-65, 2, 2])
    averager.load("final")
    averager.load("adaptive")
    assert model.time.item() == pytest.approx(1000 - result.losses["adaptive"])


def test_a_loss_that_raises_on_the_line_costs_only_that_point(tmp_path):
    def loss(module, batch):
        assert module.time < 45
        return far_ahead(module, batch)

    assert record(Clock(), tmp_path, 32, method="search", loss_fn=loss).finish().details["step"] == 0.25


def test_the_line_is_drawn_beside_the_windows(tmp_path):
    result = record(Clock(), tmp_path, 32, method="search", loss_fn=far_ahead).finish()
    curve = candidate_figures(result.details, "loss", "min")["awa/search"].axes[2].lines[0]
    assert curve.get_xdata().tolist() == [0, 0.25, 0.6, 1.2]
    assert curve.get_ydata() == pytest.approx(968 - 27.5 * curve.get_xdata())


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

    result = record(model, tmp_path, 32, change, method=Search(extrapolate=False), loss_fn=loss).finish()
    assert model.router.bias[0].item() == pytest.approx(model.time.item() + 0.3 if follows else 32.3)
    assert [note in said for said in result.notes if "router.bias" in said] == [True]


def test_extrapolate_must_be_true_or_false():
    with pytest.raises(TypeError, match="extrapolate must be True or False"):
        awa.methods.Search(extrapolate="no")
