"""Jobs that stop short of their plan, start again with a smaller batch, or find no steps left."""

import torch
import transformers as hf

from fine_tuning import STEPS, attach, trainer
from toys import assert_same_state


class TimeLimit(hf.TrainerCallback):
    def __init__(self, step):
        self.step = step

    def on_step_end(self, args, state, control, **_):
        if state.global_step == self.step:
            control.should_training_stop = control.should_save = True


def job(folder, until, resume):
    made = trainer(folder, "language", {"callbacks": [TimeLimit(until)]}, max_steps=32)
    ours = attach(made, method="search", max_snapshots=4, keep_snapshots=False)
    made.train(resume_from_checkpoint=resume)
    return made.model, ours


def test_a_chain_and_a_spare_job_end_as_one_run_does(tmp_path):
    unbroken, expected = job(tmp_path / "unbroken", 0, False)
    assert "paused" in str(job(tmp_path, 13, False)[1].result)
    for _ in range(2):
        model, ours = job(tmp_path, 32, True)
        assert (ours.result.steps, ours.result.losses) == (expected.result.steps, expected.result.losses)
        assert_same_state(model, unbroken)
    assert list((tmp_path / "_awa").iterdir()) == [ours.run_dir]
    assert not list(ours.run_dir.glob("mean-*"))


def test_early_stopping_is_a_real_end(tmp_path):
    stopper = {"callbacks": [hf.EarlyStoppingCallback(1, early_stopping_threshold=1e9)]}
    made = trainer(
        tmp_path,
        "language",
        stopper,
        eval_strategy="steps",
        eval_steps=2,
        save_strategy="steps",
        save_steps=2,
        metric_for_best_model="loss",
    )
    ours = attach(made, method="search", max_snapshots=2, keep_snapshots=False)
    made.train()
    assert ours.result.steps[-1] < STEPS
    assert not list(ours.run_dir.glob("mean-*"))


def test_attempts_that_never_took_a_step_leave_no_run(tmp_path):
    def limit_batches(module, arguments, options):
        if module.training and len(options["input_ids"]) > 3:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    made = trainer(tmp_path, "language", auto_find_batch_size=True, max_steps=2)
    made.model.register_forward_pre_hook(limit_batches, with_kwargs=True)
    ours = attach(made, method="search")
    made.train()
    assert list((tmp_path / "_awa").iterdir()) == [ours.run_dir]


def test_a_job_resumes_from_a_url_on_another_machine(tmp_path, monkeypatch):
    url, models = f"memory://{tmp_path.name}", []
    for machine, resume in (("first", None), ("second", str(tmp_path / "checkpoint-4"))):
        monkeypatch.setenv("AWA_STAGING_DIR", str(tmp_path / machine))
        made = trainer(tmp_path, "language", max_steps=6, save_strategy="steps", save_steps=4)
        ours = attach(made, method="uniform", dirpath=url)
        made.train(resume_from_checkpoint=resume)
        models.append(made.model)
    assert ours.result.steps == [2, 4, 5, 6]
    assert_same_state(*models)
