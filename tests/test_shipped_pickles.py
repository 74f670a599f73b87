"""A finished Averager or callback ends up in models that users ship, so its pickle holds none of their data."""

import copy
import pickle

import cloudpickle
import pytest
import torch
from torch import nn

import awa_torch as awa
import fine_tuning
from loops import train
from rigs import callback, fit
from toys import batches, blobs, mlp


def holds(pickled, tensor):
    return tensor.numpy().tobytes()[:32] in pickled


@pytest.mark.parametrize("dumps", [pickle.dumps, cloudpickle.dumps])
def test_an_averager_keeps_its_data_until_it_has_finished_and_then_asks_for_it_by_name(tmp_path, dumps):
    model, loader, (inputs, labels) = mlp(nn.BatchNorm1d(8)), batches(), blobs(64, 1).tensors
    given = {
        "evaluate": lambda module: nn.functional.cross_entropy(module(inputs), labels),
        "train_data": loader,
    }
    averager = awa.Averager(model, tmp_path, mode="min", verbose=False, **given)
    train(model, averager, loader)
    data = inputs, loader.dataset.tensors[0]
    assert all(holds(dumps(averager), tensor) for tensor in data)
    result = averager.finish()
    assert not any(holds(dumps(averager), tensor) for tensor in data)

    shipped = pickle.loads(dumps(averager))
    with pytest.raises(ValueError, match="Pass evaluate= and train_data= to finish"):
        shipped.finish()
    assert shipped.finish(**given).losses == result.losses
    assert copy.deepcopy(averager).finish().losses == result.losses


def test_a_finished_lightning_callback(tmp_path):
    ours = callback(method="search", holdout=(holdout := batches(24, 2)))
    assert holds(pickle.dumps(ours), holdout.dataset.tensors[0])
    model, _ = fit(tmp_path, ours, train=batches(32))
    assert not holds(pickle.dumps(ours), holdout.dataset.tensors[0])
    with pytest.raises(ValueError, match="without its holdout"):
        (shipped := pickle.loads(pickle.dumps(ours))).finish(model)
    assert shipped.finish(model, holdout=holdout).losses == ours.result.losses


def test_a_finished_transformers_callback(tmp_path):
    made = fine_tuning.trainer(tmp_path, "classifier", max_steps=4)
    ours = fine_tuning.attach(made, loss_fn=lambda model, batch: model(**batch).loss)
    made.train()
    pickled = pickle.dumps(ours)
    assert not any(holds(pickled, rows[0]["input_ids"]) for rows in (made.train_dataset, made.eval_dataset))
    (shipped := pickle.loads(pickled)).load(model := fine_tuning.network("classifier"))
    torch.testing.assert_close(model.state_dict(), made.model.state_dict())
    with pytest.raises(ValueError, match="without its loss_fn"):
        fine_tuning.trainer(tmp_path, "classifier", {"callbacks": [shipped]}).train()
