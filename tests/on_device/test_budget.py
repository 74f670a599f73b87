"""A run that fits without us fits with us: its budget is its own peak and 5% more."""

import gc
import math
from contextlib import contextmanager

import lightning.pytorch as pl
import peft
import pytest
import torch
import transformers as hf
from torch import nn

import awa_torch as awa
import pretend_device
from awa_torch._model import state
from awa_torch._model.batches import moved
from awa_torch._model.sandbox.defaults import own_randomness
from awa_transformers import AdaptiveWeightedAveraging
from rigs import Classifier, RaiseAt, callback, fit
from toys import batches, blobs
from training import cross_entropy

pytestmark = pytest.mark.filterwarnings("ignore:Training may need all of")
WIDTH = 256


class Meter:
    """The peak and the limit of the pretend device, or of a CUDA one."""

    def __init__(self, device):
        self.device, self.is_real = device, device.type == "cuda"
        if device.type not in ("cuda", pretend_device.NAME):
            pytest.skip("this device cannot be held to a budget")

    @contextmanager
    def limited_to(self, budget):
        gc.collect()
        if self.is_real:
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats(self.device)
            total = torch.cuda.mem_get_info(self.device)[1]
            torch.cuda.set_per_process_memory_fraction(min(budget / total, 1.0), self.device)
        pretend_device.meter.capacity, pretend_device.meter.peak = budget, 0
        try:
            yield
        finally:
            pretend_device.meter.capacity = math.inf
            if self.is_real:
                torch.cuda.set_per_process_memory_fraction(1.0, self.device)

    def peak_of(self, train):
        with self.limited_to(1 << 50):
            train()
            return torch.get_device_module(self.device).max_memory_reserved(self.device)


def assert_fits(device, train, options):
    """`train(options)` returns the result, or goes without us if they are None."""
    meter = Meter(device)
    with meter.limited_to(1.05 * meter.peak_of(lambda: train(None))):
        result = train(options)
    assert math.isfinite(result.losses["adaptive"]), result.notes
    assert len(result.steps) > 2
    assert not result.unchanged
    assert "incomplete" not in result.details


def wide():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, WIDTH), nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 3))


def quantised():
    """A frozen base that is held in a buffer, as GPTQ's is."""
    (model := nn.Linear(4, 3)).register_buffer("qweight", torch.ones(WIDTH, 4 * WIDTH, dtype=torch.int32))
    return model


class Lora(nn.Module):
    def __init__(self):
        super().__init__()
        base = nn.Sequential(
            nn.Linear(4, 2 * WIDTH), nn.Linear(2 * WIDTH, 2 * WIDTH), nn.Linear(2 * WIDTH, 3)
        )
        self.net = peft.get_peft_model(base.bfloat16(), peft.LoraConfig(r=2, target_modules=["1"]))

    def forward(self, inputs):
        return self.net(inputs.bfloat16()).float()


def as_pretrained(model):
    for parameter in model.parameters():
        parameter._is_hf_initialized = not parameter.requires_grad


def adam(model):
    return torch.optim.Adam([p for p in model.parameters() if p.requires_grad], foreach=False, fused=False)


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


SEARCH, LIVE = {"method": "search"}, {"method": "search", "validate_average": True}


@pytest.mark.parametrize(
    ("network", "options"), [(wide, SEARCH), (wide, {}), (wide, LIVE), (Lora, LIVE), (quantised, LIVE)]
)
def test_under_lightning(tmp_path, device, monkeypatch, network, options):
    monkeypatch.setattr(state, "LARGE_BYTES", 0)

    def train(options):
        ours = [] if options is None else [callback(max_snapshots=4, **options)]
        lightning_fit(tmp_path, device, network, *ours)
        return ours and ours[0].result

    assert_fits(device, train, options)


class Arguments(hf.TrainingArguments):
    """The Trainer knows no pretend device."""

    place = None

    @property
    def device(self):
        return self.place or super().device


class WithLoss(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = wide()

    def forward(self, inputs, labels):
        return {"loss": nn.functional.cross_entropy(self.net(inputs), labels)}


def trainer_on(folder, device, model, *callbacks):
    rows = [{"inputs": inputs, "labels": label} for inputs, label in blobs(24)]
    quiet = {"disable_tqdm": True, "report_to": "none", "save_strategy": "no", "dataloader_pin_memory": False}
    arguments = Arguments(folder, max_steps=6, eval_strategy="epoch", use_cpu=True, max_grad_norm=0, **quiet)
    arguments.place, model = device, model.to(device)
    made = hf.Trainer(
        model, arguments, None, rows, rows[:8], callbacks=list(callbacks), optimizers=(adam(model), None)
    )
    made.accelerator.device_placement = False
    made.remove_callback(hf.PrinterCallback)
    return made


@pytest.mark.parametrize("options", [SEARCH, LIVE])
def test_under_transformers(tmp_path, device, options):
    def train(options):
        ours = (
            [] if options is None else [AdaptiveWeightedAveraging(verbose=False, max_snapshots=4, **options)]
        )
        trainer_on(tmp_path, device, model := WithLoss(), *ours).train()
        assert model.net[0].weight.device == device
        return ours and ours[0].result

    assert_fits(device, train, options)


@pytest.mark.parametrize("way", ["search", "online_to_batch", "evaluate"])
def test_in_a_plain_loop(tmp_path, device, way):
    @torch.no_grad()
    def evaluate(model):
        return cross_entropy(model, moved(next(iter(batches(8, 1))), device))

    def train(options):
        optimizer = adam(model := wide().to(device))
        averager = options and awa.Averager(model, tmp_path, verbose=False, **options)
        for batch in batches(48):
            optimizer.zero_grad()
            cross_entropy(model, moved(batch, device)).mean().backward()
            optimizer.step()
            if averager:
                averager.step()
            if averager and way == "evaluate":
                averager.validate()
        return averager and averager.finish()

    by_loss = {"method": way, "loss_fn": awa.losses.brier, "holdout": batches(8, 1)}
    assert_fits(device, train, {"evaluate": evaluate, "mode": "min"} if way == "evaluate" else by_loss)


def run_out_of_memory(*_):
    raise torch.OutOfMemoryError("a longer batch")


@pytest.mark.parametrize("host", ["lightning", "transformers"])
def test_their_own_shortage_gets_a_note_if_we_hold_memory(tmp_path, device, host, recwarn):
    class Fails(hf.TrainerCallback):
        def on_step_end(self, args, state, control, model, **_):
            if state.global_step == 3:
                model.net.register_forward_hook(run_out_of_memory)

    def train():
        if host == "lightning":
            lightning_fit(tmp_path, device, wide, callback(**SEARCH), RaiseAt(3, run_out_of_memory))
        trainer_on(tmp_path, device, WithLoss(), AdaptiveWeightedAveraging(verbose=False), Fails()).train()

    with pytest.raises(torch.OutOfMemoryError) as caught:
        train()
    said = [*getattr(caught.value, "__notes__", ()), *(str(warning.message) for warning in recwarn)]
    assert any('271 kB of the accelerator\'s memory. Pass sum_device="cpu"' in text for text in said)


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
