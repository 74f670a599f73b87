"""Loads reach the modules whatever the state dict does, and leave nothing of the weights before."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune
from torch.testing import assert_close

import awa_torch as awa
from awa_torch._model.state import ModelState
from toys import MergingAdapter, assert_same_state, batches, blobs, mlp
from training import cross_entropy, held_by, mean_of, train, uniform

pytestmark = pytest.mark.filterwarnings("ignore:The result measures worse", "ignore::FutureWarning")
kinds = pytest.mark.parametrize("kind", ["iterates", "means"])


class Wrapper(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = mlp()

    def forward(self, inputs):
        return self.net(inputs)


class WithoutFrozen(Wrapper):
    def __init__(self):
        super().__init__()
        self.net[0].requires_grad_(False)

    def state_dict(self):
        return {key: value for key, value in super().state_dict().items() if "net.0" not in key}


class WithoutHead(Wrapper):
    def state_dict(self, **options):
        return {key: value for key, value in super().state_dict(**options).items() if "net.2" not in key}


class Inner(Wrapper):
    def state_dict(self, **options):
        return self.net.state_dict(**options)


class Halved(Wrapper):
    def state_dict(self, **options):
        return {key: value.half() for key, value in super().state_dict(**options).items()}


class RenamedCopies(Wrapper):
    def state_dict(self):
        return {f"saved.{key}": value.half() for key, value in super().state_dict().items()}

    def load_state_dict(self, state):
        super().load_state_dict({key.removeprefix("saved."): value for key, value in state.items()})


class Deaf(Wrapper):
    def load_state_dict(self, state, strict=True):
        pass


class Informative(Wrapper):
    def state_dict(self, **options):
        return super().state_dict(**options) | {"norm": self.net[0].weight.norm(), "version": "2"}


@kinds
@pytest.mark.parametrize(
    "make", [WithoutFrozen, WithoutHead, Inner, Halved, RenamedCopies, Deaf, Informative]
)
def test_the_modules_get_the_mean_and_the_trained_weights_come_back(tmp_path, kind, make):
    model, fresh = make(), make().requires_grad_(False)
    averager, states = train(model, tmp_path, epochs=1, method=uniform(kind))
    run_dir = averager.finish().run_dir
    assert_close(held_by(model), {name: mean_of(states, name) for name in states[0]})
    awa.Averager(fresh, tmp_path).load("adaptive", run_dir=run_dir)
    assert_same_state(held_by(fresh), held_by(model))
    averager.load("final")
    assert_same_state(held_by(model), states[-1])


def test_extra_state_reaches_its_module_under_a_renamed_key():
    class Noted(nn.Identity):
        note = "old"

        def get_extra_state(self):
            return self.note

        def set_extra_state(self, note):
            self.note = note

    source, target = Inner(), Inner()
    source.net.append(Noted()), target.net.append(Noted())
    source.net[3].note = "new"
    ModelState(target).load(ModelState(source).copy())
    assert target.net[3].note == "new"


def test_a_load_that_does_not_arrive_raises():
    class Forgetful(RenamedCopies):
        def load_state_dict(self, state):
            pass

    model = Forgetful()
    with pytest.raises(RuntimeError, match=r"'saved.net.0.weight' could not be loaded"):
        ModelState(model).load({key: value + 1 for key, value in model.state_dict().items()})


@pytest.mark.parametrize("whole_layer", [False, True])
def test_what_is_rebound_at_every_step_is_still_summed(tmp_path, whole_layer):
    model = Wrapper()
    model.side = nn.Linear(2, 2)

    def rebind(step):
        if whole_layer:
            model.side = nn.Linear(2, 2)
        else:
            model.side.weight = nn.Parameter(torch.randn(2, 2))

    averager, states = train(model, tmp_path, after_step=rebind, method=uniform("means"), max_snapshots=4)
    averager.finish()
    assert_close(model.side.weight, mean_of(states, "side.weight"))


SPLITS = {
    "prune": (
        lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
        lambda layer: prune.remove(layer, "weight"),
    ),
    "weight norm hook": (nn.utils.weight_norm, nn.utils.remove_weight_norm),
    "weight norm": (
        parametrizations.weight_norm,
        lambda layer: parametrize.remove_parametrizations(layer, "weight"),
    ),
}


@pytest.mark.parametrize(("split", "fold"), SPLITS.values(), ids=SPLITS)
def test_a_run_loads_and_finishes_whether_or_not_a_weight_is_in_two_parts(tmp_path, split, fold):
    model, fresh, inputs = mlp(), mlp(seed=1), blobs().tensors[0]
    split(model[0])
    averager, _ = train(model, tmp_path)
    final = model(inputs)
    run_dir = averager.finish().run_dir
    weight, result = model[0].weight.clone(), model(inputs)
    assert_close(weight, model[0].weight)  # it was up to date before the forward pass
    fold(model[0])
    averager.load("final")
    assert_close(model(inputs), final)
    awa.Averager(fresh, tmp_path, method=uniform(), verbose=False).finish(run_dir=run_dir)
    assert_close(fresh(inputs), result)
    split(model[0])
    averager.load("adaptive")
    assert_close(model(inputs), result)


def test_candidates_are_not_scored_with_cached_weights(tmp_path):
    model = mlp()
    parametrizations.weight_norm(model[2])
    averager, _ = train(model, tmp_path, epochs=1)
    with torch.autocast("cpu", cache_enabled=False):
        expected = averager.finish().losses
    with torch.autocast("cpu"), parametrize.cached():
        assert averager.finish().losses == expected
    assert expected["final"] != expected["uniform"]


@kinds
@pytest.mark.parametrize("training", [True, False])
def test_an_adapter_that_merges_itself_is_averaged_in_either_mode(tmp_path, kind, training):
    model, held_out = MergingAdapter(), next(iter(batches(48, 1, 48)))
    averager, states = train(model, tmp_path, method=uniform(kind), max_snapshots=32)
    model.train(training)
    averager.state_dict()
    result = averager.finish()
    for which, some in (("adaptive", states), ("final", states[-1:]), ("uniform", states)):
        if which != "adaptive":
            averager.load(which)
        weight = states[0]["weight"] + mean_of(some, "b") @ mean_of(some, "a")
        assert model.training == training
        assert_close(model(held_out[0]), held_out[0] @ weight.T)
        assert result.losses[which] == pytest.approx(cross_entropy(model, held_out).mean().item(), 1e-5)


def test_a_load_hook_may_derive_a_buffer_from_the_mean(tmp_path):
    def measure(module, *_):
        module.length.copy_(module.net[0].weight.detach().norm())

    model = Wrapper()
    model.register_buffer("length", torch.zeros(()))
    model.register_load_state_dict_post_hook(measure)
    train(model, tmp_path, after_step=lambda _: measure(model))[0].finish()
    assert model.length == model.net[0].weight.norm()


class Cached(nn.Linear):
    """Evaluation keeps the normalised weight until the next training pass. The other tensors are no caches."""

    def __init__(self, form):
        super().__init__(4, 3)
        self.form, self.offset, self.first_mean = form, torch.ones(3), None
        self.forget()

    def forget(self):
        vars(self).pop("unit", None)
        if self.form == "buffer":
            self.register_buffer("unit", None, persistent=False)
        elif self.form != "absent":
            self.unit = {} if self.form == "dict" else None

    def forward(self, inputs):
        if self.first_mean is None:
            self.first_mean = inputs.mean(0)
        unit = nn.functional.normalize(self.weight)
        if self.training:
            self.forget()
        elif self.form == "dict":
            unit = self.unit.setdefault("cpu", unit)
        elif not hasattr(self, "unit") if self.form == "absent" else self.unit is None:
            self.unit = unit
        else:
            unit = self.unit
        return (inputs - self.first_mean) @ unit.T + self.offset


@pytest.mark.parametrize("form", ["none", "absent", "dict", "buffer"])
@pytest.mark.parametrize("validated", [True, False])
def test_a_cache_of_the_modules_own_does_not_outlive_its_weights(tmp_path, form, validated):
    model, batch = Cached(form), next(iter(batches(48, 1, 48)))
    averager, _ = train(model, tmp_path, epochs=1)
    first_mean = model.first_mean.clone()
    if validated:
        model.eval()(batch[0])
    losses = averager.finish().losses
    for which in ("adaptive", "final"):
        if which == "final":
            averager.load(which)
        evaluated = cross_entropy(model.eval(), batch).mean().item()
        outputs = (batch[0] - first_mean) @ nn.functional.normalize(model.weight).T + 1
        true = nn.functional.cross_entropy(outputs, batch[1]).item()
        assert [evaluated, losses[which]] == pytest.approx([true, true], 1e-5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scripted_model_is_averaged(tmp_path):
    model = torch.jit.script(mlp(nn.BatchNorm1d(8)))
    averager, states = train(model, tmp_path, epochs=1, batchnorm_examples=0)
    averager.finish()
    for name in ("0.weight", "1.running_mean"):
        assert_close(model.state_dict()[name], mean_of(states, name))
