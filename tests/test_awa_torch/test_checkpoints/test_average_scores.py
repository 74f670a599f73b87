"""Tables of scores as loggers write and export them."""

import json
import os
from pathlib import Path

import pytest

import awa_torch as awa
from checkpoints import averaged, refusal, run, save, state

NAMES = ["run/step-100.pt", "run/step-200.pt", "run/step-300.pt"]
STEPS = "step,{}\n100,{}\n200,{}\n300,{}\n"
WANDB = (
    '"trainer/global_step","a - _step","a - _step__MIN","a - val/loss","a - val/loss__MIN","a - val/loss__MAX"\n'
    '"99","1","1","0.9","0.9","0.9"\n"199","2","2","0.1","0.1","0.1"\n"299","3","3","0.5","0.5","0.5"\n'
)
HISTORY = [
    {"step": 100, "loss": 0.3},
    {"step": 100, "eval_loss": 0.9, "eval_runtime": 2.0, "eval_f1": 0.7},
    {"step": 200, "eval_loss": 0.1},
    {"step": 300, "eval_loss": 0.5},
    {"step": 300, "train_runtime": 9.0, "train_loss": 0.2},
    {"step": 300, "eval_loss": 0.1},
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for value, name in enumerate(NAMES, 1):
        save({"model": state(value), "epoch": value - 1}, name)


def bern_mean(*scores):
    return pytest.approx(sum(value * weight for value, weight in enumerate(awa.bern(scores).tolist(), 1)))


def table(text, name="scores.csv"):
    Path(name).write_text(text)
    return "--scores", name


@pytest.mark.parametrize(
    ("name", "text", "column"),
    [
        ("metrics.csv", "epoch,loss,step,val_loss\n0,.2,99,\n0,,99,.9\n1,,199,.1\n2,,299,.5\n", "val_loss"),
        ("dense.csv", "step,val_acc\n99,0\n100,.1\n199,0\n200,.9\n299,0\n300,.5\n", "val_acc"),
        ("summary.csv", "epoch,train_loss,eval_top1,lr\n0,3,10,.1\n1,2,90,.1\n2,1,50,.1\n", "eval_top1"),
        (
            "run-a-tag-val_loss.csv",
            "Wall time,Step,Value\n1.7e9,100,.9\n1.7e9,200,.1\n1.7e9,300,.5\n",
            "Value",
        ),
        ("run-a-tag-acc.json", "[[1.7e9, 100, 0.1], [1.7e9, 200, 0.9], [1.7e9, 300, 0.5]]", "Value"),
        (
            "val_acc.csv",
            "Wall time;Step;Value;Note\n1.5;100;10.000\n2.5;200;90.000\n3.5;300;50.000\n",
            "Value",
        ),
        (
            "own.csv",
            "file,accuracy\nrun/step-100.pt,10\nrun/step-200.pt,90\nrun/step-300.pt,50\n",
            "accuracy",
        ),
        ("wandb_export.csv", WANDB, "a - val/loss"),
        ("trainer_state.json", json.dumps({"log_history": HISTORY}), "eval_loss"),
        ("log.txt", "\n".join(map(json.dumps, HISTORY[:4])), "eval_loss"),
        ("excel.csv", "Step;Val Loss\n100,0;0,9\n200;0,1\n3,00E+02;0,5\n1.000;0\n", "Val Loss"),
        (
            "both.csv",
            "checkpoint,loss,val_loss\nstep-100.pt,0,.9\nstep-200.pt,0,.1\nstep-300.pt,0,.5\nx,0,0",
            "val_loss",
        ),
    ],
)
def test_logs_and_exports_are_matched_to_checkpoints(name, text, column):
    assert averaged(*NAMES, *table(text, name)) == bern_mean(0.1, 0.9, 0.5)
    assert f"Used the column {column!r}" in run("run", "--scores", name, "--dry-run")


@pytest.mark.parametrize(
    ("column", "values", "scores"),
    [
        ("val_loss", (2, 1, 4), (0.5, 1, 0.25)),
        ("val_mse", ('"2,000.0"', "1 000", "4e3"), (0.5, 1, 0.25)),
        ("val_acc", (88.1, 91.3, 90), (0.881, 0.913, 0.9)),
        ("val_reward", (50, 400, 100), (0.125, 1, 0.25)),
        ("val_loss", (-1, -3, 1), (0.5, 1, 0)),
        ("val_top1_error", (0.2, 0.1, 0.4), (0.8, 0.9, 0.6)),
    ],
)
def test_any_scale_is_taken(column, values, scores):
    assert averaged("run", *table(STEPS.format(column, *values))) == bern_mean(*scores)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (STEPS.format("loss", 1, 2, 3), "Name one with --monitor"),
        (STEPS.format("train_acc", 1, 2, 3), "Name one with --monitor"),
        ("step,val_f1,val_acc\n100,1,1\n", "not several: 'val_f1', 'val_acc'"),
        ("Step,a - val_loss,b - val_loss\n100,1,1\n", "not several"),
        (STEPS.format("val_thing", 1, 2, 3), "Pass --mode"),
        (STEPS.format("Value", 1, 2, 3), "Pass --mode"),
        (STEPS.format("val_loss", 1, "nan", 3), "line 3: the val_loss 'nan' is not a number"),
        (STEPS.format("val_loss", 1, '"1,234"', 3), "thousands separator"),
        (STEPS.format("val_loss", 1, "", 3), "step-200.pt: scores.csv has no 'val_loss' at step 200"),
        (STEPS.format("val_loss", 1, 2, 3) + "200,5\n", "line 5: run/step-200.pt is listed twice"),
        ("step,val_loss\n99,1\n100,1\n199,1\n200,1\n299,1\n", "one counts from 0"),
        ("epoch,val_loss\n1,.1\n2,.2\n3,.3\n", "one counts from 0"),
        ('{"log_history": [{"step": 100, "eval_loss": 1}', "not valid JSON"),
        ('{"step": 100, "eval_loss": 1, "eval_loss": 2}', "two values"),
        pytest.param("step" + ",a" * 2_000 + "\n1", "2,000 columns", id="columns"),
    ],
)
def test_what_is_unclear_is_asked(text, cause):
    assert cause in refusal(*NAMES, *table(text))


def test_event_files_whole_and_cut_short():
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter("log") as writer:
        for step, loss in {100: 0.9, 200: 0.1, 300: 0.5}.items():
            writer.add_scalar("train/loss", 1 - loss, step)
            writer.add_scalar("eval/loss", loss, step)
    (events,) = Path("log").iterdir()
    assert averaged(*NAMES, "--scores", events) == bern_mean(0.1, 0.9, 0.5)
    os.truncate(events, events.stat().st_size - 9)
    assert "no 'eval/loss' at step 300" in refusal(*NAMES, "--scores", events)


def test_monitor_and_mode_settle_it():
    scores = table("step,loss,eval_f1,eval_odd\n100,.9,.1,.2\n200,.1,.2,.1\n300,.5,.3,.3\n")
    assert averaged("run", *scores, "--monitor", "loss") == bern_mean(0.1, 0.9, 0.5)
    assert averaged("run", *scores, "--monitor", "f1") == bern_mean(0.1, 0.2, 0.3)
    assert averaged("run", *scores, "--monitor", "eval_odd", "--mode", "min") == bern_mean(0.8, 0.9, 0.7)
    assert "Pass --mode min or max before writing" in run("run", *scores, "--monitor", "odd", "--dry-run")
    assert "no column 'f2'" in refusal("run", *scores, "--monitor", "f2")


def test_last_and_best():
    scores = table(STEPS.format("val_loss", 2, 7, 3), "run/metrics.csv")
    assert averaged(*scores, "--best", "2") == 2
    assert averaged(*scores, "--best", "2", "--mode", "max") == 2.5
    assert averaged(*scores, "--best", "2", "--baseline", "0.75,0.25") == 1.5
    assert averaged(*scores, "--last", "2", "--best", "1") == 3
    assert averaged("run", "--best", "1") == 1
    os.remove("run/metrics.csv")
    assert "Name a table with --scores" in refusal("run", "--best", "2")


def test_a_run_may_hold_checkpoints_that_were_never_scored():
    scores = table(STEPS.format("val_loss", 0.5, 0.5, ""))
    assert averaged("run", *scores) == 1.5
    assert "Left out run/step-300.pt" in run("run", *scores, "--dry-run")


def trainer_state(best, **columns):
    history = [
        {"step": step, **{f"eval_{name}": values[row] for name, values in columns.items()}}
        for row, step in enumerate((100, 200, 300))
    ]
    return table(json.dumps({"best_metric": best, "log_history": history}), "trainer_state.json")


@pytest.mark.parametrize(
    ("best", "others", "winner"),
    [
        (None, {"f1": [0.5, 0.6, 0.7]}, 1),
        (0.7, {"f1": [0.5, 0.6, 0.7], "accuracy": [0.5, 0.6, 0.7], "recall": [0.7] * 3}, 3),
        (0.4, {"gap": [0.6, 0.4, 0.5], "f1": [0.3, 0.4, 0.5]}, 2),
        (0.6, {"gap": [0.4, 0.5, 0.6]}, 3),
    ],
)
def test_a_trainers_best_metric_gives_the_column_and_its_direction(best, others, winner):
    scores = trainer_state(best, loss=[0.1, 0.2, 0.3], **others)
    assert averaged(*NAMES, *scores, "--best", "1") == winner
    assert averaged(*NAMES, *scores, "--best", "1", "--monitor", "loss") == 1


def test_a_best_metric_that_is_unclear_is_asked_about():
    scores = trainer_state(1.0, recall=[0.5, 1.0, 0.7], precision=[1.0, 0.4, 0.8])
    assert "may be 'eval_recall' or 'eval_precision'" in refusal(*NAMES, *scores)
    assert "--mode min or max" in refusal(*NAMES, *trainer_state(0.9, wer=[0.9, 0.5, 0.2]))


def test_the_summary_of_timm_is_found():
    names = {"checkpoint-0": 0, "checkpoint-1": 1, "checkpoint-2": 2, "last": 2, "model_best": 1}
    for name, epoch in names.items():
        save({"epoch": epoch, "state_dict": state(epoch)}, f"timm/{name}.pth.tar")
    header = "epoch,train_loss,eval_loss,eval_top1,eval_top5,lr\n"
    table(header + "0,3,1.5,40,70,.1\n1,2,1.1,60,90,.1\n2,1,1.9,50,80,.1\n", "timm/summary.csv")
    assert averaged("timm", "--best", "2") == 0.5
    assert averaged("timm", "--best", "2", "--monitor", "top1") == 1.5


@pytest.mark.parametrize(
    ("start", "repeated", "times", "end", "limit"),
    [
        ("[", "{},", 3_000_000, "{}]", "5,000,000 JSON values"),
        ("[[1,2,3]", ",0", 500_000, "]", "500,000 rows"),
        ('{"step": 1}', "\n0", 600_000, "", "500,000 rows"),
        ("step,score", "\n", 2_000_001, "100,1", "500,000 rows"),
        ("", "c,", 100_000, "step\n1", "2,000 columns"),
        ("", "[", 100_000, "", "100 levels"),
        ("", "[", 101, "]" * 101, "100 levels"),
    ],
    ids=["values", "records", "json lines", "blank lines", "columns", "beyond the stack", "depth"],
)
def test_limits_are_met_before_the_work_is_done(start, repeated, times, end, limit):
    assert limit in refusal("run", *table(start + repeated * times + end))
