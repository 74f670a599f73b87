"""Only a finished run loses its snapshots, and a job that resumes one gets its result."""

import shutil

import pytest

import awa_torch as awa
from loops import evaluate, noisy, train, trained
from toys import assert_same_state, mlp, state_of

STEPS = len(noisy())


def averager_of(model, folder, **options):
    return awa.Averager(model, folder, evaluate=evaluate, mode="min", verbose=False, **options)


@pytest.mark.parametrize("total_steps", [None, 100])
@pytest.mark.parametrize("looked", [False, True])
def test_finishing_a_killed_run_from_its_folder_keeps_its_snapshots(tmp_path, total_steps, looked):
    options = {"total_steps": total_steps, "keep_snapshots": False}
    model, averager, _ = trained(tmp_path / "live", **options)
    if looked:  # that stores a final iterate
        averager.validate()
    checkpoint = averager.state_dict()
    killed = shutil.copytree(tmp_path / "live", tmp_path / "killed")
    result = averager_of(mlp(), killed, **options).finish(run_dir=killed)
    assert result.details["paused"]
    resumed = averager_of(model, killed, **options)
    resumed.load_state_dict(checkpoint)
    train(model, resumed, noisy())
    assert resumed.finish().details["first_steps"][0] == 1


def test_a_damaged_result_is_written_again(tmp_path):
    _, averager, _ = trained(tmp_path)
    first = averager.finish()
    (path := first.run_dir / "result.json").write_text(path.read_text()[:100])
    averager.finish()
    assert awa.Result.read(first.run_dir).losses == first.losses


def finished_job(folder, saves_after_finishing, **options):
    model, averager, states = trained(folder, **options)
    checkpoint = state_of(model), averager.state_dict()
    result = averager.finish()
    checkpoint = (state_of(model), averager.state_dict()) if saves_after_finishing else checkpoint
    (resumed := mlp()).load_state_dict(checkpoint[0])
    (spare := averager_of(resumed, folder, **options)).load_state_dict(checkpoint[1])
    assert_same_state(resumed, states[-1])
    return model, result, resumed, spare


@pytest.mark.parametrize("saves_after_finishing", [False, True])
@pytest.mark.parametrize("total_steps", [None, 3 * STEPS])
def test_a_job_with_no_steps_left_gets_the_result_again(tmp_path, total_steps, saves_after_finishing):
    options = {"total_steps": total_steps, "keep_snapshots": False}
    model, result, resumed, spare = finished_job(tmp_path, saves_after_finishing, **options)
    assert spare.finish().losses == result.losses
    assert_same_state(resumed, state_of(model))
    assert list(tmp_path.glob("run-*")) == [result.run_dir]
    assert spare.state_dict()["holds_result"]


def test_such_a_job_may_choose_again(tmp_path):
    *_, spare = finished_job(tmp_path, saves_after_finishing=False)
    assert spare.finish(method="uniform").method == "uniform"


@pytest.mark.parametrize("saves_after_finishing", [False, True])
def test_such_a_job_may_train_on(tmp_path, saves_after_finishing):
    _, result, resumed, spare = finished_job(tmp_path, saves_after_finishing)
    train(resumed, spare, noisy())
    longer = spare.finish()
    assert (longer.details["first_steps"][0], longer.steps[-1]) == (1, 4 * STEPS)
    assert awa.Result.read(result.run_dir).steps == result.steps
