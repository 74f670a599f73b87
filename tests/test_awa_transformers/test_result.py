"""The best checkpoint as a rival, and results that reload as they were scored."""

import copy
import re
import shutil

import peft
import pytest
import torch
import transformers as hf

import awa_torch as awa
from fine_tuning import attach, network, texts, trainer
from toys import state_of

KEEPS_BEST = {
    "eval_strategy": "steps",
    "save_strategy": "steps",
    "eval_steps": 4,
    "save_steps": 4,
    "max_steps": 12,
}


def with_lora(model):
    return peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=["query"], task_type="SEQ_CLS"))


class Remembers(hf.Trainer):
    """Only the weights of step 4 have a good score."""

    def evaluate(self, *args, **kwargs):
        weights = torch.cat([p.detach().flatten() for p in self.model.parameters() if p.requires_grad])
        if self.state.global_step == 4:
            self.good, self.good_state = weights, state_of(self.model)
        metrics = super().evaluate(*args, **kwargs)
        self.log(own := {"eval_score": float(torch.equal(weights, self.good))})
        return metrics | own


@pytest.mark.parametrize("adapt", [lambda model: model, with_lora])
def test_a_best_checkpoint_on_disk_is_validated_and_can_win(tmp_path, adapt):
    parts = {"model": adapt(network("classifier"))}
    made = trainer(tmp_path, "classifier", parts, Remembers, metric_for_best_model="score", **KEEPS_BEST)
    trainable = [p.requires_grad for p in made.model.parameters()]
    ours = attach(made, method="search")
    made.train()
    assert ours.result.summary == "the best checkpoint, from step 4"
    torch.testing.assert_close(state_of(made.model), made.good_state, rtol=0, atol=0)
    assert [p.requires_grad for p in made.model.parameters()] == trainable
    assert "Raw weights:  checkpoint-8, checkpoint-12\n" in str(ours.result)

    shutil.rmtree(tmp_path / "checkpoint-4")
    again = ours.finish()
    assert "best checkpoint" not in again.losses
    assert any("was left out: its weights are missing" in note for note in again.notes)


class SavesOnlyAtStep4(hf.TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        control.should_save = control.should_evaluate = state.global_step == 4


def small(family):
    """A model with its training and evaluation data."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    if family == "vit":
        model = hf.ViTForImageClassification(
            hf.ViTConfig(image_size=4, patch_size=2, num_channels=1, **sizes)
        )
        rows = [
            {"pixel_values": image, "labels": int(image.mean() > 0)} for image in torch.randn(64, 1, 4, 4)
        ]
        return {"model": model, "train_dataset": rows[:32], "eval_dataset": rows[32:]}
    if family == "mixtral":
        config = hf.MixtralConfig(vocab_size=20, num_key_value_heads=2, num_local_experts=2, **sizes)
        data = {"train_dataset": texts(32, 0, "language"), "eval_dataset": texts(16, 1, "language")}
        return {"model": hf.MixtralForCausalLM(config), **data}
    return {"model": network("classifier"), "eval_dataset": texts(16, 1, "classifier")}


@pytest.mark.parametrize("load_best_model_at_end", [False, True])
@pytest.mark.parametrize("family", ["vit", "mixtral", "bert"])
def test_the_best_checkpoints_row_is_what_from_pretrained_scores(tmp_path, family, load_best_model_at_end):
    arguments = {
        "max_steps": 7,
        "metric_for_best_model": "loss",
        "load_best_model_at_end": load_best_model_at_end,
    }
    made = trainer(tmp_path, "classifier", small(family), **KEEPS_BEST | arguments)
    made.add_callback(SavesOnlyAtStep4())
    ours = attach(made)
    made.train()
    saved = type(made.model).from_pretrained(made.state.best_model_checkpoint)
    expected = trainer(tmp_path, "classifier", small(family) | {"model": saved}).evaluate()["eval_loss"]
    assert ours.result.losses["best checkpoint"] == pytest.approx(expected, rel=1e-6)
    assert ours.result.losses["final"] != pytest.approx(expected, rel=1e-4)


def test_a_best_checkpoint_that_loads_only_in_part_is_left_out(tmp_path):
    class NeedsAnArgument(hf.ViTForImageClassification):
        def __init__(self, config, argument):
            super().__init__(config)

    parts = small("vit")
    made = trainer(tmp_path, "classifier", parts, metric_for_best_model="loss", **KEEPS_BEST)
    ours = attach(made)
    made.train()
    made.model.__class__ = NeedsAnArgument
    result = ours.finish()
    assert "best checkpoint" not in result.losses
    assert any(re.search("best checkpoint.* was left out: it has no 'vit", note) for note in result.notes)


def test_under_adalora_the_saved_result_is_the_model_that_was_scored(tmp_path):
    base = network("language")
    schedule = {"tinit": 10, "tfinal": 4, "deltaT": 2, "total_step": 24}
    config = peft.AdaLoraConfig(
        init_r=6, target_r=2, target_modules=["v_proj", "up_proj"], task_type="CAUSAL_LM", **schedule
    )
    model = peft.get_peft_model(copy.deepcopy(base), config)

    class Allocates(hf.TrainerCallback):
        def on_optimizer_step(self, args, state, control, **_):
            model.base_model.update_and_allocate(state.global_step)

    made = trainer(tmp_path, "language", {"model": model, "callbacks": [Allocates()]})
    ours = attach(made, method="uniform")
    made.train()
    reloaded = peft.PeftModel.from_pretrained(copy.deepcopy(base), ours.result.checkpoint_path)
    inputs = torch.stack([row["input_ids"] for row in texts(8, 2, "language")])
    torch.testing.assert_close(
        reloaded.eval()(input_ids=inputs).logits, model.eval()(input_ids=inputs).logits
    )
    assert any("the ranks that AdaLoRA pruned" in note for note in ours.result.notes)


def test_if_memory_runs_out_as_training_ends_train_returns_and_other_callbacks_are_told(
    tmp_path, monkeypatch
):
    def no_room(*_):
        raise torch.OutOfMemoryError("out of memory")

    class FillsTheDevice(hf.TrainerCallback):
        def on_log(self, args, state, control, logs, **_):
            if "train_runtime" in logs:
                for module in ("_training.run", "_evaluation.validator"):
                    monkeypatch.setattr(f"awa_torch.{module}.fingerprints_of", no_room)

        def on_train_end(self, *args, model, **kwargs):
            self.last = state_of(model)

    made = trainer(tmp_path, "classifier", {"callbacks": [other := FillsTheDevice()]}, max_steps=4)
    ours = attach(made, method="search")
    with pytest.warns(awa.AwaWarning, match="keeps its trained weights.*out of memory"):
        made.train()
    ours.load(made.model, "final")
    torch.testing.assert_close(other.last, state_of(made.model), rtol=0, atol=0)


def test_curves_are_printed_where_there_is_no_logger(tmp_path, capsys):
    made = trainer(tmp_path, "classes", max_steps=8)
    ours = attach(made, method="search", curves_every_n_steps=4)
    made.train()
    points = re.findall(r"awa/curve/eval_loss at step (\d+): .*adaptive ([\d.e-]+)", capsys.readouterr().out)
    assert [step for step, _ in points] == ["4", "8"]
    assert float(points[-1][1]) == pytest.approx(ours.result.losses["adaptive"], rel=1e-3)


@pytest.mark.parametrize("sets", [None, ("first", "second")])
def test_by_default_the_papers_scores_take_one_evaluation_between_them(tmp_path, sets):
    class Counting(hf.Trainer):
        def evaluation_loop(self, loader, *args, **kwargs):
            output = super().evaluation_loop(loader, *args, **kwargs)
            note((kwargs["metric_key_prefix"], output.num_samples))
            return output

    note, held_out = (sizes := []).append, texts(104, 1, "classes")
    parts = {"eval_dataset": dict.fromkeys(sets, held_out) if sets else held_out}
    made = trainer(tmp_path, "classes", parts, Counting)
    ours = attach(made, max_snapshots=32)
    made.train()
    assert {prefix for prefix, size in sizes if size < 104} == {"eval_first" if sets else "eval"}
    assert 60 < sum(size for _, size in sizes if size < 104) < 104
    assert sum(size == 104 for _, size in sizes) <= 13 * len(sets or "1")
    assert ours.result.scores.isfinite().sum() == 6
    assert ours.result.losses["adaptive"] == min(ours.result.losses.values())
