"""The Trainer's own `evaluate` is the judge, and the result reaches what follows."""

import copy
import weakref

import pytest
import torch
import transformers as hf
from torch.utils.data import Subset
from transformers.integrations import integration_utils

import awa_torch as awa
from awa_transformers import AdaptiveWeightedAveraging, _callback
from fine_tuning import Trajectory, accuracy, attach, texts, trainer
from toys import assert_same_state, state_of

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefghijklmno"]
EVALUATES = {"eval_strategy": "steps", "eval_steps": 4, "max_steps": 8}


def tokenizer():
    return hf.BertTokenizer(vocab={word: number for number, word in enumerate(WORDS)})


def trained(folder, parts=None, cls=hf.Trainer, options=None, train=None, **arguments):
    made = trainer(folder, "classifier", parts, cls, **{"max_steps": 8} | arguments)
    ours = attach(made, **{"trainer": None, "method": "search"} | (options or {}))
    made.train(**train or {})
    return made, ours


class Overriding(hf.Trainer):
    """One figure is only returned, from unlabelled features. Another is only logged."""

    def evaluate(self, *args, **kwargs):
        unlabelled = [{"input_ids": row["input_ids"]} for row in self.eval_dataset]
        self.log({"eval_reward": -self.model.classifier.weight.norm().item()})
        return {"eval_exact_match": float(self.predict(unlabelled).predictions[:, 0].mean())}


def test_an_override_of_evaluate_is_the_judge_and_no_callback_hears_it(tmp_path):
    class Counts(hf.TrainerCallback):
        def on_prediction_step(self, *args, **kwargs):
            heard.append(1)

    heard = []
    made, ours = trained(tmp_path, {"callbacks": [Counts()]}, Overriding, {"monitor": "exact_match"})
    assert (ours.result.mode, heard) == ("max", [])
    assert ours.result.losses["adaptive"] == pytest.approx(made.evaluate()["eval_exact_match"])


def test_an_override_that_needs_a_data_set_is_refused_without_one_before_training(tmp_path):
    made = trainer(tmp_path, "classifier", {"eval_dataset": None}, Overriding)
    attach(made, monitor="exact_match")
    with pytest.raises(ValueError, match="give the Trainer an eval_dataset"):
        made.train()
    assert made.state.global_step == 0


def test_an_override_with_data_of_its_own_needs_only_an_empty_data_set(tmp_path):
    class OwnData(hf.Trainer):
        def evaluate(self, *args, **kwargs):
            return super().evaluate(texts(51, 1, "classifier"))

    made, ours = trained(tmp_path, {"eval_dataset": []}, OwnData)
    assert ours.result.losses["adaptive"] == pytest.approx(made.evaluate()["eval_loss"])
    assert ours.result.losses["uniform"] != ours.result.losses["final"]


def test_a_policy_is_scored_by_its_reward(tmp_path):
    policy = type("Policy", (Overriding,), {"reward_funcs": ()})
    made, ours = trained(tmp_path, cls=policy)
    assert (ours.result.measure, ours.result.mode) == ("eval_reward", "max")
    assert ours.result.losses["adaptive"] == pytest.approx(-made.model.classifier.weight.norm().item())
    with pytest.raises(ValueError, match="no measure of quality"):
        trained(tmp_path, cls=policy, options={"monitor": "loss"})


def test_ignored_keys_stay_ignored_and_logits_are_not_hoarded(tmp_path):
    alive, most = [], []

    def watch(logits, labels):
        alive.append(weakref.ref(logits))
        most.append(sum(reference() is not None for reference in alive))
        return logits

    parts = {
        "preprocess_logits_for_metrics": watch,
        "compute_metrics": lambda batch, compute_result: accuracy_of(batch),
    }
    made = trainer(tmp_path, "classifier", parts, max_steps=2, batch_eval_metrics=True)
    made.model.config.output_hidden_states = True
    ours = attach(made, monitor="accuracy")
    made.train(ignore_keys_for_eval=["hidden_states"])
    assert (ours.result.measure, max(most)) == ("eval_accuracy", 1)


def accuracy_of(batch):
    return {"accuracy": (batch.predictions.argmax(-1) == batch.label_ids).float().mean()}


@pytest.mark.parametrize("options", [{}, {"curves_every_n_steps": 3}])
def test_a_seeded_collator_gives_training_and_every_candidate_the_same_masks(tmp_path, options):
    def masked(options):
        torch.manual_seed(0)
        rows = [{"input_ids": ids} for ids in torch.randint(5, 20, (80, 2)).tolist()]
        parts = {"model": hf.BertForMaskedLM(trainer(tmp_path, "classifier").model.config)}
        parts |= {
            "data_collator": hf.DataCollatorForLanguageModeling(tokenizer(), mlm_probability=0.5, seed=1)
        }
        parts |= {
            "train_dataset": rows[:32],
            "eval_dataset": rows[32:],
            "callbacks": [trajectory := Trajectory()],
        }
        made = trainer(tmp_path, "classifier", parts, per_device_eval_batch_size=4, **EVALUATES)
        ours = None if options is None else attach(made, **options)
        made.train()
        return trajectory.states, ours

    (plain, _), (watched, ours) = masked(None), masked(options)
    assert_same_state(watched, plain)
    assert ours.result.losses == ours.finish().losses
    assert ours.finish(method="race").guarantee_kind == "asymptotic"


@pytest.mark.parametrize(
    "options", [{"holdout": Subset(texts(99, 3, "classifier"), range(20))}, {"max_holdout_examples": 16}]
)
def test_other_data_goes_through_the_same_loop(tmp_path, options):
    made, ours = trained(tmp_path, options=options, bf16_full_eval=True)
    made.args.bf16_full_eval = False
    own = made.evaluate(options.get("holdout", made.eval_dataset[:16]))
    assert ours.result.losses["adaptive"] == pytest.approx(own["eval_loss"], 1e-5)
    assert made.model.dtype == torch.float32


def test_a_schedule_free_optimizer_leaves_the_result_alone(tmp_path):
    made, ours = trained(tmp_path, optim="schedule_free_adamw", options={"method": "uniform"})
    assert made.evaluate()["eval_loss"] == pytest.approx(ours.result.losses["adaptive"], 1e-6)


def test_a_better_best_checkpoint_stays_in_the_model(tmp_path):
    arguments = {"save_strategy": "steps", "save_steps": 4, "load_best_model_at_end": True} | EVALUATES
    early = awa.methods.Race(candidates=lambda steps: torch.eye(len(steps))[:1])
    made, ours = trained(tmp_path, options={"method": early}, **arguments)
    best = hf.BertForSequenceClassification.from_pretrained(made.state.best_model_checkpoint)
    assert_same_state(made.model, best)
    assert_same_state(hf.BertForSequenceClassification.from_pretrained(ours.result.checkpoint_path), best)
    assert ours.result.losses["adaptive"] == pytest.approx(made.state.best_metric)
    assert (ours.result.summary[:19], ours.result.guarantee_kind) == ("the best checkpoint", "none")
    assert str(ours.result).splitlines()[6].split()[:3] == [
        "best",
        "checkpoint",
        f"{made.state.best_metric:.4g}",
    ]


def test_the_folder_the_card_the_hub_and_other_callbacks_get_the_result(tmp_path, monkeypatch):
    class Hub:
        """A local stand-in."""

        def create_repo(self, name, **_):
            return type("Repo", (), {"repo_id": name})

        def upload_folder(self, folder_path, **_):
            pushed.append(
                (
                    state_of(hf.AutoModelForSequenceClassification.from_pretrained(folder_path)),
                    (tmp_path / "README.md").read_text(),
                )
            )

    class Uploads(hf.TrainerCallback):
        def on_train_end(self, args, state, control, model, **_):
            self.weights, self.figures = state_of(model), copy.copy(state.log_history[-1])

    pushed = []
    monkeypatch.setattr(hf.trainer, "hf_api", Hub)
    parts = {
        "processing_class": tokenizer(),
        "compute_metrics": accuracy,
        "callbacks": [uploads := Uploads()],
    }
    made, ours = trained(
        tmp_path, parts, options={"method": "uniform"}, push_to_hub=True, hub_strategy="end", **EVALUATES
    )
    assert (pushed, "push_to_hub() uploads the result" in str(ours.result)) == ([], True)
    made.push_to_hub()
    (weights, card), loss = pushed[0], ours.result.losses["adaptive"]
    for state in (weights, uploads.weights):
        assert_same_state(state, made.model)
    assert f"- Loss: {loss:.4f}" in card
    assert uploads.figures["eval_loss"] == loss != ours.result.losses["final"]
    saved = {path.name for path in tmp_path.iterdir()} - {"README.md", "_awa"}
    assert {path.name for path in ours.result.checkpoint_path.iterdir()} == saved
    assert hf.AutoTokenizer.from_pretrained(ours.result.checkpoint_path).tokenize("a b") == ["a", "b"]


def test_a_callback_that_loads_over_the_result_is_warned_of(tmp_path):
    class Overwrites(hf.TrainerCallback):
        def on_train_end(self, args, state, control, model, **_):
            model.classifier.bias.data += 1

    with pytest.warns(awa.AwaWarning, match="has replaced the adaptive result"):
        trained(tmp_path, {"callbacks": [Overwrites()]})


def test_every_integration_gets_the_scalars(tmp_path, monkeypatch):
    class Tracker(hf.TrainerCallback):
        def on_log(self, args, state, control, logs, **_):
            scalars.update(logs)

    scalars = {}
    monkeypatch.setitem(integration_utils.INTEGRATION_TO_CALLBACK, "tracker", Tracker)
    result = trained(tmp_path, report_to=["tracker"])[1].result
    assert {name: scalars[f"awa/eval_loss/{name}"] for name in result.losses} == result.losses


def test_a_search_for_hyperparameters_is_left_to_evaluate_the_result(tmp_path):
    made = trainer(tmp_path, "classifier", **EVALUATES)
    attach(made)
    made.objective = "that of the last evaluation"
    made.train()
    assert made.objective is None


def test_where_the_trainer_cannot_be_found_the_error_shows_the_other_form(tmp_path, monkeypatch):
    with pytest.raises(RuntimeError, match=r"add_callback\(AdaptiveWeightedAveraging\(trainer\)\)"):
        AdaptiveWeightedAveraging().finish()
    monkeypatch.setattr(_callback, "calling_trainer", lambda state: (None, None))
    with pytest.raises(RuntimeError, match="does not know its Trainer"):
        trained(tmp_path)


def test_a_pipeline_on_the_results_folder_predicts_as_a_fine_tuned_minilm_does(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
    name = "sentence-transformers/all-MiniLM-L6-v2"
    words, model = (
        hf.AutoTokenizer.from_pretrained(name),
        hf.AutoModelForSequenceClassification.from_pretrained(name),
    )
    model.bert.embeddings.requires_grad_(False)
    sentences = [
        (f"the {thing} was {verdict}", label)
        for thing in ("film", "soup", "trip")
        for label, verdict in enumerate(("dreadful", "lovely"))
    ]
    rows = [{**words(text), "labels": label} for text, label in sentences]
    ours = AdaptiveWeightedAveraging(method="search", max_snapshots=2, keep_snapshots=False, verbose=False)
    parts = {"model": model, "train_dataset": rows[:4], "eval_dataset": rows[4:], "processing_class": words}
    trainer(tmp_path, "classifier", parts | {"callbacks": [ours]}, max_steps=3, learning_rate=1e-4).train()
    classify = hf.pipeline("text-classification", str(ours.result.checkpoint_path), top_k=None, device="cpu")
    for text, _ in sentences:
        scores = {entry["label"]: entry["score"] for entry in classify([text])[0]}
        expected = model.eval()(**words(text, return_tensors="pt")).logits.softmax(-1)[0]
        assert [scores["LABEL_0"], scores["LABEL_1"]] == pytest.approx(expected.tolist(), abs=1e-5)
