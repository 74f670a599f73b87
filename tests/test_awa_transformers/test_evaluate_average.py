"""Evaluating, checkpointing and stopping on the running average."""

import pytest
import transformers as hf
from transformers.trainer_utils import default_compute_objective

from fine_tuning import Trajectory, attach, network, texts, trainer
from naive import running_average
from toys import assert_same_state, state_of

EVERY_SIX = {"eval_strategy": "steps", "eval_steps": 6, "max_steps": 18}
BY_AVERAGE = {"save_strategy": "steps", "save_steps": 6, "metric_for_best_model": "awa_loss"}
PARTS = {"eval_dataset": texts(16, 1, "language")}


def trained(folder, parts=PARTS, resume=None, options=None, **arguments):
    made = trainer(folder, "language", parts, **EVERY_SIX | arguments)
    made.add_callback(trajectory := Trajectory())
    ours = None if options is None else attach(made, method="search", validate_average=True, **options)
    made.train(resume)
    return made, ours, trajectory.states


def logged(made, name):
    return {logs["step"]: logs[name] for logs in reversed(made.state.log_history) if name in logs}


def evaluated(folder, state):
    made = trainer(folder, "language", PARTS)
    made.model.load_state_dict(state)
    return made.evaluate()["eval_loss"]


@pytest.mark.parametrize("optimizer", ["adamw_torch", "schedule_free_adamw"])
def test_the_figure_is_that_of_an_independent_average_and_training_is_unchanged(tmp_path, optimizer):
    plain, _, states = trained(tmp_path, optim=optimizer)
    watched, _, again = trained(tmp_path, optim=optimizer, options={})
    assert_same_state(again, states)
    assert logged(watched, "eval_loss") == logged(plain, "eval_loss")
    expected = {step: evaluated(tmp_path, running_average(states, step)) for step in (6, 12, 18)}
    assert logged(watched, "eval_awa_loss") == pytest.approx(expected, rel=1e-5)


def test_an_averaged_checkpoint_has_its_score_and_resumes_bit_for_bit(tmp_path):
    whole, ours, states = trained(tmp_path, options={}, load_best_model_at_end=True, **BY_AVERAGE)
    scores = logged(whole, "eval_awa_loss")
    assert scores[12] < scores[6]
    saved = hf.AutoModelForCausalLM.from_pretrained(tmp_path / "checkpoint-12")
    assert evaluated(tmp_path, state_of(saved)) == pytest.approx(scores[12], rel=1e-6)
    assert ours.result.losses["adaptive"] <= whole.state.best_metric * (1 + 1e-6)
    resume = str(tmp_path / "checkpoint-12")
    resumed, _, later = trained(
        tmp_path, resume=resume, options={}, load_best_model_at_end=True, **BY_AVERAGE
    )
    assert_same_state(later[18], states[18])
    assert logged(resumed, "eval_awa_loss") == scores
    assert_same_state(resumed.model, whole.model)


def test_checkpoints_for_a_raw_figure_stay_raw(tmp_path):
    _, _, states = trained(tmp_path, options={}, **BY_AVERAGE | {"metric_for_best_model": "loss"})
    assert_same_state(hf.AutoModelForCausalLM.from_pretrained(tmp_path / "checkpoint-12"), states[12])


def test_early_stopping_counts_each_evaluation_once_among_several_data_sets(tmp_path):
    several = {name: texts(8, seed, "language") for seed, name in enumerate(("near", "far"))}
    parts = {
        "eval_dataset": several,
        "callbacks": [hf.EarlyStoppingCallback(2, early_stopping_threshold=9.0)],
    }
    made, ours, _ = trained(tmp_path, parts, options={}, metric_for_best_model="awa_far_loss", max_steps=60)
    assert (made.state.global_step, ours.result.measure) == (18, "eval_far_loss")


def test_a_callback_can_borrow_the_average_and_evaluate_it(tmp_path):
    class Borrows(hf.TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            if state.global_step == 12:
                with ours.averaged():
                    self.figure = made.evaluate()["eval_loss"]

        def on_evaluate(self, args, state, control, metrics, **_):
            objectives.append(made.compute_objective(metrics) - metrics["eval_loss"])

    made = trainer(
        tmp_path,
        "language",
        PARTS | {"model": network("language"), "callbacks": [borrows := Borrows()]},
        **EVERY_SIX,
    )
    made.compute_objective = default_compute_objective
    ours = attach(made, validate_average=True)
    objectives = []
    made.train()
    assert borrows.figure == pytest.approx(logged(made, "eval_awa_loss")[12], rel=1e-6)
    assert objectives == [0] * 4


def test_what_cannot_work_is_refused_before_training(tmp_path):
    made = trainer(tmp_path, "language", **EVERY_SIX | BY_AVERAGE)
    attach(made)
    with pytest.raises(ValueError, match="Pass validate_average=True"):
        made.train()
    with pytest.raises(ValueError, match="eval_strategy"):
        trained(tmp_path, options={}, eval_strategy="no")
