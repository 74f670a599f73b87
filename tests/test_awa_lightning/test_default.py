"""The callback with no arguments."""

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

import awa_torch as awa
import naive
from awa_lightning import withhold_second_half
from regressors import AtTheEnd, Regressor, lines
from rigs import Classifier, Trajectory, callback, fit
from toys import assert_same_state, batches, blobs, numbers, state_of


def test_a_run_that_still_improves_keeps_its_last_step(tmp_path):
    ours, trajectory = callback(), Trajectory()
    model, _ = fit(tmp_path, ours, trajectory, model=Classifier(lr=0.02))
    assert_same_state(model, trajectory.last)
    assert ours.result.losses["online_to_batch"] > ours.result.losses["final"]


@pytest.mark.parametrize("method", [None, "online_to_batch", "ema"])
def test_a_bare_test_scores_the_model_in_use(tmp_path, method):
    model, made = fit(tmp_path, callback(method=method), model=Classifier(lr=1.0), enable_checkpointing=True)
    in_use, expected = (
        state_of(model),
        nn.functional.cross_entropy(model(blobs().tensors[0]), blobs().tensors[1]),
    )
    assert made.test(dataloaders=batches(), verbose=False) == [{"test_loss": pytest.approx(expected.item())}]
    assert_same_state(model, in_use)


def test_finishing_again_after_a_test_compares_with_the_best_checkpoint_on_the_holdout(tmp_path):
    ours, saver = callback(as_best=False), ModelCheckpoint(monitor="val_loss")
    model, made = fit(tmp_path, ours, saver, model=Classifier(lr=1.0), enable_checkpointing=True)
    made.test(model, batches(), verbose=False)
    ours.as_best = None
    result = ours.finish(model, holdout=batches(160, seed=1))
    assert result.losses["adaptive"] < result.losses["best checkpoint"]
    assert_same_state(Classifier.load_from_checkpoint(saver.best_model_path), model)


@pytest.mark.parametrize("options", [{}, {"method": "online_to_batch"}, {"loss_fn": Regressor.error}])
def test_files_that_validation_writes_are_of_the_result(tmp_path, options):
    class Writes(Regressor):
        def validation_step(self, batch, index):
            torch.save(self(batch[0]), tmp_path / f"{index}.pt")
            super().validation_step(batch, index)

    model, _ = fit(tmp_path, callback(**options), model=Writes(), train=lines(), val=(val := lines(200, 1)))
    for index, (inputs, _) in enumerate(val):
        assert torch.equal(torch.load(tmp_path / f"{index}.pt"), model(inputs))


@pytest.mark.parametrize("method", [None, "race", "online_to_batch"])
def test_a_validation_that_ties_every_candidate_leaves_the_last_step(tmp_path, method):
    class Blind(Regressor):
        def validation_step(self, batch, index):
            self.log("val_loss", 0.5)

    ours, trajectory, saver = callback(method=method), Trajectory(), ModelCheckpoint(monitor="val_loss")
    data = {"train": lines(), "val": lines(200, 1), "enable_checkpointing": True}
    model, _ = fit(tmp_path, ours, trajectory, saver, model=Blind(), **data)
    assert_same_state(model, trajectory.last)
    assert "All candidates tied" in str(ours.result)


def stored_examples(folder):
    content = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    return sum(row.numpy().tobytes() in content for row in blobs().tensors[0])


def test_only_the_papers_one_pass_protocol_stores_training_batches_and_they_go_with_the_snapshots(tmp_path):
    fit(tmp_path, ours := callback(), max_epochs=1)
    assert (stored_examples(tmp_path), "training batches" in str(ours.result)) == (0, False)
    fit(tmp_path, ours := callback(method="online_to_batch"), max_epochs=1)
    assert (stored_examples(tmp_path), "12 training batches are in that folder" in str(ours.result)) == (
        96,
        True,
    )
    awa.delete_snapshots(ours.run_dir)
    assert stored_examples(tmp_path) == 0


@pytest.mark.parametrize("epochs", [1, 2])
def test_without_held_out_data_it_refuses_before_training_and_names_the_ways_forward(tmp_path, epochs):
    with pytest.raises(
        ValueError, match=r'holdout=.*validation loader.*"online_to_batch".*withhold_second_half'
    ):
        fit(tmp_path, callback(), trajectory := Trajectory(), val=None, max_epochs=epochs)
    assert not trajectory.states


@pytest.mark.parametrize("val", [None, "default"])
def test_withholding_half_of_the_data_asks_for_the_papers_protocol(tmp_path, val):
    train = withhold_second_half(blobs(), 2, batch_size=8)
    default, named = callback(), callback(method="online_to_batch")
    assert_same_state(*(fit(tmp_path, ours, train=train, val=val)[0] for ours in (default, named)))
    assert (default.result.method, default.result.guarantee_kind) == ("online_to_batch", "convex")
    again = callback().finish(Classifier(), run_dir=default.run_dir, train_data=train)
    assert again.method == "online_to_batch"


class Clocked(pl.LightningModule):
    """Its weight is the step number. It notes the examples that each weight is validated on."""

    def __init__(self, seen):
        super().__init__()
        self.time, self.note = (
            nn.Parameter(torch.zeros((), dtype=torch.float64)),
            lambda *call: seen.append(call),
        )

    def training_step(self, batch):
        return -self.time

    def validation_step(self, batch):
        if self.global_step == 64:
            self.note(self.time.item(), tuple(batch.tolist()))
        self.log("val_loss", self.loss_at(self.time.item(), batch), batch_size=len(batch))

    @staticmethod
    def loss_at(time, batch):
        return abs(time - 40) + batch.double().mean().item() / 100

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1.0)


class ClockedF1(Clocked):
    def on_validation_epoch_end(self):
        self.log("val_f1", 1 / (1 + abs(self.time.item() - 40)))


@pytest.mark.parametrize(("module", "monitor"), [(Clocked, None), (ClockedF1, "val_f1")])
@pytest.mark.parametrize(
    "val", [numbers(400), DataLoader(list(numbers(400)), None)], ids=["indexed", "streamed"]
)
def test_each_early_snapshot_is_scored_on_batches_of_its_own_in_one_pass(tmp_path, module, monitor, val):
    seen, ours = [], callback(monitor=monitor)
    fit(tmp_path, ours, model=module(seen), train=numbers(64, 1), val=val, max_epochs=1)
    result, own = ours.result, {}
    for time, batch in seen:
        own.setdefault(round(time, 6), []).append(batch)
    assert result.steps[:6] == [4, 8, 12, 16, 24, 32]
    early = [own[middle] for middle in (2.5, 6.5, 10.5, 14.5, 20.5, 28.5)]
    # The search may have validated one of them whole, and then that serves.
    parts = [batch for batches in early if len(batches) < 25 for batch in batches]
    assert 14 <= len(parts) == len(set(parts)) <= 22
    assert set(parts) <= {tuple(batch.tolist()) for batch in val}

    y, shares = result.scores[:6].tolist(), [size / 64 for size in result.details["sizes"]]
    assert y == sorted(y)
    assert result.scores[6:].isnan().all()
    paper = result.details["online_to_batch"]
    assert paper["weights"] == pytest.approx([*naive.peel(y, shares[:6]), *shares[6:]])
    assert paper["scored_by"] == "val_loss, mapped into [0, 1]"


class NeedsAllOfItsData(Regressor):
    def validation_step(self, batch, index):
        self.outputs.append(batch[1])
        super().validation_step(batch, index)

    def on_validation_epoch_end(self):
        assert self.trainer.sanity_checking or len(torch.cat(self.outputs)) == 200
        self.outputs.clear()


@pytest.mark.parametrize(
    ("module", "batch_size"), [(NeedsAllOfItsData, 16), (AtTheEnd, 16), (Regressor, 100)]
)
def test_where_parts_of_the_data_will_not_do_the_snapshots_are_validated_whole(tmp_path, module, batch_size):
    fit(
        tmp_path,
        ours := callback(),
        model=module(),
        train=lines(),
        val=lines(200, 1, batch_size),
        max_epochs=4,
    )
    y = ours.result.scores[:6]
    assert y[0] < y[-1]
    assert ours.result.losses["adaptive"] <= ours.result.losses["online_to_batch"]
