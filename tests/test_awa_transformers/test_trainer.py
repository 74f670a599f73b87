import json
from collections import defaultdict
from itertools import cycle

import peft
import pytest
import torch
import transformers as hf
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, IterableDataset

import awa_torch as awa
from awa_transformers import AdaptiveWeightedAveraging
from fine_tuning import STEPS, Trajectory, accuracy, attach, network, texts, three_runs, trainer
from processes import launches, on_two_ranks
from toys import assert_same_state, state_of

MEASURES = {"language": "eval_loss", "classifier": "eval_accuracy"}


def check_three_runs(seen, kind):
    plain, watched, resumed = seen.values()
    for step, state in plain["states"].items():
        assert_same_state(watched["states"][step], state)
    assert watched["logs"] == [*plain["logs"], (STEPS, pytest.approx(watched["result's loss"]))]
    assert (watched["measure"], watched["scored by"]) == (MEASURES[kind], "eval_loss, mapped into [0, 1]")
    assert_same_state(watched["final"], plain["end"])
    assert {name: watched["losses"][name] for name in watched["own"]} == pytest.approx(watched["own"], 1e-5)
    assert min(resumed["states"]) == 14
    assert_same_state(resumed["end"], watched["end"])
    assert (resumed["losses"], resumed["steps"]) == (watched["losses"], watched["steps"])
    assert watched["steps"][0] < 13


@pytest.mark.parametrize("kind", MEASURES)
def test_training_is_unchanged_and_resumes_exactly(tmp_path, kind):
    check_three_runs(three_runs(tmp_path, kind), kind)


@launches
def test_two_processes_do_the_same_under_ddp_and_fsdp_without_lightning(tmp_path):
    first, second = on_two_ranks("fine_tuning.py", tmp_path)
    for kind in MEASURES:
        check_three_runs(first[kind], kind)
        assert_same_state(first[kind]["watched"]["end"], second[kind]["watched"]["end"])
    assert first["lightning"] == []


def mean_of(states):
    return {name: torch.stack([state[name] for state in states]).mean(0) for name in states[0]}


def trained(made, **options):
    made.add_callback(trajectory := Trajectory())
    ours = attach(made, **options)
    made.train()
    return ours, list(trajectory.states.values())


def assert_holds_the_winning_window(state, result, states):
    window = result.details["candidates"][result.details["champion"]]
    torch.testing.assert_close(dict(state), mean_of(states[window["first_step"] - 1 : window["last_step"]]))


class SpoilsTheLastStep(hf.TrainerCallback):
    def on_step_end(self, args, state, control, model, **_):
        for weight in model.parameters() if state.global_step == STEPS else ():
            weight.data *= 0.5 if weight.requires_grad else 1


class ReloadsOften(hf.Trainer):
    """Goes back to the best checkpoint midway, and again before its last log, as transformers 5.0 does."""

    def log(self, logs, *arguments):
        if "train_runtime" in logs or ("eval_loss" in logs and self.state.global_step == 12):
            self._load_best_model()
        super().log(logs, *arguments)


def test_final_is_the_last_step_whenever_the_best_checkpoint_is_loaded(tmp_path):
    arguments = {"eval_strategy": "steps", "save_strategy": "steps", "eval_steps": 6, "save_steps": 6}
    arguments |= {"load_best_model_at_end": True, "cls": ReloadsOften}
    parts = {"callbacks": [SpoilsTheLastStep(), plain := Trajectory()]}
    trainer(tmp_path / "plain", "language", parts, **arguments).train()
    made = trainer(tmp_path, "language", {"callbacks": [SpoilsTheLastStep()]}, **arguments)
    ours, states = trained(made, method="search")
    assert_same_state(dict(enumerate(states, 1)), plain.states)
    assert made.state.best_global_step < STEPS
    assert_holds_the_winning_window(made.model.state_dict(), ours.result, states)
    ours.load(made.model, "final")
    assert_same_state(made.model, states[-1])


@pytest.mark.parametrize("adapted", [False, True])
def test_the_result_outlasts_the_best_checkpoint_and_final_is_the_last_step(tmp_path, adapted):
    arguments = {"eval_strategy": "steps", "save_strategy": "steps", "eval_steps": 6, "save_steps": 6}
    arguments |= {"load_best_model_at_end": True, "metric_for_best_model": "loss"}
    model = network("language")
    if adapted:
        model = peft.get_peft_model(
            model, peft.LoraConfig("CAUSAL_LM", r=2, target_modules=["q_proj", "v_proj"])
        )
    made = trainer(tmp_path, "language", {"model": model, "callbacks": [SpoilsTheLastStep()]}, **arguments)
    ours, states = trained(made, method="search")
    assert made.state.best_global_step < STEPS
    assert ours.result.summary.startswith("mean of steps")
    assert ours.result.losses["adaptive"] < made.state.best_metric
    assert made.evaluate()["eval_loss"] == pytest.approx(ours.result.losses["adaptive"])
    made.save_model(tmp_path / "saved")
    for folder in (tmp_path / "saved", ours.result.checkpoint_path):
        if adapted:
            assert_same_state(peft.PeftModel.from_pretrained(network("language"), folder), model)
        else:
            assert_same_state(hf.AutoModelForCausalLM.from_pretrained(folder), model)
    ours.load(model, "final")
    assert_same_state(model, states[-1])
    stored = {name for path in ours.run_dir.glob("[!b]*.safetensors") for name in load_file(path)}
    assert all("lora_" in name for name in stored) == adapted


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_bf16_agrees_with_the_trainers_figure_and_reaches_tensorboard(tmp_path, dtype):
    parts = {"model": network("language").to(dtype)}
    made = trainer(tmp_path, "language", parts, bf16=True, report_to="tensorboard")
    result = trained(made, curves_every_n_steps=12)[0].result
    (folder,) = (tmp_path / "runs").iterdir()
    events = EventAccumulator(str(folder)).Reload()
    assert events.Scalars("awa/eval_loss/final")[0].value == pytest.approx(result.losses["final"])
    assert [event.step for event in events.Scalars("awa/curve/eval_loss/adaptive")] == [12, 24]
    assert "awa/search" in events.Tags()["images"]
    assert result.losses["adaptive"] == pytest.approx(made.evaluate()["eval_loss"], 1e-5)


def test_early_stopping_withdraws_the_guarantee_unless_the_data_is_separate(tmp_path):
    arguments = {"eval_strategy": "steps", "eval_steps": 4, "metric_for_best_model": "loss"}
    arguments["per_device_eval_batch_size"] = 4
    parts = {"callbacks": [hf.EarlyStoppingCallback(1, early_stopping_threshold=9.0)]}
    ours, states = trained(trainer(tmp_path, "language", parts, **arguments), method="race")
    assert (len(states), ours.result.guarantee_kind) == (8, "none")
    assert "EarlyStoppingCallback" in ours.result.guarantee
    assert ours.finish().guarantee_kind == "none"
    assert ours.finish(holdout=DataLoader(texts(60, 2, "language"), 8)).guarantee_kind == "asymptotic"


def test_evaluating_on_the_training_data_withdraws_the_guarantee(tmp_path):
    data = texts(64, 0, "language")
    ours, _ = trained(
        trainer(tmp_path, "language", {"train_dataset": data, "eval_dataset": data}), method="race"
    )
    assert "also in the training data" in ours.result.guarantee


class Stream(IterableDataset):
    def __iter__(self):
        return iter(texts(51, 1, "classifier"))


class Tally:
    def __init__(self):
        self.right = []

    def __call__(self, prediction, compute_result):
        self.right += (prediction.predictions.argmax(-1) == prediction.label_ids).tolist()
        if compute_result:
            right, self.right = self.right, []
            return {"accuracy": sum(right) / len(right)}
        return None


def of_classes(prediction):
    assert len(prediction.inputs) == len(prediction.losses) == len(prediction.predictions)
    return {"wrong": (prediction.predictions != prediction.label_ids).mean()}


SEVERAL = {"near": texts(40, 2, "classifier"), "near_by": texts(51, 1, "classifier")}
EVALUATIONS = {
    "several data sets": ({"eval_dataset": SEVERAL}, {"metric_for_best_model": "near_by_loss"}),
    "a stream": ({"eval_dataset": Stream()}, {}),
    "label smoothing": ({}, {"label_smoothing_factor": 0.2}),
    "by batch": (
        {"compute_metrics": Tally()},
        {"batch_eval_metrics": True, "metric_for_best_model": "accuracy"},
    ),
    "preprocessed": (
        {"compute_metrics": of_classes, "preprocess_logits_for_metrics": lambda logits, _: logits.argmax(-1)},
        {
            "include_for_metrics": ["inputs", "loss"],
            "metric_for_best_model": "wrong",
            "greater_is_better": False,
        },
    ),
}


@pytest.mark.parametrize(("way", "method"), [*zip(EVALUATIONS, cycle(["online_to_batch", "race"]))])
def test_the_table_has_the_trainers_own_figure(tmp_path, way, method):
    parts, arguments = EVALUATIONS[way]
    made = trainer(tmp_path, "classifier", parts, max_steps=8, learning_rate=0.003, **arguments)
    result = trained(made, method=method)[0].result
    assert result.measure == f"eval_{arguments.get('metric_for_best_model', 'loss')}"
    assert result.mode == ("max" if way == "by batch" else "min")
    assert result.losses["adaptive"] == pytest.approx(made.evaluate()[result.measure], 1e-5)


def test_generated_text_can_be_the_measure(tmp_path):
    def matches(prediction):
        return {"match": (prediction.predictions[:, 1:3] == prediction.label_ids[:, :2]).mean()}

    torch.manual_seed(0)
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2, "vocab_size": 20}
    parts = {"model": hf.T5ForConditionalGeneration(hf.T5Config(**sizes, decoder_start_token_id=0))}
    parts |= {"compute_metrics": matches, "eval_dataset": texts(24, 1, "language")}
    arguments = {"predict_with_generate": True, "generation_max_length": 2, "metric_for_best_model": "match"}
    made = trainer(tmp_path, "language", parts, hf.Seq2SeqTrainer, **arguments)
    result = trained(made, method="bern", max_snapshots=2)[0].result
    assert result.losses["adaptive"] == pytest.approx(made.evaluate()["eval_match"])


def test_a_subclass_is_scored_by_its_own_loss_and_its_records_are_left_alone(tmp_path):
    class Doubling(hf.Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, **more):
            self.records["train" if model.training else "eval"].append(1)
            loss, outputs = super().compute_loss(model, inputs, True, **more)
            return (2 * loss, outputs) if return_outputs else 2 * loss

    made = trainer(tmp_path, "classifier", cls=Doubling, max_steps=4)
    made.records = defaultdict(list)
    result = trained(made)[0].result
    assert made.records == {"train": [1] * 4}
    assert result.losses["adaptive"] == pytest.approx(made.evaluate()["eval_loss"], 1e-5)


class Crash(hf.TrainerCallback):
    def on_step_begin(self, args, state, control, **_):
        if state.global_step == 15:
            raise KeyboardInterrupt


def test_an_interrupted_run_can_be_finished_or_resumed_by_the_same_callback(tmp_path):
    arguments = {"save_strategy": "steps", "save_steps": 10, "restore_callback_states_from_checkpoint": True}
    whole = trainer(tmp_path / "whole", "language", **arguments)
    _, states = trained(whole)
    for resumes in (False, True):
        made = trainer(tmp_path / str(resumes), "language", {"callbacks": [Crash()]}, **arguments)
        ours = attach(made)
        with pytest.raises(KeyboardInterrupt):
            made.train()
        if resumes:
            made.remove_callback(Crash)
            made.train(resume_from_checkpoint=True)
            assert_same_state(made.model, whole.model)
        else:
            result = ours.finish(holdout=DataLoader(texts(40, 1, "language"), 4))
            assert result.steps[-1] == 15
            assert_holds_the_winning_window(state_of(made.model), result, states)


def test_a_checkpoint_from_before_the_callback_resumes_and_a_saved_result_goes_on_from_raw_weights(tmp_path):
    trainer(tmp_path, "language", max_steps=8, save_strategy="steps").train()
    made = trainer(tmp_path, "language", max_steps=16)
    ours = attach(made, method="uniform")
    made.add_callback(trajectory := Trajectory())
    made.train(resume_from_checkpoint=True)
    assert ours.result.steps == [10, 14, 15, 16]
    made.save_model()
    made.save_state()
    state = json.loads((tmp_path / "trainer_state.json").read_text())["stateful_callbacks"]["awa_torch"]
    assert state["holds_result"]
    again = trainer(tmp_path, "language", max_steps=17, learning_rate=0.0)
    attach(again, method="final")
    again.train(str(tmp_path))
    assert_same_state(again.model, trajectory.states[16])


def test_a_fresh_process_finds_the_run_from_the_output_folder(tmp_path):
    first = trainer(tmp_path, "language")
    result = trained(first)[0].result
    fresh = trainer(tmp_path, "language")
    assert AdaptiveWeightedAveraging(fresh, verbose=False).finish().losses == result.losses
    assert_same_state(fresh.model, first.model)
    assert awa.Result.read(tmp_path).summary == result.summary


UNLABELLED = [{"input_ids": row["input_ids"]} for row in texts(8, 1, "classifier")]


@pytest.mark.parametrize(
    ("parts", "options", "message"),
    [
        ({"eval_dataset": None}, {}, "eval_dataset"),
        ({}, {"monitor": "accuracy"}, "no compute_metrics"),
        ({"compute_metrics": accuracy}, {"monitor": "score"}, "lower or a higher"),
    ],
)
def test_what_cannot_be_scored_is_refused_before_the_first_step(tmp_path, parts, options, message):
    made = trainer(tmp_path, "classifier", parts)
    attach(made, **options)
    with pytest.raises(ValueError, match=message):
        made.train()
    assert made.state.global_step == 0


@pytest.mark.parametrize(
    ("parts", "options", "message"),
    [
        ({"eval_dataset": UNLABELLED}, {}, "label_names"),
        (
            {"compute_metrics": accuracy},
            {"monitor": "f1"},
            "gives 'eval_loss', 'eval_accuracy', and no 'eval_f1'",
        ),
    ],
)
def test_a_missing_figure_is_warned_of_at_the_first_evaluation(tmp_path, parts, options, message):
    made = trainer(tmp_path, "classifier", parts, max_steps=3, eval_strategy="steps", eval_steps=2)
    with pytest.warns(awa.AwaWarning, match=message) as caught:
        ours, states = trained(made, **options)
    starts = [str(warning.message)[:16] for warning in caught if warning.category is awa.AwaWarning]
    assert starts == ["Going by the fir", "Averaging failed"]
    assert_same_state(made.model, states[-1])
    assert ours.result.guarantee_kind == "none"


def test_tensor_parallelism_is_refused(tmp_path):
    made = trainer(tmp_path, "classifier")
    made.model._tp_size = 2
    with pytest.raises(ValueError, match="tensor, context or sequence parallelism"):
        attach(made)


def test_misuse_is_named(tmp_path):
    with pytest.raises(TypeError, match="must be the Trainer"):
        AdaptiveWeightedAveraging("race")
    made = trainer(tmp_path, "classifier")
    with pytest.raises(TypeError, match="as_best"):
        attach(made, as_best=True)
    made.add_callback(AdaptiveWeightedAveraging(trainer(tmp_path, "classifier")))
    with pytest.raises(ValueError, match="made from that Trainer"):
        made.train()
