"""A broken result never stays in the model. A merely worse one does."""

import pytest
import torch
from torch import nn

import awa_torch as awa
from toys import Given, assert_same_state, batches, mlp, record, state_of


class Gate(nn.Module):
    """Its weight swings between 1 and about -1, so the mean is nothing like any snapshot."""

    def __init__(self, effect):
        super().__init__()
        self.weight, self.effect = nn.Parameter(torch.ones(())), effect

    def forward(self, inputs):
        return self.effect(inputs, self.weight)


def swung(folder, effect, *head, **options):
    model = nn.Sequential(*mlp(Gate(effect)), *head)
    options = {"loss_fn": awa.losses.zero_one, "holdout": batches(), "method": Given([0.5, 0.5])} | options
    return model, record(
        model, folder, 2, lambda m, step: m[1].weight.fill_([-0.999, 1][step - 1]), **options
    )


@pytest.mark.parametrize(
    ("effect", "head", "options", "reason"),
    [
        (torch.div, [], {}, "reaches"),
        (torch.div, [nn.Softmax(1)], {}, "the output of 3 reaches"),
        (torch.div, [], {"holdout": None, "train_data": batches()}, "reaches"),
        (lambda inputs, weight: inputs * (weight**2 - 0.5).sqrt(), [], {}, "is not finite"),
    ],
)
def test_a_broken_result_gives_way_to_the_trained_weights(tmp_path, effect, head, options, reason):
    model, averager = swung(tmp_path, effect, *head, **options)
    trained = state_of(model)
    with pytest.warns(awa.AwaWarning, match=f"{reason}.*keeps its trained weights"):
        result = averager.finish()
    assert (result.guarantee_kind, result.steps) == ("none", [2])
    assert_same_state(model, trained)
    assert_same_state(torch.load(result.checkpoint_path), trained)
    averager.load("adaptive")
    assert_same_state(model, trained)


@pytest.mark.parametrize(
    "effect",
    [
        torch.mul,  # no better than guessing
        lambda inputs, weight: inputs / (weight.abs() + 0.2),
        lambda inputs, weight: nn.functional.normalize(inputs / weight),  # large inside, and harmless
    ],
)
def test_a_worse_but_sane_result_stays(tmp_path, effect):
    model, averager = swung(tmp_path, effect)
    assert averager.finish().steps == [1, 2]
    assert model[1].weight.item() == pytest.approx(0.0005, abs=1e-6)


def test_the_scale_is_the_snapshots_and_not_only_the_final_iterates(tmp_path):
    model = mlp(Gate(torch.mul))
    options = {"loss_fn": awa.losses.zero_one, "holdout": batches(), "method": Given([0.25] * 4)}
    record(model, tmp_path, 4, lambda m, step: m[1].weight.fill_(1000 if step < 4 else 1), **options).finish()
    assert model[1].weight == 750.25
