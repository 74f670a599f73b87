"""awa-average on the folders of libraries, and of jobs on two processes, that are too heavy for the main suite."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn

from awa_torch._checkpoints.command import main

STEPS = (5, 10, 15)
WEIGHTS = (0.2, 0.3, 0.5)


def average(output="mean"):
    assert main(["run", "--baseline", ",".join(map(str, WEIGHTS)), "--output", output]) == 0
    return output


def assert_is_average(load, output="mean", name="run/checkpoint-{}"):
    found = load(average(output)).state_dict()
    states = [load(name.format(step)).state_dict() for step in STEPS]
    assert any(not torch.equal(value, states[0][key]) for key, value in states[1].items())
    for key, value in found.items():
        expected = sum(weight * state[key].double() for weight, state in zip(WEIGHTS, states, strict=True))
        torch.testing.assert_close(value, expected.to(value.dtype))


def unet():
    from diffusers import UNet2DModel

    blocks = {"down_block_types": ["AttnDownBlock2D"], "up_block_types": ["UpBlock2D"]}
    return UNet2DModel(8, block_out_channels=[8], layers_per_block=1, norm_num_groups=2, **blocks)


@pytest.mark.library("diffusers")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"safe_serialization": False},
        {"max_shard_size": "8KB"},
        {"max_shard_size": "8KB", "variant": "fp16"},
    ],
)
def test_diffusers_models(options):
    from diffusers import UNet2DModel

    for step in STEPS:
        unet().save_pretrained(f"run/checkpoint-{step}", **options)
    assert_is_average(lambda path: UNet2DModel.from_pretrained(path, variant=options.get("variant")))


@pytest.mark.library("diffusers")
def test_diffusers_pipelines():
    from diffusers import DDIMScheduler, LDMPipeline, VQModel

    def load(path):
        pipeline = LDMPipeline.from_pretrained(path)
        assert pipeline.scheduler.config.num_train_timesteps == 7
        return nn.ModuleList([pipeline.unet, pipeline.vqvae])

    for step in STEPS:
        parts = VQModel(block_out_channels=[8], norm_num_groups=2), unet(), DDIMScheduler(7)
        LDMPipeline(*parts).save_pretrained(f"run/checkpoint-{step}")
    assert_is_average(load)


@pytest.mark.library("diffusers")
def test_diffusers_training_with_an_ema():
    from diffusers import UNet2DModel
    from diffusers.training_utils import EMAModel

    def load(path):
        model, shadow = UNet2DModel.from_pretrained(path, subfolder="unet"), unet()
        EMAModel.from_pretrained(f"{path}/unet_ema", UNet2DModel).copy_to(shadow.parameters())
        return nn.ModuleList([model, shadow])

    for step in STEPS:
        model = unet()
        model.save_pretrained(f"run/checkpoint-{step}/unet")
        ema = EMAModel(unet().parameters(), model_cls=UNet2DModel, model_config=model.config)
        ema.optimization_step = step
        ema.save_pretrained(f"run/checkpoint-{step}/unet_ema")
    assert_is_average(load)


@pytest.mark.library("diffusers", "peft")
def test_diffusers_lora(capsys):
    from diffusers import UNet2DConditionModel
    from peft import LoraConfig

    def save(step, alpha):
        model = UNet2DConditionModel.from_pretrained("base")
        model.add_adapter(LoraConfig(r=2, lora_alpha=alpha, target_modules=["to_q"], init_lora_weights=False))
        model.save_lora_adapter(f"run/checkpoint-{step}")

    def load(path):
        model = UNet2DConditionModel.from_pretrained("base")
        model.load_lora_adapter(path, prefix=None, weight_name="pytorch_lora_weights.safetensors")
        return model

    blocks = {"down_block_types": ["CrossAttnDownBlock2D"], "up_block_types": ["UpBlock2D"]}
    sizes = {"block_out_channels": [8], "norm_num_groups": 2, "cross_attention_dim": 8}
    UNet2DConditionModel(**blocks, **sizes).save_pretrained("base")
    for step in STEPS:
        save(step, alpha=4)
    assert_is_average(load)
    save(STEPS[0], alpha=16)
    assert main(["run", "--dry-run"]) == 1
    assert "lora_alpha is 16" in capsys.readouterr().err


@pytest.mark.library("sentence-transformers")
def test_sentence_transformers():
    from sentence_transformers import SentenceTransformer, models
    from transformers import BertConfig, BertModel, BertTokenizer

    vocabulary = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "b"]
    BertTokenizer({word: index for index, word in enumerate(vocabulary)}).save_pretrained("base")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    for step in STEPS:
        BertModel(BertConfig(vocab_size=len(vocabulary), **sizes)).save_pretrained("base")
        modules = [models.Transformer("base"), models.Pooling(8), models.Dense(8, 4), models.Normalize()]
        SentenceTransformer(modules=modules).save(f"run/checkpoint-{step}", create_model_card=False)
    assert_is_average(SentenceTransformer)
    assert SentenceTransformer("mean").encode(["a b"]).shape == (1, 4)


@pytest.mark.library("speechbrain")
def test_speechbrain():
    import speechbrain as sb
    from speechbrain.utils.checkpoints import Checkpointer
    from speechbrain.utils.epoch_loop import EpochCounter

    history = []

    class Brain(sb.Brain):
        def compute_forward(self, batch, stage):
            return self.modules.model(batch[0])

        def compute_objectives(self, predictions, batch, stage):
            return (predictions - batch[1]).square().mean()

        def on_stage_end(self, stage, loss, epoch):
            if stage == sb.Stage.VALID:
                history.append(self.modules.model.weight.detach().clone())
                self.checkpointer.save_checkpoint(meta={"loss": loss})

    def brain(folder):
        model, counter = nn.Linear(4, 2), EpochCounter(4)
        saver = Checkpointer(folder, {"model": model, "counter": counter})
        optimizer = partial(torch.optim.Adam, lr=0.1)
        return Brain({"model": model}, optimizer, run_opts={"device": "cpu"}, checkpointer=saver), counter

    data = [(torch.randn(8, 4), torch.randn(8, 2))] * 3
    trained, counter = brain("save")
    trained.fit(counter, data, data, progressbar=False)
    assert main(["save", "--last", "3", "--output", "averaged/CKPT+mean"]) == 0
    recovered, counter = brain("averaged")
    recovered.on_fit_start()
    torch.testing.assert_close(recovered.modules.model.weight, sum(history[1:]) / 3)
    assert counter.current == 4


SHARDED = """
import sys
import torch
from lightning.fabric import Fabric
from lightning.fabric.strategies import ModelParallelStrategy
from torch.distributed.fsdp import fully_shard

def shard(model, mesh):
    return fully_shard(model, mesh=mesh["data_parallel"])

fabric = Fabric(accelerator="cpu", strategy=ModelParallelStrategy(shard, 2, 1), devices=2)
fabric.launch()
for step, path in enumerate(sys.argv[2:]):
    torch.manual_seed(step)
    model = fabric.setup(torch.nn.Sequential(torch.nn.Linear(4, 5), torch.nn.Linear(5, 1)))
    state = {"model": model, "step": step}
    if sys.argv[1] == "save":
        fabric.save(path, state)
    else:
        fabric.load(path, state)
        whole = {name: value.full_tensor() for name, value in model.state_dict().items()}
        if fabric.is_global_zero:
            torch.save((whole, state["step"]), "loaded.pt")
"""


@pytest.mark.library("lightning")
def test_checkpoints_sharded_over_two_processes():
    Path("job.py").write_text(SHARDED)
    subprocess.run(
        [sys.executable, "job.py", "save", "run/c.ckpt", "run/b.ckpt", "run/a.ckpt"], check=True, timeout=300
    )
    assert len(list(Path("run/a.ckpt").glob("*.distcp"))) == 2
    subprocess.run([sys.executable, "job.py", "load", average("mean.ckpt")], check=True, timeout=300)
    states = []
    for step in range(3):
        torch.manual_seed(step)
        states.append(nn.Sequential(nn.Linear(4, 5), nn.Linear(5, 1)).state_dict())
    found, step = torch.load("loaded.pt")
    assert step == 2
    for key in states[0]:
        torch.testing.assert_close(found[key], sum(w * s[key] for w, s in zip(WEIGHTS, states, strict=True)))
