"""A large pretrained base is recognised and not stored. Here a few kilobytes count as large."""

import copy

import peft
import pytest
import torch
import transformers as hf
from accelerate import dispatch_model
from torch import nn

import awa_torch as awa
from awa_torch._model import state as state_module
from awa_torch._model.state import ModelState
from awa_torch._storage import folder_size
from toys import assert_same_state, state_of
from training import uniform

KINDS = pytest.mark.parametrize("kind", ["iterates", "means"])
LATE = "base_model.model.bert.encoder.layer.0.output.dense.weight"


@pytest.fixture(autouse=True)
def _small_is_large(monkeypatch):
    monkeypatch.setattr(state_module, "LARGE_BYTES", 10_000)


@pytest.fixture(scope="module")
def pretrained(tmp_path_factory):
    """Two checkpoints with neither pooler nor head, which every load therefore draws anew."""
    folders = [tmp_path_factory.mktemp("base") for _ in range(2)]
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    for seed, folder in enumerate(folders):
        torch.manual_seed(seed)
        hf.BertForMaskedLM(hf.BertConfig(**sizes, vocab_size=20_000)).save_pretrained(folder)
    return folders


def adapted(folder, seed=0):
    torch.manual_seed(seed)
    base = hf.BertForSequenceClassification.from_pretrained(folder)
    return peft.get_peft_model(base, peft.LoraConfig(r=2, task_type="SEQ_CLS"))


def averager_of(model, folder, kind="means"):
    return awa.Averager(model, folder, method=uniform(kind), verbose=False)


def train(model, averager, steps, before=lambda step: None):
    """The iterates."""
    optimizer, iterates = torch.optim.SGD(model.parameters(), 0.5), []
    for step in steps:
        before(step)
        optimizer.zero_grad()
        model(input_ids=torch.arange(step, step + 8).view(2, 4), labels=torch.arange(2)).loss.backward()
        optimizer.step()
        averager.step()
        iterates.append(state_of(model))
    return iterates


def assert_holds_mean(model, iterates):
    expected = awa.average(iterates, [1 / len(iterates)] * len(iterates))
    torch.testing.assert_close(model.state_dict(), expected, rtol=1e-5, atol=1e-7)


@KINDS
def test_the_base_is_not_stored_and_the_run_loads_onto_it_alone(tmp_path, pretrained, kind):
    model = adapted(pretrained[0])
    averager = averager_of(model, tmp_path, kind)
    iterates = train(model, averager, range(8))
    result = averager.finish()
    assert_holds_mean(model, iterates)
    # A plain loop's checkpoint is the whole state dict, as earlier releases promised.
    stored = folder_size(result.run_dir) - result.checkpoint_path.stat().st_size
    assert stored < folder_size(pretrained[0]) / 10

    fresh, other = adapted(pretrained[0], seed=1), adapted(pretrained[1])
    averager_of(fresh, tmp_path).load("adaptive", run_dir=tmp_path)
    assert_same_state(fresh, model)
    fresh = adapted(pretrained[0], seed=2)
    fresh.load_state_dict(torch.load(result.checkpoint_path, weights_only=True))
    assert_same_state(fresh, model)
    before = state_of(other)
    with pytest.raises(ValueError, match=r"another frozen base.*word_embeddings.weight' differs"):
        averager_of(other, tmp_path).load("adaptive", run_dir=tmp_path)
    assert_same_state(other, before)


def test_a_small_or_random_base_is_stored(tmp_path, pretrained, monkeypatch):
    drawn = hf.BertForSequenceClassification(hf.BertConfig.from_pretrained(pretrained[0]))
    assert ModelState(drawn.requires_grad_(False)).frozen_base() == {}
    assert LATE in ModelState(adapted(pretrained[0])).frozen_base()
    monkeypatch.undo()
    assert ModelState(adapted(pretrained[0])).frozen_base() == {}


def test_a_backup_leaves_out_the_base_but_not_what_has_thawed(tmp_path, pretrained):
    model = adapted(pretrained[0])
    averager = averager_of(model, tmp_path)
    train(model, averager, range(2))
    state = averager._host.state
    assert sum(entry.nbytes for entry in state.copy().values()) < folder_size(pretrained[0]) / 100
    model.get_parameter(LATE).requires_grad_()
    assert LATE in state.copy()


@KINDS
@pytest.mark.parametrize("resumed_at", [2, 4, 6])
def test_a_tensor_that_thaws_is_averaged_over_the_whole_run(tmp_path, pretrained, kind, resumed_at):
    def thaw(step):
        model.get_parameter(LATE).requires_grad_(4 <= step < 7)

    model = adapted(pretrained[0])
    first, second = (averager_of(model, tmp_path, kind) for _ in range(2))
    iterates = train(model, first, range(resumed_at), thaw)
    second.load_state_dict(first.state_dict())
    iterates += train(model, second, range(resumed_at, 9), thaw)
    second.finish()
    assert not torch.equal(iterates[0][LATE], iterates[-1][LATE])
    assert_holds_mean(model, iterates)
    fresh = adapted(pretrained[0], seed=1)
    averager_of(fresh, tmp_path).load("final", run_dir=second.run_dir)
    assert_same_state(fresh, iterates[-1])


@KINDS
@pytest.mark.parametrize("thaws", [False, True])
def test_a_tensor_that_moves_without_notice_ends_the_earlier_snapshots(tmp_path, pretrained, kind, thaws):
    def edit(step):
        if step in (4, 6):
            model.get_parameter(LATE).requires_grad_(thaws).data.add_(1)

    model = adapted(pretrained[0])
    averager = averager_of(model, tmp_path, kind)
    with pytest.warns(awa.AwaWarning, match="step 5 .*output.dense.weight' has moved"):
        iterates = train(model, averager, range(9), edit)
    assert averager.finish().steps == [5, 6, 7, 8, 9]
    assert_holds_mean(model, iterates[4:])


def test_resuming_on_another_base_starts_afresh(tmp_path, pretrained):
    model, other = adapted(pretrained[0]), adapted(pretrained[1])
    train(model, first := averager_of(model, tmp_path), range(3))
    with pytest.warns(awa.AwaWarning, match="another frozen base.*starts afresh"):
        averager_of(other, tmp_path).load_state_dict(first.state_dict())


def offloaded(model, folder):
    return dispatch_model(model, {"0": "disk", "1": "cpu"}, main_device="cpu", offload_dir=folder / "offload")


@KINDS
def test_offloaded_frozen_layers_are_left_alone(tmp_path, kind):
    whole = nn.Sequential(nn.Linear(4, 4).requires_grad_(False), nn.Linear(4, 2))
    model = offloaded(copy.deepcopy(whole), tmp_path)
    averager = averager_of(model, tmp_path, kind)
    for step in range(1, 6):
        model(torch.ones(4))
        model[1].weight.data.fill_(step)
        averager.step()
    averager.finish()
    torch.testing.assert_close(model[1].weight.data, torch.full((2, 4), 3.0))
    averager_of(whole, tmp_path).load("adaptive", run_dir=tmp_path)
    assert torch.equal(whole(torch.ones(4)), model(torch.ones(4)))


def test_an_offloaded_layer_that_trains_is_refused(tmp_path):
    model = offloaded(nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 2)), tmp_path)
    with pytest.raises(ValueError, match=r"'0.weight' trains, but it is offloaded"):
        averager_of(model, tmp_path).step()
