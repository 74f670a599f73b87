"""Averager in accelerate's and Fabric's loops."""

import pytest
import torch
from accelerate import Accelerator
from accelerate.utils import DataLoaderConfiguration
from lightning import Fabric
from torch.utils.data import DataLoader

import awa_torch as awa
from processes import launches, on_two_ranks
from toys import Clock, assert_same_state, half, record

WRAPPERS = {
    "fabric": lambda loader: Fabric(accelerator="cpu").setup_dataloaders(loader),
    "accelerate": lambda loader: Accelerator(cpu=True).prepare(loader),
    "seedable": lambda loader: Accelerator(
        cpu=True, dataloader_config=DataLoaderConfiguration(use_seedable_sampler=True)
    ).prepare(loader),
    "dispatched": lambda loader: Accelerator(
        cpu=True, dataloader_config=DataLoaderConfiguration(dispatch_batches=True)
    ).prepare(loader),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapped_loader_is_dealt_whole_and_its_overlap_is_seen(tmp_path, wrapper):
    rows, wrap = range(12_000), WRAPPERS[wrapper]
    options = {"loss_fn": lambda module, batch: batch / 12_000, "report_fraction": 0, "method": "bern"}
    training = wrap(DataLoader(rows, 1000, shuffle=True))
    result = record(
        Clock(), tmp_path, 3, holdout=wrap(DataLoader(rows, 1000)), train_data=training, **options
    ).finish()
    assert result.losses["final"] == pytest.approx(11_999 / 24_000)
    assert ((result.scores - 0.5).abs() < 0.02).all()
    assert "also in the training data" in result.guarantee


def test_missing_held_out_data_is_announced_at_the_first_step(tmp_path):
    averager = awa.Averager(Clock(), tmp_path, loss_fn=half, method="race", verbose=False)
    with pytest.warns(awa.AwaWarning, match="needs held-out data, and there is none yet"):
        averager.step()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_two_ranks("two_loops.py", tmp_path_factory.mktemp("loops"))


@launches
@pytest.mark.parametrize("loop", ["accelerate", "unwrapped", "fabric"])
def test_two_ranks_make_one_run_and_count_each_example_once(ranks, loop):
    first, second = (rank[loop] for rank in ranks)
    assert first["run"] == second["run"]
    assert_same_state(first["state"], second["state"])
    assert not [note for note in first["notes"] if "BatchNorm" in note]
    # The last check of the result looks at the first 16 examples again.
    assert sorted(n for n in first["counted"] + second["counted"] if n >= 16) == list(range(16, 101))


@launches
def test_ranks_that_do_not_share_a_model_average_alone(ranks):
    assert "rank 0 averages alone" in ranks[0]["one rank warnings"][0]
    assert set(ranks[0]["one rank"]["counted"]) == set(range(101))
    first, second = (rank["independent"] for rank in ranks)
    assert first["run"] != second["run"]
    assert not torch.equal(first["state"]["0.weight"], second["state"]["0.weight"])


@pytest.mark.parametrize("method", ["bern", "race"])
def test_weights_loaded_after_the_last_step_are_called_out(tmp_path, method):
    model = Clock()
    averager = record(model, tmp_path, 6, method=method)
    model.load_state_dict(Clock().state_dict())
    with pytest.warns(awa.AwaWarning, match="changed after the last step"):
        averager.finish()
