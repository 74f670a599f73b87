"""Under Lightning and in a plain loop, a run that fits without us fits with us."""

import gc

import lightning.pytorch as pl
import pytest
import torch
from torch import nn

import awa_torch as awa
import pretend_device
from awa_torch._model import state
from awa_torch._model.batches import moved
from awa_torch._model.sandbox.defaults import own_randomness
from budgets import LIVE, SEARCH, WIDTH, adam, assert_fits, wide
from rigs import Classifier, callback, fit
from toys import batches
from training import cross_entropy


def quantised():
    """A frozen base that is held in a buffer, as GPTQ's is."""
    (model := nn.Linear(4, 3)).register_buffer("qweight", torch.ones(WIDTH, 4 * WIDTH, dtype=torch.int32))
    return model


class Lora(nn.Module):
    def __init__(self):
        super().__init__()
        peft = pytest.importorskip("peft")
        base = nn.Sequential(
            nn.Linear(4, 2 * WIDTH), nn.Linear(2 * WIDTH, 2 * WIDTH), nn.Linear(2 * WIDTH, 3)
        )
        self.net = peft.get_peft_model(base.bfloat16(), peft.LoraConfig(r=2, target_modules=["1"]))

    def forward(self, inputs):
        return self.net(inputs.bfloat16()).float()


def as_pretrained(model):
    for parameter in model.parameters():
        parameter._is_hf_initialized = not parameter.requires_grad


class AnyDevice(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


class Module(Classifier):
    def on_fit_start(self):
        as_pretrained(self)

    def configure_optimizers(self):
        return adam(self)


def lightning_fit(folder, device, network, *callbacks, model=None):
    (model := model or Module()).net = network()
    strategy = pl.strategies.SingleDeviceStrategy(device, accelerator=AnyDevice())
    fit(
        folder,
        *callbacks,
        model=model,
        strategy=strategy,
        accelerator="auto",
        train=batches(24),
        val=batches(8, 1),
    )


@pytest.mark.parametrize(
    ("network", "options"), [(wide, SEARCH), (wide, {}), (wide, LIVE), (Lora, LIVE), (quantised, LIVE)]
)
def test_under_lightning(tmp_path, device, monkeypatch, network, options):
    monkeypatch.setattr(state, "LARGE_BYTES", 0)

    def train(options, ended):
        ours = [] if options is None else [callback(max_snapshots=4, **options)]
        lightning_fit(tmp_path, device, network, pl.callbacks.LambdaCallback(on_train_epoch_end=ended), *ours)
        return ours and ours[0].result

    assert_fits(device, train, options)


@pytest.mark.parametrize("way", ["search", "online_to_batch", "evaluate", "fp16"])
def test_in_a_plain_loop(tmp_path, device, way):
    @torch.no_grad()
    def evaluate(model):
        return cross_entropy(model, moved(next(iter(batches(8, 1))), device))

    def train(options, ended):
        optimizer = adam(model := wide().to(device))
        # Its first steps are skipped, and the optimizer has no state until then.
        scaler = torch.amp.GradScaler(device.type, init_scale=2.0**21, enabled=way == "fp16")
        averager = options and awa.Averager(model, tmp_path, verbose=False, **options)
        for batch in batches(64):
            optimizer.zero_grad()
            loss = cross_entropy(model, moved(batch, device)).mean().half().float()
            scaler.scale(loss / 4).backward()
            scaler.step(optimizer)
            scaler.update()
            if averager:
                averager.step()
            if averager and way == "evaluate":
                averager.validate()
        assert optimizer.state
        ended()
        return averager and averager.finish()

    by_loss = {"method": way, "loss_fn": awa.losses.brier, "holdout": batches(8, 1)}
    assert_fits(
        device, train, {"evaluate": evaluate, "mode": "min"} if way in ("evaluate", "fp16") else by_loss
    )


def run_out_of_memory(*_):
    raise torch.OutOfMemoryError("a longer batch")


def test_a_failed_validation_gives_its_memory_back(tmp_path, device, meter):
    class Failing(Module):
        def on_validation_start(self):
            starts.append(None)

        def validation_step(self, batch, index):
            activations = torch.zeros(1 << 20, device=self.device)
            held.append(pretend_device.bytes_in_use() // activations.nbytes)
            if len(starts) == 3 + 2:  # the second candidate's
                run_out_of_memory()
            super().validation_step(batch, index)

    held, starts = [], []
    with pytest.warns(awa.AwaWarning, match="a longer batch|1 of the"):
        lightning_fit(tmp_path, device, quantised, callback(**SEARCH), model=Failing())
    assert len(held) > 6
    assert set(held) == {1}


def test_the_generators_of_all_devices_are_put_back(device, meter, monkeypatch):
    states = ["first", "second"]
    backend = {
        "device_count": lambda: 2,
        "get_rng_state": states.__getitem__,
        "set_rng_state": lambda state, number: states.__setitem__(number, state),
        "manual_seed_all": lambda seed: states.__setitem__(slice(None), [seed, seed]),
    }
    for name, function in backend.items():
        monkeypatch.setattr(torch.get_device_module(device), name, function)
    with own_randomness(0, device):
        assert states[0] == states[1]
    assert states == ["first", "second"]


def test_nothing_of_ours_is_left_on_the_device_after_a_fit(tmp_path, device, meter):
    gc.collect()
    before = pretend_device.bytes_in_use()
    gc.disable()
    try:
        lightning_fit(tmp_path, device, quantised, callback(**SEARCH))
        assert pretend_device.bytes_in_use() < before + 0.1 * quantised().qweight.nbytes
    finally:
        gc.enable()
