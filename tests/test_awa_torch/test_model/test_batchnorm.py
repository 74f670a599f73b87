"""Normalisation statistics are measured on batches such as training drew."""

import os
import random
from collections import Counter
from contextlib import ExitStack

import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, Dataset, WeightedRandomSampler

import awa_torch as awa
from awa_torch._evaluation import training_batches
from awa_torch._model.ranks import Ranks
from toys import Endless, batches, blobs, mlp
from training import cross_entropy, train


@pytest.fixture
def drawn(tmp_path):
    torch.manual_seed(0)
    with ExitStack() as cleanup:
        yield lambda loader, count: list(
            training_batches.TrainingBatches(loader, count, Ranks(), tmp_path, cleanup)
        )


def test_shuffled_data_gives_mixed_batches_and_the_generator_stays_put(drawn):
    generator = torch.Generator().manual_seed(0)
    before = generator.get_state()
    found = drawn(DataLoader(range(320), 32, shuffle=True, generator=generator), 2048)
    assert sorted(torch.cat(found).tolist()) == list(range(320))
    assert all(batch.max() - batch.min() > 160 for batch in found)
    assert torch.equal(generator.get_state(), before)


def test_data_in_order_gives_its_own_batches_from_all_over_the_epoch(drawn):
    found = drawn(DataLoader(range(10_000), 10), 200)
    assert [batch.tolist() for batch in found] == [list(range(batch[0], batch[0] + 10)) for batch in found]
    assert len(found) == 20
    assert torch.cat(found).max() > 5000


def test_a_weighted_sampler_keeps_its_proportions(drawn):
    sampler = WeightedRandomSampler([99.0] * 10 + [1.0] * 990, 1000)
    assert (torch.cat(drawn(DataLoader(range(1000), 50, sampler=sampler), 1000)) < 10).float().mean() > 0.4


class Buckets:
    def __init__(self):
        self.epoch, self.random = 0, random.Random(0)

    def __iter__(self):
        self.epoch += 1
        while True:
            yield self.random.choice([[0, 1], [2, 3, 4]])


@pytest.mark.parametrize("as_sampler", [False, True])
def test_an_endless_sampler_of_batches_is_followed_and_not_moved_on(drawn, monkeypatch, as_sampler):
    monkeypatch.setattr(training_batches, "_MOST_INDICES", 3200)
    buckets = Buckets()
    options = {"sampler": buckets, "batch_size": None} if as_sampler else {"batch_sampler": buckets}
    found = drawn(DataLoader(torch.arange(5), **options), 50)
    assert {tuple(batch.tolist()) for batch in found} == {(0, 1), (2, 3, 4)}
    assert (buckets.epoch, buckets.random.random()) == (0, random.Random(0).random())


@pytest.mark.parametrize("collect", [dict, lambda loaders: CombinedLoader(loaders, "max_size_cycle")])
def test_a_collection_of_loaders_gives_batches_of_its_own_form(drawn, collect):
    loaders = {"small": DataLoader(range(40), 4, shuffle=True), "endless": DataLoader(Endless(), 8)}
    found = drawn(collect(loaders), 16)
    assert [(len(batch["small"]), len(batch["endless"][0])) for batch in found] == [(4, 8)] * 4


class ProcessIds(Dataset):
    def __len__(self):
        return 8

    def __getitem__(self, index):
        return os.getpid()


def test_a_data_set_with_workers_is_read_only_in_workers(drawn):
    assert os.getpid() not in torch.cat(drawn(DataLoader(ProcessIds(), 4, num_workers=1), 4))


def test_batches_beyond_the_memory_budget_wait_in_a_file_with_no_name(drawn, monkeypatch, tmp_path):
    saved, save = [], torch.save
    monkeypatch.setattr(torch, "save", lambda batch, file: (saved.append(batch), save(batch, file)))
    monkeypatch.setattr(training_batches, "_MEMORY_BUDGET", 64)
    assert sorted(torch.cat(drawn(DataLoader(range(40), 4), 40)).tolist()) == list(range(40))
    assert (len(saved), list(tmp_path.iterdir())) == (8, [])


def test_the_race_fetches_the_batches_once_and_returns_the_model_it_scored(tmp_path):
    model, stream, held_out = mlp(nn.BatchNorm1d(8)), Endless(), blobs(300, 1)
    options = {
        "train_data": DataLoader(stream, 16),
        "batchnorm_examples": 64,
        "holdout": DataLoader(held_out, 300),
    }
    averager, _ = train(model, tmp_path, method="race", report_fraction=0, **options)
    result = averager.finish()
    assert stream.served == 64
    loss = nn.functional.cross_entropy(model.eval()(held_out.tensors[0]), held_out.tensors[1])
    assert result.losses["adaptive"] == pytest.approx(loss.item(), 1e-5)


def test_instance_norm_is_measured_too(tmp_path):
    norm = nn.InstanceNorm1d(2, track_running_stats=True)
    model = mlp(nn.Unflatten(1, (2, 4)), norm, nn.Flatten())
    train(model, tmp_path, train_data=batches())[0].finish()
    features = model[:2](blobs().tensors[0])
    assert_close((norm.running_mean, norm.running_var), (features.mean((0, 2)), features.var(2).mean(0)))


def test_a_layer_that_training_froze_keeps_its_statistics(tmp_path):
    model = mlp(nn.BatchNorm1d(8))
    averager, states = train(
        model, tmp_path, after_step=lambda step: model[1].train(step < 6), train_data=batches()
    )
    averager.finish()
    assert torch.equal(model[1].running_var, states[-1]["1.running_var"])


def test_the_warning_names_the_plain_loops_remedy(tmp_path):
    with pytest.warns(awa.AwaWarning, match="Give Averager train_data="):
        train(mlp(nn.BatchNorm1d(8)), tmp_path, epochs=1)[0].finish()


def test_a_loss_for_one_loaders_batches_gets_each_loaders_that_it_takes(tmp_path):
    model = mlp(nn.BatchNorm1d(8))
    loaders = {"first": batches(32, 2), "second": batches(32, 3), "labels": DataLoader(range(32), 8)}
    train(model, tmp_path, epochs=1, train_data=CombinedLoader(loaders, "max_size_cycle"))[0].finish()
    inputs = torch.cat([blobs(32, seed).tensors[0] for seed in (2, 3)])
    assert_close(model[1].running_mean, model[0](inputs).mean(0))


@pytest.mark.parametrize(("examples", "rough"), [(4096, 1024), (1024, 512), (256, 256)])
def test_the_races_long_shots_are_measured_on_fewer_examples_and_returned_as_scored(
    tmp_path, examples, rough
):
    model, measured, scored = mlp(nn.BatchNorm1d(8)), Counter(), {}

    def loss(module, batch):
        key = module[0].weight.sum().item()
        if len(batch[0]) == 128:
            measured[key] += 128
        else:
            scored[key] = module[1].running_mean.clone()
        return cross_entropy(module, batch).clamp(max=1)

    def halves(steps):
        return torch.eye(2).repeat_interleave(len(steps) // 2, 1) / (len(steps) // 2)

    race = awa.methods.Race(halves, baseline=[0.9, 0.1], bounded=True)
    options = {
        "train_data": batches(examples, 2, 128),
        "batchnorm_examples": 4096,
        "holdout": batches(600, 1, 100),
    }
    result = train(model, tmp_path, method=race, loss_fn=loss, lr=0.3, **options)[0].finish()
    winner = model[0].weight.sum().item()
    assert (result.details["champion"], measured[winner]) == (1, rough)
    assert list(measured.values()).count(examples) >= 2
    assert torch.equal(model[1].running_mean, scored[winner])
