"""Checkpoints made by the real tools, averaged, and loaded by the same tools."""

import json
import re
import shutil
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn

from checkpoints import assert_is_mean, refusal, run
from toys import batches, mlp, state_of


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


def train_step(model, optimizer):
    model(torch.randn(8, model[0].in_features)).square().mean().backward()
    optimizer.step()
    optimizer.zero_grad()


@pytest.mark.parametrize(("optimizers", "logger"), [(1, "CSVLogger"), (2, "TensorBoardLogger")])
def test_lightning(optimizers, logger):
    from lightning.pytorch import LightningModule, Trainer, loggers
    from lightning.pytorch.callbacks import ModelCheckpoint
    from omegaconf import OmegaConf

    class Module(LightningModule):
        def __init__(self, config, root):
            super().__init__()
            self.save_hyperparameters(logger=False)
            self.net, self.automatic_optimization = mlp(), False

        def training_step(self, batch):
            self.manual_backward(loss := nn.functional.cross_entropy(self.net(batch[0]), batch[1]))
            self.log("loss", loss)
            for optimizer in self.optimizers() if optimizers > 1 else [self.optimizers()]:
                optimizer.step()
            self.zero_grad()

        def validation_step(self, batch):
            self.log("val_loss", [5.0, 2.0, 9.0, 3.0][self.current_epoch])
            self.log("gap", [4.0, 1.0, 3.0, 2.0][self.current_epoch])

        def configure_optimizers(self):
            return [torch.optim.Adam(self.parameters(), 0.01) for _ in range(optimizers)]

    def load(path):
        return Module.load_from_checkpoint(path, weights_only=False)

    saving = ModelCheckpoint(filename="{val_loss:.1f}", save_top_k=-1, save_last=True)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    trainer = Trainer(
        max_epochs=4, callbacks=saving, logger=getattr(loggers, logger)("."), log_every_n_steps=1, **quiet
    )
    trainer.fit(Module(OmegaConf.create({"width": 3}), Path("data")), batches(8), batches(8))
    models = [load(f"{saving.dirpath}/val_loss={loss}.0.ckpt") for loss in (5, 2, 9, 3)]

    run("lightning_logs", "--baseline", "0.1,0.2,0.3,0.4", "-o", "all.ckpt")
    assert_is_mean(load("all.ckpt"), models, [0.1, 0.2, 0.3, 0.4])
    assert load("all.ckpt").hparams == models[0].hparams
    assert "'val_loss'" in run("lightning_logs/version_0", "--best", "2", "-o", "best.ckpt")
    assert_is_mean(load("best.ckpt"), models[1::2])
    resumed = Trainer(max_epochs=5, logger=False, enable_checkpointing=False, limit_val_batches=0, **quiet)
    resumed.fit(models[0], batches(8), ckpt_path="best.ckpt", weights_only=False)
    assert resumed.global_step == 5 * optimizers

    saving = ModelCheckpoint(filename="{epoch}", monitor="gap", mode="max", save_top_k=-1)
    Trainer(max_epochs=4, callbacks=saving, logger=getattr(loggers, logger)("."), **quiet).fit(
        models[0], batches(8), batches(8)
    )
    run("lightning_logs/version_1", "--best", "2", "-o", "monitored.ckpt")
    assert_is_mean(load("monitored.ckpt"), [load(f"{saving.dirpath}/epoch={epoch}.ckpt") for epoch in (0, 2)])


def test_the_callbacks_results_are_skipped_among_lightnings_checkpoints():
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.callbacks import ModelCheckpoint

    from awa_lightning import AdaptiveWeightedAveraging

    class Module(LightningModule):
        def __init__(self):
            super().__init__()
            self.net = mlp()

        def training_step(self, batch):
            return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    callback = AdaptiveWeightedAveraging(dirpath="run", method="uniform", as_best=True, verbose=False)
    saving = ModelCheckpoint("run", "{epoch}", save_top_k=-1, save_weights_only=True)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    trainer = Trainer(max_epochs=3, callbacks=[saving, callback], logger=False, **quiet)
    trainer.fit(Module(), batches(16))
    trainer.save_checkpoint("run/afterwards.ckpt")
    assert re.search(
        r"-awa.ckpt, run/afterwards.ckpt: a result", run("run", "--last", "2", "-o", "mean.ckpt")
    )
    mean, *last = (
        torch.load(f"{name}.ckpt")["state_dict"] for name in ("mean", "run/epoch=1", "run/epoch=2")
    )
    assert_is_mean(mean, last)


def language_model():
    from transformers import GPT2Config, GPT2LMHeadModel

    torch.manual_seed(0)
    sizes = {"vocab_size": 20, "n_positions": 8, "n_embd": 8, "n_layer": 1, "n_head": 2}
    return GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))


def train_with_trainer(model, compute_metrics=None, **options):
    """The two checkpoints with the lowest evaluation loss."""
    from transformers import Trainer, TrainingArguments

    data = [{"input_ids": tokens, "labels": tokens} for tokens in torch.randint(20, (16, 8))]
    every = {"save_steps": 4, "eval_steps": 4, "logging_steps": 1, "eval_strategy": "steps"}
    arguments = TrainingArguments(
        "run",
        max_steps=12,
        learning_rate=0.05,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
        **every,
        **options,
    )
    trainer = Trainer(
        model, arguments, train_dataset=data[:8], eval_dataset=data[8:], compute_metrics=compute_metrics
    )
    trainer.train()
    trainer.save_model()
    losses = {row["step"]: row["eval_loss"] for row in trainer.state.log_history if "eval_loss" in row}
    return [f"run/checkpoint-{step}" for step in sorted(losses, key=losses.get)[:2]]


def test_the_trainer_of_transformers():
    model = language_model()
    best = train_with_trainer(model)
    load = type(model).from_pretrained
    assert "'eval_loss'" in run("run", "--best", "2", "-o", "best")
    assert_is_mean(load("best"), map(load, best))
    assert not Path("best/optimizer.pt").exists()
    run("--scores", "run/checkpoint-12/trainer_state.json", "--last", "2", "--best", "2", "-o", "last")
    assert_is_mean(load("last"), map(load, ["run/checkpoint-8", "run/checkpoint-12"]))


def test_a_trainers_own_metric_decides_which_are_best():
    model, gaps = language_model(), iter([0.2, 0.9, 0.1])
    train_with_trainer(
        model, lambda _: {"gap": next(gaps)}, metric_for_best_model="gap", greater_is_better=False
    )
    load = type(model).from_pretrained
    assert "'eval_gap'" in run("run", "--best", "2", "-o", "best")
    assert_is_mean(load("best"), map(load, ["run/checkpoint-4", "run/checkpoint-12"]))


def test_peft_adapters():
    from peft import LoraConfig, PeftModel, get_peft_model

    def load(path):
        return PeftModel.from_pretrained(language_model(), path)

    config = LoraConfig(r=2, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True, task_type="CAUSAL_LM")
    best = train_with_trainer(get_peft_model(language_model(), config))
    assert "not the average of their product" in run("run", "--best", "2", "-o", "best")
    assert_is_mean(load("best"), map(load, best))

    changed = Path("run/checkpoint-4/adapter_config.json")
    changed.write_text(json.dumps(json.loads(changed.read_text()) | {"lora_alpha": 64}))
    assert f"{changed}: lora_alpha is 64" in refusal("run", output="again")
    assert "lora_alpha" in refusal(*Path("run").glob("*/adapter_model.safetensors"))


@pytest.mark.parametrize("safe", [True, False])
def test_accelerate(safe):
    from accelerate import Accelerator
    from accelerate.utils import ProjectConfiguration

    project = ProjectConfiguration("run", automatic_checkpoint_naming=True)
    accelerator = Accelerator(cpu=True, project_config=project)
    pair, tracked = [mlp(seed=0), mlp(seed=1)], mlp(seed=2)
    optimizer = torch.optim.Adam([p for model in (*pair, tracked) for p in model.parameters()], 0.1)
    *pair, optimizer, _ = accelerator.prepare(*pair, optimizer, torch.optim.lr_scheduler.StepLR(optimizer, 1))
    accelerator.register_for_checkpointing(tracked)
    history = []
    for _ in range(3):
        for model in (*pair, tracked):
            train_step(model, optimizer)
        history.append([state_of(model) for model in (*pair, tracked)])
        accelerator.save_state(safe_serialization=safe)
    assert "by the numbers in their names" in run("run", "--last", "2", "-o", "mean")
    accelerator.load_state("mean")
    for model, states in zip((*pair, tracked), zip(*history[1:], strict=True), strict=True):
        assert_is_mean(model, states)


def test_distributed_checkpoints():
    from torch.distributed.checkpoint.state_dict import get_state_dict

    model = mlp(nn.BatchNorm1d(mlp()[0].out_features))
    optimizer = torch.optim.Adam(model.parameters(), 0.1)

    def training_state(step):
        weights, moments = get_state_dict(model, optimizer)
        return {"app": {"model": weights, "optim": moments}, "step": step, "data": Path("data")}

    history = []
    for step, name in enumerate("cba"):
        train_step(model, optimizer)
        history.append(state_of(model))
        dcp.save(training_state(step), checkpoint_id=name)
    moment = optimizer.state[model[0].weight]["exp_avg"].clone()
    run("a", "b", "c", "--baseline", "0.2,0.3,0.5", "-o", "mean")
    train_step(model, optimizer)
    loaded = training_state(-1)
    del loaded["data"]
    dcp.load(loaded, checkpoint_id="mean")
    assert_is_mean(model, history, [0.2, 0.3, 0.5])
    assert loaded["step"] == 2
    assert torch.equal(optimizer.state[model[0].weight]["exp_avg"], moment)
    run("a", "b", "c", "-o", "mean.pt")
    assert_is_mean(torch.load("mean.pt"), history)

    (chunks,) = Path("b").glob("*.distcp")
    chunks.write_bytes(chunks.read_bytes()[:2000])
    assert f"{chunks}: truncated" in refusal("a", "b", output="again")


def test_other_forms_of_distributed_checkpoints_are_refused_for_what_they_are():
    from torch.distributed.checkpoint.filesystem import SerializationFormat

    state = {"model": mlp().state_dict()}
    dcp.save(state, checkpoint_id="ranks", use_collectives=False)
    dcp.save(
        state,
        storage_writer=dcp.FileSystemWriter("safe", serialization_format=SerializationFormat.SAFETENSORS),
    )
    assert "use_collectives=False" in refusal("ranks")
    assert "SerializationFormat.SAFETENSORS" in refusal("safe")


def fit_keeping_the_best(seed, losses, resumed=None, **saving):
    """The weights after each epoch."""
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.callbacks import ModelCheckpoint

    history = []

    class Module(LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Linear(20, 20)

        def training_step(self, batch):
            return self.net(batch).square().mean()

        def validation_step(self, batch):
            self.log("gap", losses[self.current_epoch], batch_size=1)
            history.append(state_of(self))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    torch.manual_seed(seed)
    saver = ModelCheckpoint("kept", "{epoch}-{gap:.1f}", monitor="gap", **saving)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    trainer = Trainer(max_epochs=len(losses), callbacks=saver, logger=False, num_sanity_val_steps=0, **quiet)
    data = torch.utils.data.DataLoader(torch.randn(4, 20), 4)
    trainer.fit(Module(), data, data, ckpt_path=resumed)
    return history


@pytest.mark.parametrize(("mode", "best"), [("min", [1, 3]), ("max", [0, 2])])
def test_lightnings_files_give_their_scores_when_there_is_no_log(mode, best):
    history = fit_keeping_the_best(0, [5.0, 2.0, 9.0, 3.0, 4.0], mode=mode, save_top_k=3, save_last=True)
    printed = run("kept", "--best", "2", "-o", "mean.ckpt")
    assert "Used the 'gap' that each checkpoint records" in printed
    assert "Caution" not in printed
    assert_is_mean(torch.load("mean.ckpt")["state_dict"], [history[epoch] for epoch in best])
    assert "it records only 'gap'" in refusal("kept", "--best", "2", "--monitor", "f1")


def test_two_runs_of_lightning_are_told_from_one_that_was_resumed():
    fit_keeping_the_best(0, [5.0, 4.0], save_top_k=2)
    fit_keeping_the_best(0, [5.0, 4.0, 3.0, 2.0], "kept/epoch=1-gap=4.0.ckpt", save_top_k=2)
    assert len(list(Path("kept").iterdir())) == 3
    assert "of two runs, by" not in run("kept", "--dry-run")
    fit_keeping_the_best(1, [9.0, 8.0, 7.0, 6.0, 1.5, 1.0], save_top_k=2)
    assert "gap=2.0.ckpt and kept/epoch=4-gap=1.5.ckpt are of two runs" in refusal("kept")
    assert "Caution: kept/epoch=3" in run("kept", "--last", "2", "--dry-run")
    assert "are of two runs" in run(*Path("kept").iterdir(), "--dry-run")


def test_two_runs_of_transformers_are_told_by_their_histories():
    train_with_trainer(language_model())
    assert "Caution" not in run("run", "--dry-run")
    Path("run").rename("earlier")
    train_with_trainer(language_model(), warmup_steps=3)
    assert "Caution" not in run("earlier/checkpoint-12", "run/checkpoint-8", "--dry-run")
    shutil.copytree("earlier/checkpoint-12", "run/checkpoint-12", dirs_exist_ok=True)
    for options in ([], ["--last", "2"], ["--best", "2"]):
        assert "checkpoint-8 and run/checkpoint-12 are of two runs" in refusal("run", *options, output="mean")
    assert "Caution" not in run("run", "--steps", ":8", "--dry-run")
