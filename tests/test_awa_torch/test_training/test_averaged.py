"""Lending a plain loop's model its average."""

import pytest
import torch
from torch import nn

import awa_torch as awa
from naive import running_average
from toys import Clock, assert_same_state, batches, mlp, state_of


@pytest.mark.parametrize("method", ["uniform", "search"])
def test_the_average_weights_the_steps_about_by_their_cubes(tmp_path, method):
    model, states = Clock(), {}
    options = {"holdout": batches(), "loss_fn": lambda module, batch: module.time.expand(len(batch[0]))}
    averager = awa.Averager(model, tmp_path, method=method, verbose=False, **options)
    with averager.averaged():
        assert model.time == 0
    for step in range(1, 101):
        model.time.data.fill_(step)
        averager.step()
        states[step] = state_of(model)
    with averager.averaged():
        assert model.time.item() == pytest.approx(running_average(states, 100)["time"].item(), rel=0.025)
        with pytest.raises(RuntimeError, match="inside averaged"):
            averager.step()
        with pytest.raises(RuntimeError, match="Leave averaged"):
            averager.finish()
    assert model.time == 100
    averager.finish()
    with pytest.raises(RuntimeError, match="has finished"), averager.averaged():
        pass


def test_training_and_the_result_are_unchanged_by_a_loan(tmp_path):
    def train(borrows):
        model = mlp(nn.BatchNorm1d(8), nn.Dropout(0.2))
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        options = {"holdout": batches(64, 1), "train_data": batches(), "verbose": False}
        averager = awa.Averager(model, tmp_path, method="search", loss_fn=awa.losses.brier, **options)
        torch.manual_seed(0)
        for step, (inputs, labels) in enumerate(batches()):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()
            averager.step()
            if borrows and step % 5 == 4:
                raw = state_of(model)
                with averager.averaged():
                    assert not torch.equal(model.eval()[0].weight, raw["0.weight"])
        final = state_of(model)
        averager.finish()
        return final, state_of(model)

    for watched, plain in zip(train(True), train(False), strict=True):
        assert_same_state(watched, plain)
