"""Lightning and plain loops under each engine. Both ranks of a launch call the `check`s."""

import lightning as L
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, FSDPStrategy
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

import awa_torch as awa
from awa_lightning import AdaptiveWeightedAveraging
from engines import WATCHING, gathered, in_dcp, masters_in, mean, plainly, same
from naive import running_average
from toys import batches, blobs, mlp


class FSDPOnCPU(FSDPStrategy):
    def _setup_model(self, model):
        return FullyShardedDataParallel(model, device_id=torch.device("cpu"), **self.kwargs)


class DeepSpeedOnCPU(DeepSpeedStrategy):
    root_device = torch.device("cpu", 0)

    def setup_environment(self):
        import deepspeed

        self.set_world_ranks()
        deepspeed.init_distributed("gloo")


class OwnDDP(DDPStrategy):
    pass


def zero_config(engine):
    zero = {"stage": int(engine[-1]), "reduce_bucket_size": 9000, "allgather_bucket_size": 9000}
    zero["stage3_param_persistence_threshold"] = 10
    return {
        "zero_optimization": zero,
        "train_micro_batch_size_per_gpu": 8,
        "zero_allow_untested_optimizer": True,
    }


class Net(L.LightningModule):
    def __init__(self, *middle):
        super().__init__()
        self.layers = mlp(*middle)
        self.mixer = nn.Parameter(torch.eye(3).repeat(5, 1))  # only a pass through the wrapper gathers this

    def forward(self, inputs):
        return self.layers(inputs.to(self.mixer.dtype)).repeat(1, 5) @ self.mixer / 5

    def training_step(self, batch):
        return losses(self, batch).mean()

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch), sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.Adam(self.trainer.model.parameters(), 0.1)


def losses(model, batch):
    return nn.functional.cross_entropy(model(batch[0]).float(), batch[1], reduction="none")


def figure(weights, dtype=torch.float32, *middle):
    """The held-out loss of these weights in a plain model."""
    model = Net(*middle).to(dtype).eval()
    model.load_state_dict(weights)
    return pytest.approx(losses(model, blobs(32, 1).tensors).mean().item(), rel=1e-5)


def fit(folder, engine, *callbacks, model=None, resume=None):
    shared = {"cluster_environment": LightningEnvironment()}
    if engine.startswith("zero"):
        strategy = DeepSpeedOnCPU(config=zero_config(engine), **shared)
    elif engine.startswith("fsdp"):
        flat = {"use_orig_params": False, "state_dict_type": "sharded"}
        strategy = FSDPOnCPU(
            auto_wrap_policy={nn.Linear}, **shared | (flat if engine == "fsdp1-flat" else {})
        )
    else:
        strategy = OwnDDP(**shared)
    options = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options["enable_checkpointing"] = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    options["precision"] = "bf16-mixed" if engine.startswith("zero") and model is None else "32-true"
    trainer = L.Trainer(
        accelerator="cpu",
        devices=2,
        strategy=strategy,
        max_epochs=3,
        callbacks=list(callbacks),
        default_root_dir=folder,
        **options,
    )
    trainer.fit(model or Net(), batches(48), batches(32, 1), ckpt_path=resume)
    return trainer


def ours(**options):
    return AdaptiveWeightedAveraging(verbose=False, max_snapshots=4, monitor="val_loss", **options)


def in_file(path):
    dist.barrier()
    if (path / ".metadata").exists():
        return in_dcp(path)
    return masters_in(path) if path.is_dir() else torch.load(path, weights_only=True)["state_dict"]


def check_lightning(folder, engine):
    dtype, iterates = torch.bfloat16 if engine.startswith("zero") else torch.float32, []
    fit(folder, engine, LambdaCallback(on_train_batch_end=lambda t, *_: iterates.append(gathered(t.model))))

    saver = ModelCheckpoint(folder / "best")
    watched = fit(folder, engine, callback := ours(**WATCHING, as_best=True, curves_every_n_steps=5), saver)
    result, end, best = callback.result, gathered(watched.model), saver.best_model_path
    torch.testing.assert_close(
        end, mean(iterates, result), rtol=0.008 if "zero" in engine else 1e-5, atol=1e-6
    )
    average = running_average(dict(enumerate(iterates, 1)), 9)
    assert watched.callback_metrics["awa/val_loss"].item() == pytest.approx(
        figure(average, dtype).expected, 1e-3
    )
    table = result.losses["adaptive"]
    assert table == figure(end, dtype) != result.losses["final"] == figure(iterates[-1], dtype)
    watched.save_checkpoint(folder / "own.ckpt")
    for path in (folder / "own.ckpt", result.checkpoint_path, folder / best):
        assert table == figure(in_file(path), dtype)
    again = callback.finish(watched.lightning_module, loss_fn=losses)
    assert again.losses == pytest.approx(result.losses)
    callback.load(watched.lightning_module, "final")
    same(gathered(watched.model), iterates[-1])
    callback.load(watched.lightning_module)
    if not engine.startswith("fsdp"):  # FSDPStrategy cannot wrap a module twice
        assert watched.validate(watched.lightning_module, batches(32, 1), verbose=False)[0][
            "val_loss"
        ] == pytest.approx(table)

    crash = LambdaCallback(on_before_backward=lambda trainer, *_: 1 / (trainer.global_step - 4))
    with pytest.raises(ZeroDivisionError):
        fit(folder, engine, ours(**WATCHING), ModelCheckpoint(folder, "cut"), crash)
    resumed = fit(folder, engine, callback := ours(**WATCHING), resume=folder / "cut.ckpt")
    same(gathered(resumed.model), end)
    assert callback.result.losses == result.losses


def check_lightning_with_batchnorm(folder, engine):
    fit(folder, engine, callback := ours(method="tail"), model=(model := Net(nn.BatchNorm1d(8))))
    saved = in_file(callback.result.checkpoint_path)
    assert callback.result.losses["adaptive"] == figure(saved, torch.float32, nn.BatchNorm1d(8))
    same(
        plainly(model.named_buffers()),
        {n: v.float() for n, v in saved.items() if "layers.1.r" in n or "num" in n},
    )


def check_lightning_keeping_averages(folder, engine):
    def run(**how):
        saver = ModelCheckpoint(folder / "kept", "{epoch}", monitor="awa/val_loss", save_top_k=-1)
        return fit(folder, engine, ours(method="tail", validate_average=True), saver, **how), saver

    if engine == "zero2":
        with pytest.raises(ValueError, match="No checkpoint can be kept"):
            run()
        return
    (whole, saver), path = run(), folder / "kept" / "epoch=1.ckpt"
    dtype = torch.bfloat16 if engine == "zero3" else torch.float32
    assert saver.best_k_models[str(path)].item() == figure(in_file(path), dtype)
    same(gathered(run(resume=path)[0].model), gathered(whole.model))


def sharded(engine):
    """The model, and a call that takes one step on a loss."""
    model = Net()
    if engine.startswith("zero"):
        import deepspeed

        optimizer = torch.optim.Adam(model.parameters(), 0.1)
        model = deepspeed.initialize(model=model, optimizer=optimizer, config=zero_config(engine))[0]
        return model, lambda loss: (model.backward(loss), model.step())
    if engine == "fsdp1":
        model = FullyShardedDataParallel(model, device_id=torch.device("cpu"), use_orig_params=True)
    else:
        shape, names = ((2, 1), ("replicate", "shard")) if engine == "hsdp" else ((2,), ("shard",))
        mesh = init_device_mesh("cpu", shape, mesh_dim_names=names)
        for part in (model.layers[0], model):
            fully_shard(part, mesh=mesh)
    optimizer = torch.optim.Adam(model.parameters(), 0.1)
    return model, lambda loss: (loss.backward(), optimizer.step(), optimizer.zero_grad())


def averager_of(model, folder):
    options = {"loss_fn": losses, "holdout": batches(32, 1), "max_snapshots": 4, "verbose": False}
    return awa.Averager(model, folder, method=WATCHING["method"], **options)


def check_averager(folder, engine):
    data, iterates = list(batches(64, dist.get_rank() + 2)), []
    model, step = sharded(engine)
    for batch in data:
        step(losses(model, batch).mean())
        iterates.append(gathered(model))

    model, step = sharded(engine)
    averager = averager_of(model, folder)
    for number, batch in enumerate(data):
        step(losses(model, batch).mean())
        averager.step()
        if number == 3:
            with averager.averaged(), torch.no_grad():
                assert losses(model, blobs(32, 1).tensors).mean().item() != figure(iterates[3])
            resumed = averager_of(model, folder)
            resumed.load_state_dict(averager.state_dict())
            averager = resumed
    result = averager.finish()
    torch.testing.assert_close(gathered(model), mean(iterates, result))
    with torch.no_grad():
        assert losses(model, blobs(32, 1).tensors).mean().item() == figure(mean(iterates, result))
    assert (
        result.losses["adaptive"]
        == figure(mean(iterates, result))
        != result.losses["final"]
        == figure(iterates[-1])
    )
    if engine.startswith("zero"):
        model.save_checkpoint(folder / "engine")
        assert result.losses["adaptive"] == figure(in_file(folder / "engine"))
    averager.load("final")
    same(gathered(model), iterates[-1])


def check_averagers_refusals(folder):
    mesh = init_device_mesh("cpu", (2,))
    with pytest.raises(ValueError, match="tensor parallelism"):
        averager_of(parallelize_module(mlp(), mesh, {"0": ColwiseParallel(), "2": RowwiseParallel()}), folder)
    with pytest.raises(ValueError, match="inside a FullyShardedDataParallel"):
        averager_of(sharded("fsdp1")[0].module, folder)
    early = averager_of(model := Net(), folder)
    fully_shard(model, mesh=mesh)
    with pytest.raises(ValueError, match="sharded after its Averager was made"):
        early.step()
