"""Which entries are averaged, which are measured again and which stay as training left them."""

import pytest
import torch
import torchmetrics
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

import awa_torch as awa
from toys import Given, assert_same_state, batches, blobs, mlp
from training import held_by, mean_of, train, uniform

pytestmark = pytest.mark.filterwarnings("ignore:The result measures worse", "ignore::FutureWarning")
ROUGHLY = {"atol": 0.01, "rtol": 0}
kinds = pytest.mark.parametrize("kind", ["iterates", "means"])


@kinds
@pytest.mark.parametrize("normalise", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_spectral_norms_fit_the_averaged_weights(tmp_path, kind, normalise):
    model = mlp(nn.ReLU(), nn.Linear(8, 8))
    layers = [normalise(model[0]), normalise(model[2])]
    averager, states = train(model, tmp_path, lr=0.5, method=uniform(kind))
    assert not averager.finish().notes
    result = held_by(model)
    model.eval()
    assert [torch.linalg.matrix_norm(layer.weight, 2).item() for layer in layers] == pytest.approx(
        [1, 1], 0.01
    )
    for name, parameter in model.named_parameters():
        assert_close(parameter, mean_of(states, name))
    averager.load("final")
    assert_same_state(held_by(model), states[-1])
    averager.load("adaptive")
    assert_same_state(held_by(model), result)


@pytest.mark.parametrize("method", [uniform(), uniform("means"), Given([1] + [0] * 23)])
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_pruned_model_comes_back_as_sparse_as_it_ended(tmp_path, method, by_hand):
    model = mlp()
    layer, order = model[0], torch.randperm(32).view(8, 4)
    if not by_hand:
        prune.identity(layer, "weight")

    def cut(step):
        (layer.weight if by_hand else layer.weight_mask)[order < step] = 0

    result = train(model, tmp_path, after_step=cut, method=method)[0].finish()
    assert torch.equal(layer.weight == 0, order < 24)
    assert "0.weight" in result.notes[0]


def test_masks_from_later_training_void_the_one_pass_guarantee(tmp_path):
    model = mlp()
    prune.identity(model[0], "weight")
    averager = awa.Averager(model, tmp_path, one_pass=True, loss_fn=awa.losses.brier, verbose=False)
    for step, batch in enumerate(batches()):
        model[0].weight_mask.view(-1)[step] = 0
        averager.step(batch)
    assert "from later training" in averager.finish().guarantee


class Bookkeeper(nn.Module):
    """The state of contrastive learning, vector quantisation, a teacher, a schedule and a metric."""

    def __init__(self):
        super().__init__()
        self.net, self.codes, self.teacher, self.inputs = mlp(), nn.Module(), nn.Module(), nn.Module()
        self.register_buffer("queue", nn.functional.normalize(torch.randn(3, 32), dim=0))
        self.register_buffer("bank", torch.randn(200, 3))
        self.register_buffer("place", torch.zeros((), dtype=torch.long))
        self.register_buffer("temperature", torch.ones(()))
        self.inputs.register_buffer("running_mean", torch.zeros(4))
        self.codes.register_buffer("book", torch.randn(6, 3))
        self.codes.register_buffer("usage", torch.ones(6))
        for name, parameter in self.net[0].named_parameters():
            self.teacher.register_buffer(name, parameter.detach().clone())
        self.loss = torchmetrics.MeanMetric()
        self.loss.persistent(True)

    def forward(self, inputs):
        outputs = self.net(inputs)
        if self.training:
            self.note(inputs, outputs.detach())
        return outputs

    @torch.no_grad()
    def note(self, inputs, outputs):
        places = torch.arange(8) + self.place
        self.queue[:, places % 32] = nn.functional.normalize(outputs).T
        self.bank[places % 200] = outputs
        self.place += 8
        self.temperature *= 0.9
        self.inputs.running_mean.lerp_(inputs.mean(0), 0.1)
        nearest = torch.cdist(outputs, self.codes.book).argmin(1)
        self.codes.book.index_add_(0, nearest, 0.01 * (outputs - self.codes.book[nearest]))
        self.codes.usage.lerp_(nearest.bincount(minlength=6).float(), 0.1)
        for name, parameter in self.net[0].named_parameters():
            self.teacher.get_buffer(name).lerp_(parameter, 0.2)
        self.loss.update(outputs)


@kinds
def test_only_what_follows_the_weights_is_averaged(tmp_path, kind):
    model = Bookkeeper()
    averager, states = train(model, tmp_path, method=uniform(kind))
    metric = model.loss.mean_value.clone(), model.loss.weight.clone()
    averager.finish()
    for name, value in held_by(model).items():
        follows = name.startswith(("net", "codes", "teacher"))
        assert not torch.equal(mean_of(states, name) if follows else states[0][name], states[-1][name])
        assert_close(value, mean_of(states, name) if follows else states[-1][name], msg=name)
    assert (model.loss.mean_value, model.loss.weight) == metric


@pytest.mark.parametrize(
    ("kind", "epochs", "is_parameter"),
    [
        ("iterates", 5, False),
        ("means", 1, False),
        ("means", 7, False),
        ("iterates", 3, True),
        ("means", 7, True),
    ],
)
def test_a_sum_that_restarts_each_epoch_is_kept(tmp_path, kind, epochs, is_parameter):
    model, inputs = mlp(), blobs().tensors[0].view(12, 8, 4)
    model.precision = (nn.Parameter if is_parameter else nn.Buffer)(torch.eye(4)).requires_grad_(False)
    model.teacher = nn.Parameter(torch.zeros(3, 3), requires_grad=False)
    pace = torch.randn(3, 3)

    def gather(step):
        seen = inputs[: (step - 1) % 12 + 1].flatten(0, 1)
        model.precision.copy_(torch.eye(4) + seen.T @ seen)
        model.teacher += pace

    averager, states = train(model, tmp_path, epochs, gather, method=uniform(kind), max_snapshots=64)
    assert "left it: precision." in averager.finish().notes[-1]
    assert torch.equal(model.precision, states[-1]["precision"])
    if kind == "means":
        assert_close(model.teacher, mean_of(states, "teacher"))


def polar(weight):
    left, _, right = torch.linalg.svd(weight, full_matrices=False)
    return left @ right


@pytest.mark.parametrize(
    ("shape", "dtype", "project"),
    [
        ((5, 5), torch.float32, polar),
        ((7, 3), torch.float64, polar),
        ((4, 4), torch.complex64, polar),
        ((2, 3, 3), torch.float32, polar),
        ((4, 2, 3, 3), torch.float32, lambda w: polar(w.flatten(1)).view_as(w)),
        ((4, 2, 3), torch.float32, lambda w: nn.functional.normalize(w.flatten(1)).view_as(w)),
        ((6, 9), torch.float32, lambda w: nn.functional.normalize(w, dim=0)),
        ((6, 40), torch.bfloat16, lambda w: nn.functional.normalize(w.float()).bfloat16()),
        ((6,), torch.float32, lambda w: w / w.norm()),
        ((6, 6), torch.float32, lambda w: w),
    ],
)
def test_a_projected_weight_comes_back_as_the_projection_of_its_mean(tmp_path, shape, dtype, project):
    model = mlp()
    model.held = nn.Parameter(project(torch.randn(shape, dtype=dtype)))

    def move(step):
        model.held.copy_(project(model.held + 0.1 * torch.randn_like(model.held)))

    averager, states = train(model, tmp_path, after_step=move)
    averager.finish()
    assert_close(model.held, project(mean_of(states, "held")), **ROUGHLY if dtype == torch.bfloat16 else {})


def test_torchs_orthogonal_parametrisation_survives_rounding(tmp_path):
    model = mlp()
    parametrizations.orthogonal(model[0])
    averager, _ = train(model, tmp_path)
    for count in range(3, 25, 3):
        averager.finish(method=Given([0] * (24 - count) + [1 / count] * count))
        assert_close(model[0].weight.T @ model[0].weight, torch.eye(4))


@pytest.mark.parametrize("levels", [[-1.0, 1.0], [0.1, 0.25, 2.0]])
def test_a_weight_with_few_values_is_rounded_to_the_nearest(tmp_path, levels):
    model, levels = mlp(), torch.tensor(levels)
    model.held = nn.Parameter(torch.zeros(8, 8))
    draws = torch.randint(len(levels), (25, 8, 8))
    averager, states = train(model, tmp_path, after_step=lambda step: model.held.copy_(levels[draws[step]]))
    assert f"keep held to {len(levels)} values" in str(averager.finish())
    mean = mean_of(states, "held")
    assert torch.isin(model.held, levels).all()
    assert_close((model.held - mean).abs(), (mean[..., None] - levels).abs().amin(-1))


def test_a_constrained_weight_whose_iterates_cancel_stays_as_training_left_it(tmp_path):
    model, rotation = mlp(), polar(torch.eye(8) + torch.ones(8, 8).triu())
    model.held = nn.Parameter(rotation.clone())
    averager, _ = train(model, tmp_path, after_step=lambda step: model.held.copy_(rotation * (-1) ** step))
    averager.finish()
    assert torch.equal(model.held, rotation)


def test_rules_by_name_come_first_and_apply_to_a_stored_run(tmp_path):
    averager, states = train(Bookkeeper(), tmp_path)
    run_dir, model = averager.finish().run_dir, Bookkeeper()
    rules = {"net.0.bias": "average", "net.0.*": "keep", "codes.*": "keep", "temp*": "average"}
    awa.Averager(model, tmp_path, method=uniform(), state_rules=rules, verbose=False).finish(run_dir=run_dir)
    found = held_by(model)
    for name in ("net.0.bias", "net.2.weight", "temperature"):
        assert_close(found[name], mean_of(states, name))
    for name in ("net.0.weight", "codes.book"):
        assert torch.equal(found[name], states[-1][name])


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (["queue"], "must map patterns"),
        ({"queue": "mean"}, "'average', 'keep'|average.*keep"),
        ({"qeueu": "keep"}, "matches no key"),
        ({"place": "average"}, "no floating tensor"),
    ],
)
def test_bad_rules_are_refused_before_training(tmp_path, rules, message):
    with pytest.raises((TypeError, ValueError), match=message):
        awa.Averager(Bookkeeper(), tmp_path, state_rules=rules)


def quantised():
    quantization = pytest.importorskip("torch.ao.quantization")
    model = nn.Sequential(quantization.QuantStub(), *mlp(), quantization.DeQuantStub())
    model.qconfig = quantization.get_default_qat_qconfig("x86")
    return quantization.prepare_qat(model)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Please use quant_min")
def test_observers_are_kept_and_a_fresh_model_takes_their_shapes(tmp_path):
    model, fresh = quantised(), quantised()
    averager, states = train(model, tmp_path)
    run_dir = averager.finish().run_dir
    assert_close(model[1].weight, mean_of(states, "1.weight"))
    assert_same_state(
        dict(model.named_buffers()), {name: states[-1][name] for name, _ in model.named_buffers()}
    )
    awa.Averager(fresh, tmp_path).load("final", run_dir=run_dir)
    assert_same_state(held_by(fresh), states[-1])


def test_a_peft_adapter_is_the_product_of_its_mean_factors(tmp_path):
    peft = pytest.importorskip("peft")
    model = peft.get_peft_model(mlp(), peft.LoraConfig(r=2, lora_alpha=2, target_modules=["2"]))
    averager, states = train(model, tmp_path)
    averager.finish()
    a, b = (mean_of(states, f"base_model.model.2.lora_{factor}.default.weight") for factor in "AB")
    expected, inputs = mlp(), blobs().tensors[0]
    expected[2].weight.data += b @ a
    assert_close(model(inputs), expected(inputs))
