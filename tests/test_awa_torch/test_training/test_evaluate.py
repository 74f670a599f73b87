"""A plain loop in which the user's own evaluate(model) chooses."""

import copy
import math
import pickle
import random
import threading
import warnings
from itertools import count

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import awa_torch as awa
import evaluating_ranks
from loops import HELD_OUT, evaluate, losses_of, noisy, train, trained
from naive import running_average
from processes import launches, on_two_ranks
from toys import Clock, advance, assert_same_state, batches, blobs, mlp, state_of

FORMS = {
    "float": evaluate,
    "tensor": lambda model: losses_of(model).mean(),
    "NumPy number": lambda model: np.float64(evaluate(model)),
    "list": lambda model: losses_of(model).tolist(),
    "list of tensors": lambda model: list(losses_of(model)),
    "array": lambda model: losses_of(model).numpy(),
    "dict of one": lambda model: {"nll": losses_of(model), "split": "val"},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_score_chooses_the_same_model(tmp_path, form):
    model, averager, states = trained(tmp_path, evaluate=FORMS[form])
    final, result = evaluate(model), averager.finish()
    assert (result.method, result.measure) == ("search", "nll" if form == "dict of one" else "score")
    assert result.losses["final"] == pytest.approx(final)
    assert result.losses["adaptive"] == pytest.approx(evaluate(model))
    assert evaluate(model) < final
    expected = trained(tmp_path)
    expected[1].finish()
    assert_same_state(model, expected[0])

    gaps = losses_of(model)
    averager.load("final")
    assert_same_state(model, states[-1])
    gaps -= losses_of(model)
    error = math.nan if form in ("float", "tensor", "NumPy number") else float(gaps.std()) / len(gaps) ** 0.5
    assert result.standard_errors["adaptive"] == pytest.approx(error, nan_ok=True)


def test_the_monitor_chooses_and_the_other_metrics_are_shown(tmp_path, capsys):
    def metrics(model):
        return {"nearness": -abs(model.time.item() - 12), "time": model.time}

    averager = awa.Averager(model := Clock(), tmp_path, evaluate=metrics, monitor="nearness", mode="max")
    advance(averager, model, range(1, 33))
    result = averager.finish()
    assert model.time.item() == pytest.approx(12, abs=0.5)
    assert (result.measure, result.mode, result.losses["final"]) == ("nearness", "max", -20)
    assert result.details["figures"]["final"]["time"] == 32
    assert str(result) in capsys.readouterr().out
    averager.finish(monitor="time", mode="min")
    assert model.time.item() < 5


@pytest.mark.parametrize("form", ["float", "list"])
@pytest.mark.parametrize("method", list(awa.methods._BY_NAME))
def test_every_method_can_use_it(tmp_path, method, form):
    model, averager, _ = trained(tmp_path, evaluate=FORMS[form], method=method, max_snapshots=6, epochs=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = averager.finish()
    assert result.method == method
    assert result.losses["adaptive"] == pytest.approx(evaluate(model))
    said = " ".join([str(result), *(str(warning.message) for warning in caught)])
    assert "Trainer" not in said
    assert "loss_fn" not in said
    if method in ("race", "online_to_batch", "bern"):
        assert (result.guarantee_kind == "none") == (form == "float")
        assert ("evaluate does not return a value for each" in said) == (form == "float")


def test_it_is_not_called_before_the_end_so_a_shared_generator_is_safe(tmp_path):
    def run(averages):
        model, generator, (inputs, labels) = mlp(), np.random.default_rng(0), blobs().tensors

        def loss(model):
            rows = generator.integers(len(labels), size=8)
            return nn.functional.cross_entropy(model(inputs[rows]), labels[rows])

        averager = averages and awa.Averager(model, tmp_path, evaluate=loss, mode="min", verbose=False)
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(20):
            optimizer.zero_grad()
            loss(model).backward()
            optimizer.step()
            if averager:
                averager.step()
                averager.state_dict()
        return model

    assert_same_state(run(True), run(False))


def draws():
    return random.random(), np.random.rand(), torch.rand(()).item()


def test_candidates_meet_the_same_random_numbers_in_eval_mode_and_the_users_are_left(tmp_path):
    seen = []

    def watching(model):
        seen.append((draws(), model.training, torch.is_grad_enabled()))
        return evaluate(model)

    def seed():
        for set_seed in (random.seed, np.random.seed, torch.manual_seed):
            set_seed(1)

    model, averager, _ = trained(tmp_path, evaluate=watching)
    seed()
    averager.validate()
    averager.finish()
    after = draws()
    seed()
    assert after == draws()
    assert len(seen) > 8
    assert set(seen[1:]) == {(seen[1][0], False, True)}
    assert model.training


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"mode": None}, ValueError, 'mode="min" for a loss'),
        ({"mode": "best"}, ValueError, "mode='best' is unknown"),
        ({"evaluate": 0.5}, TypeError, "evaluate must be a function .* not 0.5"),
        ({"monitor": 0}, TypeError, "monitor must be a key"),
        ({"loss_fn": awa.losses.brier}, ValueError, "evaluate and loss_fn cannot be combined"),
        ({"holdout": batches()}, ValueError, "evaluate and holdout cannot be combined"),
        ({"evaluate": None, "holdout": batches()}, ValueError, "mode and holdout cannot be combined"),
        ({"model": [mlp(), mlp()]}, TypeError, "an nn.Module, or a dict .* This list is neither"),
        ({"model": {"net": mlp(), "scale": 2}}, TypeError, "an nn.Module, or a dict"),
        ({"model": {"a.b": mlp()}}, ValueError, "names must suit an nn.ModuleDict"),
        ({"forward": "call"}, TypeError, "forward must be a function"),
        ({"total_steps": 0.5}, ValueError, "total_steps must be a whole number"),
        ({"tensorboard": True}, TypeError, "a folder or a SummaryWriter"),
    ],
)
def test_bad_arguments_are_refused_at_once(tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        awa.Averager(**{"model": mlp(), "dirpath": tmp_path, "evaluate": evaluate, "mode": "min"} | options)


@pytest.mark.parametrize("from_call", [0, 3])
@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "returned None"),
        ("0.93", "returned '0.93'"),
        ([], r"returned \[\]"),
        ((0.4, 0.9), r"the tuple \(0.4, 0.9\)"),
        ([0.4, 0.9], r"the list \[0.4, 0.9\].* a dict of the metrics, or an array"),
        ([torch.tensor(0.4)] * 4, "may be several metrics"),
        ({"acc": 0.9}, "returned {'acc': 0.9}, with no number under 'nll'"),
    ],
)
def test_a_return_of_the_wrong_kind_is_shown_and_costs_nothing(tmp_path, returned, message, from_call):
    calls = count()

    def faulty(model):
        return returned if next(calls) >= from_call else evaluate(model)

    model, averager, states = trained(tmp_path, evaluate=faulty, monitor="nll", epochs=1)
    for call in [averager.finish] if from_call else [averager.validate, averager.finish]:
        with pytest.raises(ValueError, match=message):
            call()
        assert_same_state(model, states[-1])
    assert averager.finish(evaluate=evaluate).losses["adaptive"] == pytest.approx(evaluate(model))


@pytest.mark.parametrize(
    ("fault", "cause"), [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: math.nan, "is nan")]
)
def test_a_candidate_that_fails_is_dropped(tmp_path, fault, cause):
    def earliness(model):
        return fault() if model.time < 10 else model.time

    averager = awa.Averager(model := Clock(), tmp_path, evaluate=earliness, mode="min", verbose=False)
    advance(averager, model, range(1, 5))
    with pytest.warns(awa.AwaWarning, match=f"average at step 4 is left out .*{cause}"):
        assert math.isnan(averager.validate())
    advance(averager, model, range(5, 33))
    with pytest.raises(ValueError, match=r"ZeroDivisionError|not finite for any model"):
        averager.finish(evaluate=lambda _: fault())
    assert model.time == 32
    with pytest.warns(awa.AwaWarning) as caught:
        averager.finish()
    assert any(cause in str(warning.message) for warning in caught)
    assert 10 <= model.time < 13


def test_an_evaluate_that_ignores_its_model_leaves_the_trained_weights(tmp_path):
    other = mlp()
    model, averager, states = trained(tmp_path, evaluate=lambda _: evaluate(other))
    with pytest.warns(awa.AwaWarning, match="every candidate the same score"):
        assert averager.finish().unchanged
    assert_same_state(model, states[-1])


def test_without_a_way_to_score_the_advice_suits_a_plain_loop(tmp_path):
    with pytest.warns(awa.AwaWarning, match="Pass evaluate="):
        model, averager, _ = trained(tmp_path, evaluate=None, mode=None)
    with pytest.raises(ValueError, match="or pass evaluate=") as raised:
        averager.finish()
    assert "Trainer" not in str(raised.value)
    with pytest.raises(ValueError, match="Give the Averager evaluate="):
        averager.validate()
    result = averager.finish(evaluate=evaluate, mode="min")
    assert (result.method, result.losses["adaptive"]) == ("search", pytest.approx(evaluate(model)))


def test_finish_can_change_from_one_way_of_scoring_to_the_other(tmp_path):
    by_function = trained(tmp_path)[1]
    by_loss = trained(tmp_path, evaluate=None, mode=None, method="search", holdout=batches(64, 1))[1]
    for averager, options in ((by_function, {"holdout": batches(64, 1)}), (by_loss, {})):
        result = averager.finish(**options)
        assert (result.method, result.measure) == ("search", "0/1 loss")
    assert by_loss.finish(evaluate=evaluate, mode="min").losses == by_function.finish().losses


def test_no_training_batch_is_scored(tmp_path):
    _, averager, _ = trained(
        tmp_path, evaluate=FORMS["list"], method="online_to_batch", one_pass=True, epochs=1
    )
    assert averager.finish().measured_on.startswith("64 values from evaluate")


def test_modules_in_a_dict_are_averaged_with_the_same_weights(tmp_path):
    modules, seen = {"actor": Clock(), "critic": Clock()}, []

    def distance(given):
        seen.append(given)
        return (given["actor"].time - 20).abs()

    def tick(_, step):
        modules["actor"].time.fill_(step)
        modules["critic"].time.fill_(-2 * step)

    averager = awa.Averager(modules, tmp_path, evaluate=distance, mode="min", verbose=False)
    advance(averager, modules, range(1, 33), tick)
    result = averager.finish()
    assert all(given is modules for given in seen)
    assert -modules["critic"].time.item() / 2 == pytest.approx(modules["actor"].time.item())
    assert modules["actor"].time.item() == pytest.approx(20, abs=0.5)
    assert_same_state(torch.load(result.checkpoint_path), nn.ModuleDict(modules))
    tick_to_the_best = copy.deepcopy(modules)
    tick_to_the_best["actor"].time.data.fill_(20)
    tick_to_the_best["critic"].time.data.fill_(7)
    averager.finish(rivals={"ema": tick_to_the_best})
    assert (modules["actor"].time, modules["critic"].time) == (20, 7)


def test_the_result_is_never_worse_than_the_final_iterate_or_a_rival(tmp_path):
    for seed, mode in enumerate(["min", "max"] * 3):

        def rough(model, seed=seed):
            return random.Random(f"{seed} {model.time.item():.6f}").random()

        averager = awa.Averager(model := Clock(), tmp_path, evaluate=rough, mode=mode, verbose=False)
        advance(averager, model, range(1, 20))
        others = [copy.deepcopy(model) for _ in range(9)]
        for number, other in enumerate(others[1:]):
            other.time.data.fill_(-number)
        result = averager.finish(rivals={f"rival {n}": other for n, other in enumerate(others[1:])})
        best = min if mode == "min" else max
        assert result.losses["adaptive"] == rough(model) == best(map(rough, [model, *others]))


def test_a_rival_that_does_not_fit_is_refused_before_any_call(tmp_path):
    calls = []
    model, averager, states = trained(tmp_path, evaluate=calls.append, epochs=1)
    with pytest.raises(ValueError, match="rival 'ema' does not fit"):
        averager.finish(rivals={"ema": nn.Sequential(nn.Linear(4, 5))})
    assert not calls
    assert_same_state(model, states[-1])


def shifted(model, *_):
    """On inputs unlike training's, and carelessly in training mode. It prefers the early weights, and so a mean."""
    model.train()(HELD_OUT[0] + 3)
    return model[0].weight.square().sum().detach()


@pytest.mark.parametrize(
    "options",
    [
        {"evaluate": shifted},
        {"evaluate": None, "mode": None, "method": "search", "loss_fn": shifted, "holdout": [0]},
        {
            "evaluate": shifted,
            "train_data": [{"pixels": 2 * blobs().tensors[0]}],
            "forward": lambda model, batch: model(batch["pixels"] / 2),
        },
    ],
    ids=["evaluate", "a loss that ignores its batch", "forward"],
)
def test_batchnorm_is_recomputed_on_training_data_alone(tmp_path, options):
    model, averager, _ = trained(tmp_path, mlp(nn.BatchNorm1d(8)), **{"train_data": batches()} | options)
    averager.finish()
    for which in ("adaptive", "uniform"):
        averager.load(which)
        torch.testing.assert_close(model[1].running_mean, model[0](blobs().tensors[0]).mean(0))


@pytest.mark.parametrize(
    ("data", "remedy"), [(None, "Give Averager train_data="), ([{"pixels": HELD_OUT[0]}], "forward= takes")]
)
def test_batchnorm_that_cannot_be_recomputed_is_averaged_and_the_report_says_so(tmp_path, data, remedy):
    model, averager, states = trained(tmp_path, mlp(nn.BatchNorm1d(8)), evaluate=shifted, train_data=data)
    with pytest.warns(awa.AwaWarning, match=remedy):
        assert "BatchNorm statistics were averaged" in str(averager.finish())
    averager.load("uniform")
    torch.testing.assert_close(
        model[1].running_mean, torch.stack([s["1.running_mean"] for s in states]).mean(0)
    )


def test_total_steps_places_the_snapshots_by_the_plan(tmp_path):
    def steps(**options):
        averager = awa.Averager(model := Clock(), tmp_path, evaluate=lambda m: m.time, mode="min", **options)
        advance(averager, model, range(1, 321))
        return averager.finish().steps

    planned = steps(total_steps=320)
    assert {20, 80, 160, 240, 280, 320} <= set(planned)
    assert len(planned) < len(steps())


@pytest.mark.parametrize("total_steps", [12, 13])
def test_a_run_that_ends_short_of_total_steps_keeps_its_snapshots(tmp_path, total_steps):
    averager = trained(tmp_path, epochs=1, total_steps=total_steps, keep_snapshots=False)[1]
    assert averager.finish().details["disk"]["snapshots"] == (total_steps == 13)


def careless(model):
    """It does all that an evaluation might do to a model."""
    model.train()(HELD_OUT[0] + torch.rand(())).sum().backward()
    return evaluate(model.eval().half().float())


def test_validating_the_average_leaves_training_as_it_was(tmp_path):
    def run(validates):
        model = mlp(nn.BatchNorm1d(8), nn.Dropout(0.2))
        options = {"evaluate": careless, "mode": "min", "train_data": batches(), "verbose": False}
        averager, optimizer = (
            awa.Averager(model, tmp_path, **options),
            torch.optim.Adam(model.parameters(), 0.1),
        )
        for number, (inputs, labels) in enumerate(batches(shuffle=True)):
            nn.functional.cross_entropy(model(inputs), labels).backward()
            if validates and number % 3 == 0:  # also before the first step, and with gradients waiting
                assert math.isfinite(averager.validate())
            optimizer.step()
            optimizer.zero_grad()
            averager.step()
        return model

    assert_same_state(run(True), run(False))


def test_the_best_validated_average_is_a_rival_also_after_a_resume_and_from_disk(tmp_path):
    times = {step: {"time": torch.tensor(float(step), dtype=torch.float64)} for step in range(1, 41)}
    averages = {step: running_average(times, step)["time"].item() for step in (5, 10, 20, 30)}

    def make():
        def distance(model):
            return (model.time - averages[10]).abs().sqrt()

        model = Clock()
        return model, awa.Averager(model, tmp_path, evaluate=distance, mode="min", verbose=False)

    def validate_at(step):
        advance(averager, model, range(int(model.time) + 1, step + 1))
        assert averager.validate() ** 2 == pytest.approx(abs(averages[step] - averages[10]), abs=1e-9)

    model, averager = make()
    validate_at(5)
    validate_at(10)
    advance(averager, model, range(11, 14))
    weights, saved = state_of(model), averager.state_dict()
    validate_at(20)
    model, averager = make()
    model.load_state_dict(weights)
    averager.load_state_dict(saved)
    validate_at(30)
    with averager.averaged(), pytest.raises(RuntimeError, match=r"Leave averaged\(\)"):
        averager.validate()
    result = averager.finish()
    assert "the running average at step 10" in result.summary
    assert model.time.item() == pytest.approx(averages[10])
    with pytest.raises(RuntimeError, match="has finished"):
        averager.validate()

    fresh, later = make()
    assert later.finish(run_dir=result.run_dir).losses == result.losses
    assert_same_state(fresh, model)


def test_checkpoints_do_not_pile_up_copies_of_the_running_average(tmp_path):
    model, averager, _ = trained(tmp_path, epochs=1)
    averager.validate()
    for batch in noisy():
        train(model, averager, [batch])
        averager.state_dict()
    assert len(list(averager.run_dir.glob("averages/running-*"))) <= 2


@pytest.mark.parametrize("own_writer", [False, True])
def test_tensorboard_gets_the_callbacks_tags(tmp_path, own_writer):
    target = type("Own", (SummaryWriter,), {})(tmp_path / "logs") if own_writer else tmp_path / "logs"
    _, averager, _ = trained(tmp_path, monitor="val_loss", tensorboard=target)
    score, result = averager.validate(), averager.finish()
    events = EventAccumulator(str(tmp_path / "logs")).Reload()

    def series(tag):
        return {event.step: event.value for event in events.Scalars(f"awa/{tag}")}

    assert series("val_loss") == {36: pytest.approx(score)}
    assert series("weight") == pytest.approx(dict(zip(result.steps, result.weights.tolist(), strict=True)))
    for row in ("final", "uniform", "adaptive"):
        assert series(f"val_loss/{row}") == {36: pytest.approx(result.losses[row])}
    assert set(events.Tags()["images"]) == {"awa/losses", "awa/weights", "awa/search"}
    assert events.Tags()["tensors"] == ["awa/report/text_summary"]


class Agent:
    """Holds its Averager, as a library's model may."""

    def __init__(self, folder):
        self.net = mlp()
        self.net.averager = awa.Averager(self.net, folder, evaluate=self.score, mode="min", verbose=False)

    def score(self, _):
        copy.deepcopy(self.net)
        return evaluate(self.net)

    def learn(self):
        train(self.net, self.net.averager, noisy())


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda agent: pickle.loads(pickle.dumps(agent))])
def test_a_copy_goes_on_as_the_original_does(tmp_path, duplicate):
    agent = Agent(tmp_path)
    unstarted = duplicate(agent)
    agent.learn()
    unstarted.learn()
    midway = duplicate(duplicate(agent))
    results = []
    for one in (midway, unstarted, agent):
        one.learn()
        results.append(one.net.averager.finish())
        assert results[-1].losses == results[0].losses
        assert_same_state(one.net, midway.net)
    assert len({result.run_dir for result in results}) == 3

    finished = duplicate(agent)
    with pytest.raises(RuntimeError, match="has finished"):
        finished.net.averager.step()
    finished.net.averager.load("final")
    assert evaluate(finished.net) == results[0].losses["final"] != evaluate(agent.net)
    again = {} if duplicate is copy.deepcopy else {"evaluate": evaluate}  # a finished pickle leaves it out
    assert finished.net.averager.finish(**again).losses == results[0].losses


def test_pickling_survives_what_cannot_be_pickled(tmp_path):
    lock, writer = threading.Lock(), SummaryWriter(tmp_path / "logs")
    averager = trained(tmp_path, evaluate=lambda model: evaluate(model), tensorboard=writer)[1]
    expected = pickle.loads(pickle.dumps(averager)).finish().losses
    assert EventAccumulator(str(tmp_path / "logs")).Reload().Scalars("awa/score/final")
    twin = pickle.loads(pickle.dumps(trained(tmp_path, evaluate=lambda _: lock)[1]))
    with pytest.raises(ValueError, match=r"without its evaluate\. Pass evaluate="):
        twin.finish()
    assert twin.finish(evaluate=evaluate).losses == expected == averager.finish().losses


@launches
def test_on_two_ranks_the_first_ones_value_counts(tmp_path):
    expected = evaluating_ranks.alone(tmp_path / "alone")
    ranks = on_two_ranks("evaluating_ranks.py", tmp_path)
    for engine in evaluating_ranks.ENGINES:
        for seen in (rank[engine] for rank in ranks):
            assert seen["scores"] == pytest.approx(expected["scores"], rel=1e-5)
            assert seen["later"] == seen["losses"] == pytest.approx(expected["losses"], rel=1e-5)
            torch.testing.assert_close(seen["state"], expected["state"])
            assert_same_state(seen["later state"], seen["state"])
            assert_same_state(seen["after an error"], seen["trained"])
        assert "Rank 1 failed with ZeroDivisionError" in " ".join(ranks[0][engine]["warnings"])


@pytest.mark.parametrize(
    "form", [torch.clone, torch.Tensor.numpy, torch.Tensor.tolist, lambda row: row[:, None]]
)
def test_an_array_that_evaluate_fills_again_is_read_as_it_was_each_time(tmp_path, form):
    values = torch.zeros(64, dtype=torch.float64)
    refilled = trained(tmp_path, evaluate=lambda model: form(values.copy_(losses_of(model))))[1].finish()
    fresh = trained(tmp_path, evaluate=losses_of)[1].finish()
    assert (refilled.losses, str(refilled).count("+/-")) == (fresh.losses, str(fresh).count("+/-"))
    assert refilled.standard_errors["uniform"] == fresh.standard_errors["uniform"] > 0
