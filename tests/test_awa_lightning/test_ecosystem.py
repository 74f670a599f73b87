import csv
from pathlib import Path

import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.strategies import SingleDeviceStrategy, XLAStrategy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import awa_torch as awa
import processes
from awa_lightning._support import refuse_unsupported
from rigs import METHODS, Classifier, Trajectory, assert_same_result, callback, fit, trainer
from toys import assert_same_state, batches, mlp


@pytest.mark.parametrize("method", METHODS)
def test_tensorboard_holds_the_result_and_other_loggers_its_scalars(tmp_path, method):
    ours, loggers = (
        callback(method=method, loss_fn=awa.losses.zero_one, curves_every_n_steps=8),
        [TensorBoardLogger(tmp_path), CSVLogger(tmp_path, "csv")],
    )
    fit(tmp_path, ours, logger=loggers)
    result, events = ours.result, EventAccumulator(loggers[0].log_dir).Reload()
    assert result.run_dir.parent == Path(loggers[0].log_dir, "awa")

    def series(tag):
        return {event.step: event.value for event in events.Scalars(f"awa/{tag}")}

    assert series("weight") == pytest.approx(dict(zip(result.steps, result.weights.tolist(), strict=True)))
    for name, loss in result.losses.items():
        assert series(f"loss/{name}") == pytest.approx({24: loss})
        assert list(series(f"curve/{name}")) == [8, 16, 24]
        assert series(f"curve/{name}")[24] == pytest.approx(loss)
    if method == "race":
        assert set(events.Tags()["images"]) == {"awa/losses", "awa/weights", "awa/windows", "awa/race"}
    elif method == "search":
        assert set(events.Tags()["images"]) == {
            "awa/losses",
            "awa/weights",
            "awa/search",
            "awa/online_to_batch",
        }
        assert list(series("score").values()) == pytest.approx(result.scores[:6].tolist())
        assert list(series("online_to_batch/weight").values()) == pytest.approx(
            result.details["online_to_batch"]["weights"]
        )
    else:
        assert set(events.Tags()["images"]) == {"awa/losses", "awa/weights"}
        assert list(series("score").values()) == pytest.approx(result.scores[:12].tolist())
    (report,) = events.Tensors("awa/report/text_summary")
    assert report.tensor_proto.string_val[0].decode().split() == str(result).split()
    with open(Path(loggers[1].log_dir, "metrics.csv")) as file:
        logged = [float(row["awa/loss/adaptive"]) for row in csv.DictReader(file) if row["awa/loss/adaptive"]]
    assert logged == pytest.approx([result.losses["adaptive"]])


def test_a_users_text_is_never_markup(tmp_path):
    method, logger = awa.methods.Uniform(), TensorBoardLogger(tmp_path)
    method.name = "../$\\nope$ <b>|"
    ours = callback(method=method)
    fit(tmp_path, ours, logger=logger)
    (report,) = EventAccumulator(logger.log_dir).Reload().Tensors("awa/report/text_summary")
    assert all(line.startswith(b"    ") for line in report.tensor_proto.string_val[0].splitlines())
    assert ours.result.checkpoint_path.parent == ours.run_dir


def test_checkpoints_keep_raw_weights_and_a_bare_test_is_called_out(tmp_path):
    ours, trajectory, saver = callback(as_best=False), Trajectory(), ModelCheckpoint(tmp_path, save_last=True)
    model, made = fit(tmp_path, ours, trajectory, saver, model=Classifier(lr=1.0), enable_checkpointing=True)
    assert_same_state(Classifier.load_from_checkpoint(saver.last_model_path), trajectory.last)
    result, adaptive = ours.result, made.test(model, batches(), verbose=False)
    with pytest.warns(awa.AwaWarning, match="over the adaptive result"):
        assert made.test(dataloaders=batches(), verbose=False) != adaptive
    assert made.test(dataloaders=batches(), ckpt_path=result.checkpoint_path, verbose=False) == adaptive
    assert ours.result is result


@pytest.mark.parametrize("other", [lambda: StochasticWeightAveraging(0.1), EMAWeightAveraging])
def test_lightnings_own_averagers_are_refused(tmp_path, other):
    with pytest.raises(ValueError, match=f"beside {type(other()).__name__}"):
        fit(tmp_path, callback(), other())


def test_strategies_are_refused_by_name(tmp_path):
    class Mine(SingleDeviceStrategy):
        pass

    ours = callback()
    made, _ = trainer(tmp_path, ours), fit(tmp_path, ours, strategy=Mine())
    # XLA is not installed, so its strategy cannot be constructed or given to a Trainer.
    made._accelerator_connector.strategy = object.__new__(XLAStrategy)
    with pytest.raises(ValueError, match="does not support XLAStrategy"):
        refuse_unsupported(made, ours)


class OldNamespace(pytorch_lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = mlp(torch.nn.Dropout(0))

    forward = Classifier.forward
    training_step = Classifier.training_step
    validation_step = Classifier.validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1, momentum=0.5)


@pytest.mark.parametrize("method", METHODS)
def test_under_pytorch_lightning(tmp_path, method):
    ours, model = callback(method=method), OldNamespace()
    made = pytorch_lightning.Trainer(
        default_root_dir=tmp_path, max_epochs=2, accelerator="cpu", callbacks=[ours]
    )
    made.fit(model, batches(), batches(160, 1))
    assert_same_state(model, fit(tmp_path, callback(method=method))[0])
    again = callback(method=method).finish(OldNamespace(), run_dir=ours.run_dir, holdout=batches(160, 1))
    assert_same_state(OldNamespace.load_from_checkpoint(again.checkpoint_path), model)


@processes.launches
@pytest.mark.parametrize("namespace", ["lightning.pytorch", "pytorch_lightning"])
def test_importing_us_leaves_lightnings_logging_as_the_user_set_it(tmp_path, namespace):
    (script := tmp_path / "script.py").write_text(
        f"import logging, {namespace} as pl; logging.getLogger({namespace!r}).setLevel('ERROR'); "
        "import awa_lightning; pl.Trainer(logger=False)"
    )
    assert "GPU available" not in processes.run(script, tmp_path)


YAML = """
trainer:
  max_epochs: 2
  logger: false
  callbacks:
    - class_path: awa_lightning.AdaptiveWeightedAveraging
      init_args:
        loss_fn: awa_torch.losses.brier
        method: {method}
        compare: [ema, {{class_path: awa_torch.methods.TopK, init_args: {{k: 3}}}}]
        max_snapshots: 8
        seed: 4
"""


@pytest.mark.parametrize("method", ["bern", "{class_path: awa_torch.methods.Race, init_args: {alpha: 0.1}}"])
def test_lightning_cli_round_trip(tmp_path, monkeypatch, capsys, method):
    monkeypatch.chdir(tmp_path)
    Path("given.yaml").write_text(YAML.format(method=method))
    with pytest.raises(SystemExit):
        LightningCLI(Classifier, args=["--config", "given.yaml", "--print_config"], run=False)
    Path("printed.yaml").write_text(capsys.readouterr().out)
    built = []
    for name in ("given.yaml", "printed.yaml"):
        cli = LightningCLI(
            Classifier,
            args=["--config", name],
            run=False,
            save_config_callback=None,
            seed_everything_default=False,
        )
        cli.trainer.fit(cli.model, batches(), batches(160, 1))
        built.append(cli.trainer.callbacks[0])
    first, second = (
        {key: repr(value) for key, value in vars(ours).items() if key[0] != "_"} for ours in built
    )
    assert first == second
    assert (built[1].loss_fn, built[1].max_snapshots, built[1].compare[1].k) == (awa.losses.brier, 8, 3)
    assert_same_result(built[0].result, built[1].result)


def test_awa_average_output_opens_as_a_lightning_checkpoint(tmp_path):
    from awa_torch._checkpoints.command import main

    trajectory = Trajectory()
    fit(tmp_path, trajectory, ModelCheckpoint(tmp_path, save_top_k=-1), enable_checkpointing=True)
    assert main([*map(str, tmp_path.glob("*.ckpt")), "-o", str(tmp_path / "mean.ckpt")]) == 0
    expected = awa.average([trajectory.states[12], trajectory.states[24]], [0.5, 0.5])
    assert_same_state(Classifier.load_from_checkpoint(tmp_path / "mean.ckpt"), expected)
