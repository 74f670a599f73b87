import math
import threading

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import awa_torch as awa
from toys import Clock, Given, advance, assert_same_state, batches, blobs, half, mlp, record, state_of

pytestmark = pytest.mark.parametrize("kind", ["iterates", "means"])


def fill(model, step):
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.fill_(step)


def drift(model, step):
    for parameter in model.parameters():
        parameter.add_(0.1 * torch.randn_like(parameter))
    model(blobs(8, step).tensors[0])


@pytest.mark.parametrize("weights", [[0.1, 0.2, 0.7], [0.98, 0.013, 0.007]])
def test_constant_buffers_are_unchanged(tmp_path, kind, weights):
    model = Clock()
    buffers = {
        "positions": torch.arange(1000),
        "keep": torch.arange(9) > 4,
        "mask": torch.tensor([0.1, -math.inf, torch.finfo().min, math.nan]),
        "table": torch.rand(5).t(),
        "graph": torch.eye(3).to_sparse(),
    }
    for name, buffer in buffers.items():
        model.register_buffer(name, buffer.clone())
    record(model, tmp_path, 3, method=Given(weights, kind), every_n_steps=1).finish()
    assert_same_state(dict(model.named_buffers()), buffers)


def test_tied_weights_stay_one_parameter(tmp_path, kind):
    model = nn.ModuleDict({"embedding": nn.Embedding(5, 3), "head": nn.Linear(3, 5, bias=False)})
    model.head.weight = model.embedding.weight
    record(model, tmp_path, 2, lambda m, step: fill(m, 2 * step - 1), method=Given([0.5, 0.5], kind)).finish()
    assert model.head.weight is model.embedding.weight
    assert (model.head.weight == 2).all()


@pytest.mark.parametrize(("dtype", "low", "high"), [(torch.bfloat16, 1, 2), (torch.float16, 59_000, 61_000)])
def test_low_precision(tmp_path, kind, dtype, low, high):
    values, model = torch.linspace(low, high, 1000).to(dtype), Clock().to(dtype)
    method = awa.methods.Uniform()
    method.snapshots = kind
    steps = (
        record(model, tmp_path, 1000, lambda m, step: m.time.copy_(values[step - 1]), method=method)
        .finish()
        .steps
    )
    exact = (values if kind == "means" else values[torch.tensor(steps) - 1]).double().mean()
    assert model.time.item() == pytest.approx(float(exact), rel=torch.finfo(dtype).eps)


def test_complex_parameters_and_rebound_buffers_are_averaged(tmp_path, kind):
    def change(model, step):
        model.z.fill_(step * 1j)
        model.level = torch.tensor(float(step))

    model = nn.Module()
    model.z = nn.Parameter(torch.zeros(2, dtype=torch.cfloat))
    model.register_buffer("level", torch.zeros(()))
    options = {"method": Given([1, 0], kind), "every_n_steps": 4, "state_rules": {"level": "average"}}
    record(model, tmp_path, 5, change, **options).finish()
    expected = 4 if kind == "iterates" else 2.5
    assert (model.z.tolist(), model.level) == ([expected * 1j] * 2, expected)


def test_all_weight_on_one_snapshot_is_that_snapshot(tmp_path, kind):
    model, states = mlp(nn.BatchNorm1d(8)), []

    def change(model, step):
        drift(model, step)
        states.append(state_of(model))

    record(model, tmp_path, 3, change, method=Given([0, 1, 0], kind), train_data=batches()).finish()
    # Among means, an iterate is the difference of two files.
    torch.testing.assert_close(state_of(model), states[1], rtol=0, atol=1e-6 if kind == "means" else 0)


class TwoArguments(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear, self.norm, self.dropout = nn.Linear(4, 4), nn.BatchNorm1d(4, momentum=0.3), nn.Dropout()
        self.frozen, self.unreached = nn.BatchNorm1d(4).eval(), nn.BatchNorm1d(4)

    def forward(self, inputs, scale=1):
        return self.frozen(self.norm(self.dropout(self.linear(inputs * scale))))


def test_batchnorm_statistics_fit_the_averaged_weights(tmp_path, kind):
    def change(model, step):
        drift(model, step)
        model.unreached.running_mean.fill_(step)

    def loss(module, batch):
        return module(batch["inputs"], batch["scale"]).sigmoid().mean(1)

    model, inputs = TwoArguments(), blobs(201).tensors[0]
    data = [
        DataLoader([{"inputs": row, "scale": torch.tensor([3.0])} for row in inputs], 100) for _ in range(2)
    ]
    options = {"method": Given([0.5, 0, 0.5], kind), "loss_fn": loss, "train_data": data[0], "holdout": None}
    record(model, tmp_path, 3, change, **options).finish()
    features = model.linear(3 * inputs[:200]).detach()  # a last batch of one example has no variance
    torch.testing.assert_close(model.norm.running_mean, features.mean(0))
    torch.testing.assert_close(model.norm.running_var, features.var(0), rtol=0.03, atol=0)
    assert (model.frozen.running_mean == 0).all()
    assert (model.unreached.running_mean == 2).all()
    assert (model.norm.momentum, model.norm.training, model.frozen.training) == (0.3, True, False)
    assert all(parameter.grad is None for parameter in model.parameters())


def test_without_training_data_batchnorm_statistics_are_averaged_with_a_warning(tmp_path, kind):
    averager = record(mlp(nn.BatchNorm1d(8)), tmp_path, 2, drift, method=Given([0.5, 0.5], kind))
    with pytest.warns(awa.AwaWarning, match="averaged rather than recomputed"):
        averager.finish()


class Annotated(Clock):
    def __init__(self):
        super().__init__()
        self.notes = {"seen": [], "scale": torch.zeros(1)}

    def get_extra_state(self):
        return self.notes

    def set_extra_state(self, notes):
        self.notes = notes


@pytest.mark.parametrize(("weights", "seen"), [([0.25, 0.5, 0.25], [1, 2, 3]), ([0, 1, 0], [1, 2])])
def test_extra_state_is_the_final_iterates_unless_one_snapshot_is_chosen(tmp_path, kind, weights, seen):
    def change(model, step):
        model.notes["seen"].append(step)
        model.notes["scale"].fill_(step)

    model = Annotated()
    record(model, tmp_path, 3, change, method=Given(weights, kind)).finish()
    assert model.notes == {"seen": seen, "scale": seen[-1]}


def test_extra_state_that_cannot_be_stored_stays_as_it_is(tmp_path, kind):
    model = Annotated()
    lock = model.notes = threading.Lock()
    averager = record(model, tmp_path, 2, method=Given([0.5, 0.5], kind))
    with pytest.warns(awa.AwaWarning, match="Could not write the result's checkpoint"):
        averager.finish()
    assert (model.time, model.notes) == (1.5, lock)


@pytest.mark.parametrize("requires_grad", [False, True])
def test_a_frozen_backbone_is_untouched_and_stored_once(tmp_path, kind, requires_grad):
    model = Clock()
    model.backbone = nn.Linear(500, 500).requires_grad_(requires_grad)
    before = state_of(model.backbone)
    averager = record(model, tmp_path, 40, method="race" if kind == "means" else "bern")
    averager.finish()
    assert_same_state(model.backbone, before)
    assert sum(path.stat().st_size for path in averager.run_dir.glob("*.safetensors")) < 1.1 * 4 * 500 * 500


def test_layers_that_thaw_or_move_without_gradients_are_averaged(tmp_path, kind):
    def change(model, step):
        model.teacher.data.fill_(step)
        if step > 6:
            model.late.requires_grad_().fill_(step)

    model = Clock()
    model.late, model.teacher = (nn.Parameter(torch.ones(()), requires_grad=False) for _ in range(2))
    record(model, tmp_path, 9, change, method=Given([0, 1, 0], kind), every_n_steps=4).finish()
    assert (model.late, model.teacher) == ((8, 8) if kind == "iterates" else ((1 + 1 + 7 + 8) / 4, 6.5))


def test_a_model_that_changes_shape_starts_afresh(tmp_path, kind):
    model = nn.Sequential(nn.Linear(2, 2))
    averager = record(model, tmp_path, 3, fill, method=Given([0.5, 0.5], kind))
    model[0] = nn.Linear(2, 5)
    with pytest.warns(awa.AwaWarning, match="changed by step 4"):
        advance(averager, model, [4, 5], fill)
    assert averager.finish().steps == [4, 5]
    assert (model[0].weight == 4.5).all()


def test_compiled_names_match_uncompiled_ones_and_other_names_raise(tmp_path, kind):
    model, method = mlp(), Given([0.5, 0.5], kind)
    model[0] = torch.compile(model[0], backend="eager")
    result = record(torch.compile(model, backend="eager"), tmp_path, 2, fill, method=method).finish()
    plain = mlp()
    awa.Averager(plain, tmp_path, loss_fn=half, method=method).finish(run_dir=result.run_dir)
    assert all((parameter == 1.5).all() for parameter in (*plain.parameters(), *model.parameters()))
    with pytest.raises(ValueError, match=r"does not match .*'2\.\w+' is missing"):
        awa.Averager(mlp(nn.Tanh()), tmp_path).load("final", run_dir=result.run_dir)
