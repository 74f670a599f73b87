"""FSDP, DeepSpeed and one process with several devices, on CPUs."""

import multiprocessing
import os
import subprocess
import sys
import warnings
from datetime import timedelta
from multiprocessing.connection import wait
from pathlib import Path

import pytest
import sharded_loops
import torch
import torch.distributed as dist
import transformers as hf
from torch.distributed.fsdp import _optim_utils

import awa_torch as awa
import engines
from awa_torch._model import state
from processes import PATIENCE_SECONDS

# Each pair of ranks is forked from a process that has imported these.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        "deepspeed",
        "peft",
        "pytest",
        "awa_transformers",
        "awa_lightning",
        "transformers.models.llama.modeling_llama",
    ]
)

DEEPSPEED, FSDP = pytest.mark.library("deepspeed"), pytest.mark.library("accelerate")


def _rank(rank, folder, work, arguments):
    import deepspeed

    deepspeed.ops.__compatible_ops__ = {"deepspeed_shm_comm": False}  # spares a C++ build
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(GLOO_SOCKET_IFNAME="lo", MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
    store = dist.FileStore(str(folder / "store"), 2)
    patience = timedelta(seconds=PATIENCE_SECONDS)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=patience)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", awa.AwaWarning)
    warnings.filterwarnings("ignore", "The result measures worse")
    state.LARGE_BYTES = 0  # any pretrained base is left unstored
    # FSDP1 gathers each of Adam's moments into the same buffer, and counts on the move to the CPU to copy it.
    unflatten = _optim_utils._unflatten_orig_param_states
    _optim_utils._unflatten_orig_param_states = lambda *arguments: unflatten(*arguments[:-1], False)
    work(folder, *arguments)
    dist.barrier()


@pytest.fixture
def on_two_ranks(tmp_path):
    ranks = []

    def launch(work, *arguments):
        ranks.extend(FORKS.Process(target=_rank, args=(rank, tmp_path, work, arguments)) for rank in (0, 1))
        for rank in ranks:
            rank.start()
        ended = wait([rank.sentinel for rank in ranks], PATIENCE_SECONDS)
        for rank in sorted(ranks, key=lambda rank: rank.sentinel not in ended):
            rank.join(PATIENCE_SECONDS if ended else 0)
            assert rank.exitcode == 0  # if not, the other would wait for it in vain

    yield launch
    for rank in ranks:
        rank.kill()


def _trainer(folder, check, engine, lora, settings):
    if engine == "fsdp1":
        # Left to itself the Trainer saves only a LoRA's adapter, and then fails to load it, in silence.
        hf.trainer.get_fsdp_ckpt_kwargs = dict
    check(engines.Rig(folder, engine, lora, **settings))


def cases(*names):
    return [pytest.param(name, marks=DEEPSPEED if "zero" in name else FSDP) for name in names]


@pytest.mark.parametrize("lora", [False, True], ids=["whole", "lora"])
@pytest.mark.parametrize("engine", cases("ddp", "fsdp2", "fsdp1", "zero1", "zero2", "zero3"))
def test_transformers(on_two_ranks, engine, lora):
    on_two_ranks(_trainer, engines.check_training_and_result, engine, lora, {})


@pytest.mark.parametrize("engine", cases("fsdp2", "fsdp1", "zero2", "zero3"))
def test_transformers_with_a_best_checkpoint_and_from_disk(on_two_ranks, engine):
    on_two_ranks(_trainer, engines.check_best_checkpoint_and_later_finishes, engine, False, {})


@pytest.mark.parametrize(
    ("engine", "lora", "settings"),
    [
        ("fsdp2", False, {"state_dict_type": "SHARDED_STATE_DICT", "activation_checkpointing": True}),
        ("fsdp1", True, {"use_orig_params": False}),
        ("zero2", False, {"offload_optimizer": {"device": "cpu"}}),
        (
            "zero3",
            False,
            {"offload_optimizer": {"device": "cpu"}, "stage3_gather_16bit_weights_on_model_save": False},
        ),
    ],
)
def test_transformers_with_other_settings(on_two_ranks, engine, lora, settings):
    on_two_ranks(_trainer, engines.check_training_and_result, engine, lora, settings)


class Gpt2(engines.Rig):
    def base(self):
        torch.manual_seed(0)
        config = hf.GPT2Config(vocab_size=21, n_positions=6, n_embd=12, n_layer=2, n_head=2, use_cache=False)
        return hf.GPT2LMHeadModel(config)


def _train_gpt2(folder):
    made = Gpt2(folder, "fsdp2").trainer("out", {"method": awa.methods.Tail(0.75)})
    made.train()
    weights = engines.gathered(made.model)
    if dist.get_rank() == 0:
        torch.save((made.ours.result.summary, weights), folder / "result.pt")


@FSDP
def test_a_run_that_fsdp2_sharded_is_exported_in_one_process(on_two_ranks, tmp_path):
    on_two_ranks(_train_gpt2)
    summary, weights = torch.load(tmp_path / "result.pt")
    (run,) = (tmp_path / "out").glob("_awa/run-*")
    command = [Path(sys.executable).with_name("awa-average"), run, "--last", "75%", "-o", tmp_path / "tail"]
    done = subprocess.run([*command, "--like", tmp_path / "out/checkpoint-3"], capture_output=True, text=True)
    assert summary in done.stdout, done.stdout + done.stderr
    loaded = hf.GPT2LMHeadModel.from_pretrained(tmp_path / "tail")
    torch.testing.assert_close(dict(loaded.named_parameters()), weights)
    assert "is not averaged" not in done.stdout


def _refusals(folder):
    for engine, settings, arguments, message in [
        ("zero3", {"zero_hpz_partition_size": 2}, {}, "zero_hpz_partition_size"),
        ("zero2", {}, {"metric_for_best_model": "eval_awa_loss"}, "No checkpoint can be kept"),
    ]:
        made = engines.Rig(folder, engine, **settings).trainer("out", engines.WATCHING, **arguments)
        with pytest.raises(ValueError, match=message):
            made.train()
        assert made.state.global_step == 0


@DEEPSPEED
def test_transformers_refuses_before_training(on_two_ranks):
    on_two_ranks(_refusals)


class InOneProcess(engines.Rig):
    """With no GPU, the Trainer is only told that there are two."""

    def base(self):
        if self.engine == "4-bit":
            return super().base(
                quantization_config=hf.BitsAndBytesConfig(load_in_4bit=True), device_map="cpu"
            )
        if self.engine == "offloaded":
            return super().base(device_map={"model": "cpu", "lm_head": "disk"}, offload_folder="offload")
        model = super().base()
        if self.engine == "device_map":
            model.hf_device_map = {"model": 0, "lm_head": 1}
        return model

    def trainer(self, *arguments, **changes):
        made = super().trainer(*arguments, **changes)
        assert made.is_model_parallel == (self.engine == "device_map")
        made.args._n_gpu = 2 if self.engine in ("DataParallel", "4-bit") else made.args.n_gpu
        return made

    def figure(self, weights):
        """The Trainer doubles the loss of a 4-bit model here, since it counts two GPUs and uses one."""
        return pytest.approx(
            super().figure(weights).expected * (2 if self.engine == "4-bit" else 1), rel=1e-5
        )


def _in_halves(self, **batch):
    halves = [{name: value.chunk(2)[half] for name, value in batch.items()} for half in (0, 1)]
    return {"loss": torch.stack([self.module(**half).loss for half in halves])}


@pytest.mark.filterwarnings("error::awa_torch.AwaWarning", "ignore:The result measures worse")
@pytest.mark.parametrize(
    ("engine", "lora"),
    [(engine, lora) for engine in ("DataParallel", "device_map") for lora in (False, True)]
    + [("4-bit", True), ("offloaded", True)],
)
def test_several_devices_in_one_process(tmp_path, monkeypatch, engine, lora):
    monkeypatch.setattr(torch.nn.DataParallel, "forward", _in_halves)  # on a CPU it only calls its module
    monkeypatch.setitem(sys.modules, "kernels", None)  # or importing bitsandbytes asks the hub for one
    rig = InOneProcess(tmp_path, engine, lora)
    if engine == "4-bit":
        # As on a GPU. bitsandbytes' repacking for some CPUs raises on this model's odd sizes, without us too.
        monkeypatch.setattr("bitsandbytes.nn.modules.has_avx512bf16", lambda: False)
        rig.reference = rig.adapted(rig.base()).eval()
    engines.check_training_and_result(rig, resumes=engine != "offloaded")  # peft itself cannot


@pytest.mark.parametrize("engine", cases("own-ddp", "fsdp1", "fsdp1-flat", "zero1", "zero2", "zero3"))
def test_lightning(on_two_ranks, engine):
    on_two_ranks(sharded_loops.check_lightning, engine)


@pytest.mark.parametrize("engine", cases("fsdp1", "zero2", "zero3"))
def test_lightning_with_batchnorm(on_two_ranks, engine):
    on_two_ranks(sharded_loops.check_lightning_with_batchnorm, engine)


@pytest.mark.parametrize("engine", cases("fsdp1", "zero2", "zero3"))
def test_lightning_keeps_checkpoints_of_the_average_or_refuses(on_two_ranks, engine):
    on_two_ranks(sharded_loops.check_lightning_keeping_averages, engine)


@pytest.mark.parametrize("engine", cases("fsdp2", "hsdp", "fsdp1", "zero2", "zero3"))
def test_averager(on_two_ranks, engine):
    on_two_ranks(sharded_loops.check_averager, engine)


def test_averager_refuses_what_it_would_get_wrong(on_two_ranks):
    on_two_ranks(sharded_loops.check_averagers_refusals)
