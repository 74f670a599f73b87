"""Whatever an evaluation does to the model while it holds a candidate, training and the result are as without it."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import fuse_linear_bn_eval, parametrizations, prune

import awa_torch as awa
from loops import evaluate, noisy, train
from toys import assert_same_state, state_of


class Adapter(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.base, self.merged = nn.Linear(width, width).requires_grad_(False), False
        self.down, self.up = nn.Parameter(torch.randn(2, width) / width), nn.Parameter(torch.zeros(width, 2))

    def forward(self, inputs):
        return self.base(inputs) + (0 if self.merged else inputs @ self.down.T @ self.up.T)


def network(width):
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(4, width), nn.BatchNorm1d(width), Adapter(width), nn.Tanh(), nn.Linear(width, 3)
    )


@torch.no_grad()
def merge(model):
    model[2].base.weight += model[2].up @ model[2].down
    model[2].merged = True


def merge_and_unload(model):
    merge(model)
    model[2] = model[2].base


def fuse(model):
    model[0], model[1] = fuse_linear_bn_eval(model[0].eval(), model[1].eval()), nn.Identity()


def backward(model):
    model.zero_grad()
    model(torch.ones(2, 4)).sum().backward()


MISDEEDS = {
    "cast": lambda model: model.half(),
    "move": lambda model: model.to("meta"),
    "merge": merge,
    "merge and unload": merge_and_unload,
    "fuse": fuse,
    "prune": lambda model: prune.l1_unstructured(model[4], "weight", 0.5),
    "parametrise": lambda model: parametrizations.weight_norm(model[4]),
    "freeze": lambda model: model.requires_grad_(False),
    "backward": backward,
}


def run(folder, misdeed, way, width):
    """The states after training and after finishing, and the scores."""
    model, scores = network(width), []

    def score(module):
        value = evaluate(module.eval())
        misdeed(module)
        return value

    options = {"mode": "min", "verbose": False, "max_snapshots": 4, "train_data": noisy()}
    averager = awa.Averager(model, folder, evaluate=evaluate if way == "averaged" else score, **options)
    for _ in range(2):
        train(model, averager, noisy())
        gradient = model[4].weight.grad.clone()
        if way == "validate":
            scores.append(averager.validate())
        elif way == "averaged":
            with averager.averaged():
                scores.append(score(model))
        assert torch.equal(model[4].weight.grad, gradient)
    trained = state_of(model)
    result = averager.finish()
    return trained, state_of(model), [*scores, result.losses, evaluate(model.eval()), repr(model)]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    runs = {}

    def get(*case):
        return runs.get(case) or runs.setdefault(case, run(tmp_path_factory.mktemp("plain"), id, *case))

    return get


# The wider base is too large for the running average to keep a copy of, and comes back from the run's folder.
@pytest.mark.parametrize(("name", "width"), [*((name, 8) for name in MISDEEDS), ("merge", 260)])
@pytest.mark.parametrize("way", ["validate", "averaged", "finish"])
def test_an_evaluation_that_alters_the_model_leaves_no_trace(tmp_path, undisturbed, way, name, width):
    (*states, scores), (*expected, expected_scores) = (
        run(tmp_path, MISDEEDS[name], way, width),
        undisturbed(way, width),
    )
    for state, expected_state in zip(states, expected, strict=True):
        assert_same_state(state, expected_state)
    assert scores == expected_scores


def through(way, averager, model, score):
    if way != "averaged":
        return getattr(averager, way)()
    with averager.averaged():
        return score(model)


def started(folder, score, model=None):
    model = model or network(8)
    averager = awa.Averager(model, folder, evaluate=score, mode="min", verbose=False, train_data=noisy())
    train(model, averager, noisy())
    return model, averager


@pytest.mark.parametrize("way", ["validate", "averaged", "finish"])
def test_an_evaluation_that_stops_halfway_leaves_the_trained_weights(tmp_path, way):
    def score(model):
        merge_and_unload(model.half())
        raise KeyboardInterrupt

    model, averager = started(tmp_path, score)
    raw = state_of(model)
    with pytest.raises(KeyboardInterrupt):
        through(way, averager, model, score)
    assert_same_state(model, raw)
    assert not model[2].merged


@pytest.mark.parametrize("way", ["validate", "averaged", "finish"])
def test_a_checkpoint_saved_by_an_evaluation_resumes_from_the_raw_weights(tmp_path, way):
    saved = {}

    def score(model):
        if not torch.equal(model[4].weight, raw["4.weight"]):
            saved.update(model=state_of(model), averager=averager.state_dict())
            raise SystemExit
        return evaluate(model)

    model, averager = started(tmp_path, score)
    raw = state_of(model)
    with pytest.raises(SystemExit):
        through(way, averager, model, score)
    (resumed := network(8)).load_state_dict(saved["model"])
    awa.Averager(resumed, tmp_path, evaluate=evaluate, mode="min", verbose=False).load_state_dict(
        saved["averager"]
    )
    assert_same_state(resumed, raw)


@pytest.mark.parametrize("way", ["validate", "averaged", "finish"])
def test_merging_into_a_base_that_is_not_stored_stops_with_the_trained_weights_safe(
    tmp_path, monkeypatch, way
):
    def score(model):
        merge(model)
        return evaluate(model)

    monkeypatch.setattr("awa_torch._model.state.LARGE_BYTES", 0)
    model = network(8)
    model[2].base.weight._is_hf_initialized = True
    model, averager = started(tmp_path, score, model)
    raw = state_of(model)
    with pytest.raises(
        RuntimeError, match=r"changed the frozen weight '2.base.weight'.*Load the pretrained model"
    ):
        through(way, averager, model, score)
    assert_same_state(state_of(model) | {"2.base.weight": raw["2.base.weight"]}, raw)


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)])
def test_the_users_modes_reach_their_evaluation_and_not_our_tensors(tmp_path, mode):
    def scores(context):
        seen = set()

        def score(model):
            seen.add((torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu")))
            with torch.autocast("cpu", enabled=False):
                return evaluate(model)

        torch.manual_seed(0)
        model = nn.Sequential(parametrizations.spectral_norm(nn.Linear(4, 3)))
        averager, found = awa.Averager(model, tmp_path, evaluate=score, mode="min", verbose=False), []
        for _ in range(3):
            train(model, averager, noisy())
            with context():
                found.append(averager.validate())
        with context():
            found.append(averager.finish().losses)
            assert seen == {(torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu"))}
        return found

    assert scores(mode) == scores(torch.no_grad)


def test_a_frozen_matrix_that_validation_fits_is_part_of_the_result(tmp_path):
    @torch.no_grad()
    def fit(model):
        model[2].base.weight.copy_(model[0].weight @ model[0].weight.T)
        return evaluate(model)

    model, averager = started(tmp_path, fit)
    result = averager.finish()
    assert evaluate(model.eval()) == result.losses["adaptive"] == fit(copy.deepcopy(model))
