"""What must hold of a Trainer of transformers under each engine. Both ranks of a launch call the `check`s."""

import copy
import io
import os
import re
import warnings
from functools import partial

import peft
import pytest
import torch
import torch.distributed as dist
import transformers as hf
from accelerate import DistributedType, ParallelismConfig, PartialState
from accelerate.state import AcceleratorState
from safetensors.torch import load_file
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.fsdp import FullyShardedDataParallel

import awa_torch as awa
from awa_transformers import AdaptiveWeightedAveraging
from naive import running_average

STEPS = 8


class ExactTail(awa.methods.Tail):
    snapshots = "means"


WATCHING = {"method": ExactTail(0.7), "validate_average": True}
same = partial(torch.testing.assert_close, rtol=0, atol=0)


def plainly(weights):
    wrappers = r"_(fsdp|checkpoint)_wrapped_module\.|^module\.|default\."
    return {re.sub(wrappers, "", name): value.detach().float().clone() for name, value in weights}


def gathered(model):
    """The weights that train, by each engine's own means."""
    if isinstance(model, FullyShardedDataParallel):
        with FullyShardedDataParallel.summon_full_params(model, writeback=False):
            return plainly((name, p) for name, p in model.named_parameters() if p.requires_grad)
    for layer in model.modules():
        getattr(layer, "reshard", bool)()
    return plainly((name, _whole(p)) for name, p in model.named_parameters() if p.requires_grad)


def _whole(parameter):
    if hasattr(parameter, "ds_id"):
        from deepspeed.utils import safe_get_full_fp32_param

        return safe_get_full_fp32_param(parameter)
    return parameter.full_tensor() if hasattr(parameter, "full_tensor") else parameter


def mean(iterates, result):
    """Of the steps that the result names."""
    first, last = map(int, re.search(r"mean of steps (\d+)\D+(\d+)", result.summary).groups())
    return {
        name: torch.stack([one[name] for one in iterates[first - 1 : last]]).mean(0) for name in iterates[0]
    }


def in_dcp(folder):
    dist.barrier()
    dcp_to_torch_save(folder, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)["model"]


def masters_in(folder):
    from deepspeed.utils.zero_to_fp32 import get_fp32_state_dict_from_zero_checkpoint

    return plainly(get_fp32_state_dict_from_zero_checkpoint(str(folder)).items())


def tokens(count, seed):
    generator = torch.Generator().manual_seed(seed)
    steps = torch.randint(1, 3, (count, 6), generator=generator)
    return steps.cumsum(1) + torch.randint(8, (count, 1), generator=generator)


def llama():
    """Its odd sizes leave the ranks unequal shares."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 12, "intermediate_size": 13, "num_hidden_layers": 1, "num_attention_heads": 2}
    return hf.LlamaForCausalLM(hf.LlamaConfig(**sizes, vocab_size=21, attention_dropout=0.1, use_cache=False))


class Rig:
    """`settings` goes into the engine's configuration."""

    def __init__(self, folder, engine, lora=False, **settings):
        self.folder, self.engine, self.lora, self.settings = folder, engine, lora, settings
        self.dtype = torch.bfloat16 if engine.startswith("zero") else torch.float32
        self.reference = self.adapted(llama()).to(self.dtype).eval()
        llama().save_pretrained(folder / "base")
        dist.is_initialized() and dist.barrier()

    def adapted(self, model):
        torch.manual_seed(0)
        adapter = peft.LoraConfig("CAUSAL_LM", r=3, target_modules=["q_proj", "up_proj"])
        return peft.get_peft_model(model, adapter) if self.lora else model

    def _arguments(self):
        AcceleratorState._reset_state(reset_partial_state=True)  # as in a new process
        os.environ.pop("ACCELERATE_USE_DEEPSPEED", None)
        if self.engine.startswith("zero"):
            zero = {"stage": int(self.engine[-1]), "reduce_bucket_size": 9000, "allgather_bucket_size": 9000}
            zero |= {
                "stage3_param_persistence_threshold": 40,
                "stage3_gather_16bit_weights_on_model_save": True,
            }
            config = {"train_micro_batch_size_per_gpu": "auto", "gradient_accumulation_steps": "auto"}
            config |= {"zero_optimization": zero | self.settings, "zero_force_ds_cpu_optimizer": False}
            return {"deepspeed": config | {"bf16": {"enabled": True}}, "bf16": True}
        if not self.engine.startswith("fsdp"):
            return {}
        # accelerate turns FSDP on only for accelerators. The device stays the CPU.
        shared, version = PartialState(cpu=True), int(self.engine[-1])
        shared.device, shared.distributed_type = torch.device("cpu"), DistributedType.MULTI_GPU
        config = {"version": version} | ({"sync_module_states": False} if version == 1 else {})
        mesh = {"parallelism_config": ParallelismConfig(dp_shard_size=2)} if version == 2 else {}
        reuse = {"accelerator_config": {"use_configured_state": True}}
        return {"fsdp": True, "fsdp_config": config | self.settings} | reuse | mesh

    def base(self, **options):
        return hf.LlamaForCausalLM.from_pretrained(self.folder / "base", use_kernels=False, **options)

    def trainer(self, name, options=None, **changes):
        """With our callback as its `ours`, if there are `options` for it."""
        usual = {"max_steps": STEPS, "learning_rate": 0.05, "lr_scheduler_type": "constant", "use_cpu": True}
        usual |= {"per_device_train_batch_size": 2, "per_device_eval_batch_size": 4, "report_to": "none"}
        usual |= {"eval_strategy": "steps", "eval_steps": 3, "save_steps": 3, "disable_tqdm": True}
        usual |= {"gradient_accumulation_steps": 2}
        arguments = hf.TrainingArguments(str(self.folder / name), **usual | self._arguments() | changes)
        data = [[{"input_ids": row, "labels": row} for row in tokens(*how)] for how in ((64, 1), (16, 2))]
        made = hf.Trainer(self.adapted(self.base()), arguments, train_dataset=data[0], eval_dataset=data[1])
        made.remove_callback(hf.PrinterCallback)
        if options is not None:
            made.ours = AdaptiveWeightedAveraging(made, verbose=False, max_snapshots=4, **options)
            made.add_callback(made.ours)
        return made

    def figure(self, weights):
        """The held-out loss of these weights in a plain model."""
        model = copy.deepcopy(self.reference)
        for name, parameter in model.named_parameters():
            if parameter.requires_grad:
                parameter.data.copy_(weights[name.replace("default.", "")])
        loss = model(input_ids=tokens(16, 2), labels=tokens(16, 2)).loss.item()
        return pytest.approx(loss, rel=1e-5 if self.dtype == torch.float32 else 1e-3)

    def saved(self, folder):
        dist.is_initialized() and dist.barrier()
        if (shards := folder / "pytorch_model_fsdp_0").is_dir():
            return plainly(in_dcp(shards).items())
        if (folder / "latest").exists():
            return masters_in(folder)
        (file,) = folder.glob("*.safetensors")
        return plainly(load_file(file).items())


class AtEachStep(hf.TrainerCallback):
    def __init__(self, call):
        self.call = call

    def on_step_end(self, args, state, control, **_):
        self.call(state.global_step)


def logged(trainer, name):
    return [entry[name] for entry in trainer.state.log_history if name in entry]


def export(rig, result, suffix="", **options):
    """The result's window, made by each rank alone."""
    dist.is_initialized() and dist.barrier()
    first = int(re.search(r"mean of steps (\d+)", result.summary)[1])
    output = rig.folder / f"export-{os.getpid()}{suffix}"
    awa.average_checkpoints(result.run_dir, output, steps=(first, None), verbose=False, **options)
    return output


def check_export(rig, result, weights):
    if rig.engine in ("fsdp1", "zero3"):
        with pytest.raises(ValueError, match="FSDP1 or DeepSpeed ZeRO-3 sharded this run"):
            export(rig, result, ".safetensors")
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the run did not store its frozen base")
        exported = plainly(load_file(export(rig, result, ".safetensors")).items())
    torch.testing.assert_close({name: exported[name].to(rig.dtype).float() for name in weights}, weights)


def check_training_and_result(rig, resumes=True):
    plain, iterates = rig.trainer("plain", save_strategy="no"), []
    plain.add_callback(AtEachStep(lambda _: iterates.append(gathered(plain.model))))
    plain.train()

    def borrow(step):
        if step == 5:
            with watched.ours.averaged():
                lent.append(gathered(watched.model))

    watched, lent = rig.trainer("watched", WATCHING | {"curves_every_n_steps": 5}, save_strategy="no"), []
    watched.add_callback(AtEachStep(borrow))
    watched.train()
    result, end, by_step = watched.ours.result, gathered(watched.model), dict(enumerate(iterates, 1))
    assert logged(watched, "eval_loss")[:-1] == logged(plain, "eval_loss")
    torch.testing.assert_close(
        end, mean(iterates, result), **({} if rig.dtype == torch.float32 else {"rtol": 0.008, "atol": 1e-6})
    )
    assert rig.figure(lent[0]) == rig.figure(running_average(by_step, 4)).expected
    assert logged(watched, "eval_awa_loss")[1] == rig.figure(running_average(by_step, 6))

    figure = result.losses["adaptive"]
    assert figure == rig.figure(mean(iterates, result)) != result.losses["final"] == rig.figure(iterates[-1])
    assert watched.evaluate()["eval_loss"] == figure
    if "state_dict_type" not in rig.settings:  # it would write nothing
        watched.save_model(rig.folder / "saved")
        assert figure == rig.figure(rig.saved(rig.folder / "saved"))
    assert figure == rig.figure(rig.saved(result.checkpoint_path))
    if rig.engine.startswith("zero"):
        watched.model_wrapped.save_checkpoint(rig.folder / "engine")
        assert figure == rig.figure(masters_in(rig.folder / "engine"))
    check_export(rig, result, end)
    watched.ours.load(watched.model, "final")
    same(gathered(watched.model), iterates[-1])
    if not resumes:
        return

    cut = rig.trainer("cut", WATCHING, save_steps=5)
    cut.add_callback(AtEachStep(lambda step: 1 / (step - 6)))
    with pytest.raises(ZeroDivisionError):
        cut.train()
    resumed = rig.trainer("cut", WATCHING, save_strategy="no")
    resumed.train(True)
    same(gathered(resumed.model), end)
    assert resumed.ours.result.losses == result.losses
    assert logged(resumed, "eval_awa_loss") == logged(watched, "eval_awa_loss")


def check_best_checkpoint_and_later_finishes(rig):
    def loss_fn(model, batch):
        logits = model(input_ids=batch["input_ids"]).logits[:, :-1].float().transpose(1, 2)
        return torch.nn.functional.cross_entropy(logits, batch["labels"][:, 1:], reduction="none").mean(1)

    made = rig.trainer("best", {"method": "search"}, load_best_model_at_end=True, learning_rate=0.3)
    made.train()
    result, raw = made.ours.result, logged(made, "eval_loss")
    assert result.losses["final"] == raw[-2]
    assert min(raw[:-1]) >= result.losses["adaptive"] == made.evaluate()["eval_loss"]
    assert result.losses["adaptive"] == rig.figure(rig.saved(result.checkpoint_path))

    # DeepSpeed's first stages cannot evaluate without training. Their runs open without it.
    rig.engine = "none" if rig.engine in ("zero1", "zero2") else rig.engine
    later = rig.trainer("best", {})
    later.model.to(rig.dtype)
    again = later.ours.finish(method="uniform", loss_fn=loss_fn)
    assert again.losses["final"] == pytest.approx(result.losses["final"], rel=1e-3)
    assert again.losses["adaptive"] == rig.figure(rig.saved(again.checkpoint_path))
