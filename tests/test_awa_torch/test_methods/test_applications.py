import math

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import awa_torch as awa
from toys import Clock, assert_same_state, batches, blobs, numbers


def reader(sign):
    """Right on most blobs for sign 1, and wrong on most for -1."""
    model = nn.Linear(4, 3, bias=False)
    model.weight.data = sign * torch.eye(3, 4)
    return model


def test_the_ensemble_mixes_probabilities_and_moves_toward_the_better_model():
    models, inputs = [reader(-1), reader(1), reader(math.nan)], blobs().tensors[0]
    ensemble = awa.reweight_ensemble(models, [0.6, 0.4, 0], batches(400))
    assert ensemble.weights[1] > 0.6
    expected = sum(
        w * model(inputs).softmax(1) for w, model in zip(ensemble.weights[:2], models, strict=False)
    )
    torch.testing.assert_close(ensemble(inputs).softmax(1), expected)
    assert "convex in the probabilities" in ensemble.guarantee
    assert models[0].training


def test_the_race_can_keep_the_present_mixture():
    def loss(module, batch):
        return module(batch[0]).square().sum(1)

    models = [reader(-1), reader(1)]
    ensemble = awa.reweight_ensemble(models, None, batches(), loss_fn=loss, method="race", mix="outputs")
    assert ensemble.weights.tolist() == [0.5, 0.5]


def test_single_logits_are_mixed_as_probabilities():
    models, inputs = [nn.Linear(4, 1), nn.Linear(4, 1)], torch.randn(8, 4)
    ensemble = awa.reweight_ensemble(models, None, [(inputs, torch.ones(8))], method="uniform")
    torch.testing.assert_close(
        ensemble(inputs).sigmoid(), sum(model(inputs).sigmoid() for model in models) / 2
    )


def test_federated_rounds_use_fresh_examples_until_they_run_out():
    seen = []

    def loss(module, batch):
        seen.extend(batch.tolist())
        return module.time.expand(len(batch))

    model, clients = Clock(), [{"time": torch.tensor(t, dtype=torch.float64)} for t in (0.5, 0.4)]
    options = {"examples_per_round": 10, "loss_fn": loss}
    rounds = [
        awa.aggregate_clients(clients, [100, 200], model, numbers(35), round_number=r, **options)
        for r in range(4)
    ]
    assert len(set(seen[:30])) == 30
    assert [r.guarantee.startswith("No guarantee") for r in rounds] == [False, False, False, True]
    assert rounds[0].weights.tolist() == pytest.approx([0.3, 0.7])
    assert rounds[0].state_dict["time"] == pytest.approx(0.43)
    assert_same_state(model, Clock())


def test_a_nan_client_is_left_out():
    clients = [reader(sign).state_dict() for sign in (1, math.nan)]
    with pytest.warns(awa.AwaWarning, match="NaN score"):
        aggregate = awa.aggregate_clients(clients, [1, 9], reader(0), batches(), round_number=0)
    assert_same_state(aggregate.state_dict, clients[0])


def test_bad_input():
    with pytest.raises(ValueError, match="one count for each"):
        awa.aggregate_clients([{}], [1, 2], reader(1), batches(), round_number=0)
    with pytest.raises(ValueError, match="empty"):
        awa.reweight_ensemble([reader(1)], None, DataLoader([]))
    with pytest.raises(TypeError, match="Pass a DataLoader"):
        awa.reweight_ensemble([reader(1)], None, blobs())


@pytest.mark.parametrize(
    ("loss_fn", "start"),
    [(None, "In expectation"), (lambda module, batch: 5 * awa.losses.brier(module, batch), "Asymptotically")],
)
def test_the_race_finds_the_better_model_with_the_promise_that_fits_the_loss(loss_fn, start):
    models, options = [reader(-1), reader(1)], {"method": "race", "loss_fn": loss_fn}
    ensemble = awa.reweight_ensemble(models, [0.9, 0.1], batches(400), **options)
    states = [model.state_dict() for model in models]
    aggregate = awa.aggregate_clients(states, [9, 1], reader(0), batches(400), round_number=0, **options)
    for result in (ensemble, aggregate):
        assert result.weights.tolist() == [0, 1]
        assert result.guarantee.startswith(start)


def test_members_that_always_tie_are_reported():
    assert "tied on every" in awa.reweight_ensemble([reader(1)] * 2, None, batches(), method="race").guarantee
