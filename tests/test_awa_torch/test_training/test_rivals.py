"""Models from elsewhere, given to `finish`."""

import copy

import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torch.optim.swa_utils import AveragedModel

from toys import Clock, assert_same_state, record, state_of


def near_minus_five(module, batch):
    return (module.time + 5).abs().expand(len(batch)) / 100


def clock_at(time, constant=0.0):
    clock = Clock()
    clock.constant = nn.Parameter(torch.tensor(constant), requires_grad=False)
    clock.time.data.fill_(time)
    return clock


def saved(content, path):
    save_file(content, path) if path.suffix == ".safetensors" else torch.save(content, path)
    return path


FORMS = {
    "module": lambda rival, _: rival,
    "wrapped": lambda rival, _: AveragedModel(rival),
    "state dict": lambda rival, _: rival.state_dict(),
    "file": lambda rival, folder: saved(
        {"state_dict": rival.state_dict(), "ema": clock_at(9).state_dict()}, folder / "a.pt"
    ),
    "pickled whole": lambda rival, folder: saved(rival, folder / "a.pt"),
    "safetensors": lambda rival, folder: str(saved(rival.state_dict(), folder / "a.safetensors")),
    "nested": lambda rival, folder: saved(
        {"net": rival.state_dict(), "hparams": pytest.approx}, folder / "a.pt"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_best_rival_becomes_the_result_and_is_stored_whole(tmp_path, form):
    model, rival = clock_at(0), clock_at(-5, constant=7.0)
    averager = record(model, tmp_path, 32, method="search", loss_fn=near_minus_five)
    result = averager.finish(rivals={"ema": FORMS[form](rival, tmp_path), "far": clock_at(99, constant=3.0)})
    assert_same_state(model, state_of(rival))
    rivals = ["ema", "ema (ema)", "far"] if form == "file" else ["ema", "far"]
    assert list(result.losses) == ["final", "uniform", "online_to_batch", *rivals, "adaptive"]
    assert (result.losses["ema"], result.losses["adaptive"], result.summary) == (0, 0, "the rival 'ema'")
    for which, expected in (("uniform", clock_at(16.5)), ("adaptive", rival), ("final", clock_at(32))):
        averager.load(which)
        torch.testing.assert_close(state_of(model), state_of(expected))


def test_under_a_method_with_a_promise_a_rival_is_only_shown(tmp_path):
    model = clock_at(0)
    result = record(model, tmp_path, 32, method="race", loss_fn=near_minus_five).finish(
        rivals={"ema": clock_at(-5, 7.0)}
    )
    assert result.losses["ema"] == 0 < result.losses["adaptive"]
    assert (model.constant.item(), result.guarantee_kind) == (0, "asymptotic")


def test_a_rival_that_shares_the_models_tensors_counts_as_it_was(tmp_path):
    model = clock_at(0)
    averager = record(model, tmp_path, 32, method="search", loss_fn=near_minus_five)
    averager.finish()
    model.time.data.fill_(-5)
    assert averager.finish(rivals={"now": model.state_dict()}).losses["now"] == 0
    assert model.time.item() == -5


def test_a_rival_without_a_value_is_left_out_with_a_note(tmp_path):
    averager = record(clock_at(0), tmp_path, 32, method="search", loss_fn=near_minus_five)
    result = averager.finish(rivals={"wrecked": clock_at(torch.nan)})
    assert "wrecked" not in result.losses
    assert "The wrecked has no row, as it could not be scored." in result.notes


@pytest.mark.parametrize(("first", "row"), [("state_dict", "best"), ("model", "best (model)")])
def test_each_set_of_weights_in_a_file_competes(tmp_path, first, row):
    model, sets = clock_at(0), {first: clock_at(20).state_dict(), "state_dict_ema": clock_at(-5).state_dict()}
    averager = record(model, tmp_path, 32, method="search", loss_fn=near_minus_five)
    result = averager.finish(
        rivals={"best": saved(sets | {"moments": {"time": torch.ones(3)}}, tmp_path / "a.pt")}
    )
    rivals = {name: loss for name, loss in result.losses.items() if name.startswith("best")}
    assert rivals == {row: 0.25, "best (state_dict_ema)": 0}
    assert (model.time.item(), result.summary) == (-5, "the state_dict_ema of the rival 'best'")


@pytest.mark.parametrize(
    ("rivals", "cause"),
    [
        ([clock_at(0)], "must name each model"),
        ({"final": clock_at(0)}, "already has a row"),
        ({"ema": 3}, "holds no tensors"),
        ({"ema": "missing.pt"}, "cannot be read"),
        ({"ema": nn.Linear(1, 1)}, "does not fit the model: it has no 'time'"),
        ({"ema": {"time": torch.zeros(2)}}, r"has shape \(2,\)"),
    ],
)
def test_a_rival_that_does_not_fit_is_refused_before_anything_is_scored(tmp_path, rivals, cause):
    def loss(module, batch):
        calls.append(1)
        return near_minus_five(module, batch)

    model, calls = clock_at(0), []
    averager = record(model, tmp_path, 8, method="search", loss_fn=loss)
    trained, before = copy.deepcopy(model), len(calls)
    with pytest.raises((TypeError, ValueError), match=cause):
        averager.finish(rivals=rivals)
    assert len(calls) == before
    assert_same_state(model, state_of(trained))
    assert averager.finish().losses["adaptive"] < 0.37
