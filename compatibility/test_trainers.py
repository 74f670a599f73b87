"""Other libraries' subclasses of the Trainer of transformers."""

import random
from pathlib import Path
from types import SimpleNamespace

import pytest
import sentence_transformers as st
import torch
from checks import Checks, differing, note_figures, note_weights, same
from datasets import Dataset
from peft import LoraConfig
from sentence_transformers.sentence_transformer.evaluation import EmbeddingSimilarityEvaluator
from sentence_transformers.sentence_transformer.losses import MultipleNegativesRankingLoss
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import (
    AutoModelForCausalLM,
    BertConfig,
    BertForQuestionAnswering,
    BertModel,
    LlamaConfig,
    LlamaForCausalLM,
    PreTrainedTokenizerFast,
    Trainer,
    TrainerCallback,
    TrainingArguments,
)
from trl import DPOConfig, DPOTrainer, GRPOConfig, GRPOTrainer, SFTConfig, SFTTrainer

from awa_transformers import AdaptiveWeightedAveraging

WORDS = ["<pad>", "<end>", "<unknown>", *"abcdefghijkl"]
SIZES = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
ARGUMENTS = {"max_steps": 12, "learning_rate": 0.01, "use_cpu": True, "bf16": False, "report_to": "none"}
ARGUMENTS |= {"eval_strategy": "steps", "eval_steps": 6, "logging_steps": 6, "disable_tqdm": True}


def tokenizer():
    words = Tokenizer(models.WordLevel({word: n for n, word in enumerate(WORDS)}, "<unknown>"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=words, pad_token="<pad>", eos_token="<end>")


def splits(*columns):
    """The first column starts a run of letters, the second goes on with it, and a third does not."""
    generator = random.Random(0)

    def row():
        start, length = generator.randrange(3, 9), generator.randrange(2, 5)
        parts = (
            WORDS[start : start + 2],
            WORDS[start + 2 : start + 2 + length],
            generator.sample(WORDS[3:], 3),
        )
        return {column: f" {' '.join(part)} " for column, part in zip(columns, parts, strict=False)}

    return {name: Dataset.from_list([row() for _ in range(48)]) for name in ("train_dataset", "eval_dataset")}


def language_model():
    LlamaForCausalLM(LlamaConfig(vocab_size=len(WORDS), **SIZES)).save_pretrained("base")
    return str(Path("base").resolve())


class WeightFingerprint(TrainerCallback):
    training = True

    def on_log(self, args, state, control, logs, **_):
        clocks = ("epoch", "runtime", "second", "time")
        if self.training:
            note_figures({name: value for name, value in logs.items() if not name.endswith(clocks)})
        if "train_runtime" in logs:  # the Trainer's summary, after which come the result's figures
            self.training = False

    def on_step_end(self, args, state, control, model, **_):
        # By on_train_end, the Trainer may have loaded its best checkpoint.
        if state.global_step == state.max_steps:
            note_weights(model)


class TrainerCase(Checks):
    """The user holds the Trainer. After loading there is only a model, so `predict` uses no more than that."""

    callback_class = AdaptiveWeightedAveraging
    witness_class = WeightFingerprint
    measures = ("eval_loss",)

    # Here the default is the race.
    @pytest.fixture(scope="class", params=["default", "race", "online_to_batch"])
    @classmethod
    def method(cls, request):
        return request.param

    def make_trainer(self, callbacks):
        raise NotImplementedError

    def load(self, folder):
        return AutoModelForCausalLM.from_pretrained(folder)

    def fit(self, callbacks):
        trainer = self.make_trainer(callbacks)
        trainer.train()
        return trainer

    def module_of(self, trainer):
        return trainer.model

    def name_for_the_average(self, name):
        return name.replace("eval_", "eval_awa_", 1)

    @torch.no_grad()
    def predict(self, trainer):
        return trainer.model.eval()(torch.arange(3, 11).view(2, 4))[0]

    def save_and_load(self, trainer):
        trainer.save_model("saved")
        return SimpleNamespace(model=self.load("saved"))

    def test_the_results_folder_loads_as_the_result(self, run):
        loaded = SimpleNamespace(model=self.load(str(run.callback.result.checkpoint_path)))
        assert same(self._predictions(self.predict, loaded), self._predictions_of_the_result(run))


@pytest.mark.library("trl")
class TestSupervised(TrainerCase):
    def make_trainer(self, callbacks):
        lora = LoraConfig(task_type="CAUSAL_LM", r=2, target_modules="all-linear")
        parts = splits("prompt", "completion") | {"processing_class": tokenizer(), "peft_config": lora}
        return SFTTrainer(language_model(), SFTConfig("out", **ARGUMENTS), callbacks=callbacks, **parts)

    def test_the_released_form_that_is_given_the_trainer(self, plain):
        torch.manual_seed(0)
        trainer = self.make_trainer([])
        trainer.add_callback(callback := AdaptiveWeightedAveraging(trainer, max_snapshots=4))
        trainer.train()
        for which in ("adaptive", "final"):
            assert callback.result.losses[which] == pytest.approx(trainer.evaluate()["eval_loss"], rel=1e-5)
            callback.load(trainer.model, "final")
        assert not differing(trainer.model.state_dict(), plain.module.state_dict())


@pytest.mark.library("trl")
class TestPreferences(TrainerCase):
    def make_trainer(self, callbacks):
        parts = splits("prompt", "chosen", "rejected") | {"processing_class": tokenizer()}
        return DPOTrainer(language_model(), args=DPOConfig("out", **ARGUMENTS), callbacks=callbacks, **parts)


def early_letters(completions, **_):
    return [1 + sum(word in set("abcdef") for word in text.split()) / 3 for text in completions]


@pytest.mark.library("trl")
class TestGRPO(TrainerCase):
    """Its loss is a surrogate that says nothing of quality, and its reward reaches only `Trainer.log`."""

    measures = ("eval_reward",)
    mode = "max"
    tolerance = 0.06  # completions are sampled: this is three standard errors of a difference

    def make_trainer(self, callbacks):
        sizes = {"num_generations": 4, "max_completion_length": 3, "per_device_eval_batch_size": 24}
        parts = splits("prompt") | {"processing_class": tokenizer(), "callbacks": callbacks}
        return GRPOTrainer(language_model(), early_letters, GRPOConfig("out", **sizes, **ARGUMENTS), **parts)


class SpanTrainer(Trainer):
    """Validation has no labels: answers are matched to references afterwards, in order."""

    def __init__(self, *arguments, references, **options):
        super().__init__(*arguments, **options)
        self.references = references

    def evaluate(self, eval_dataset=None, ignore_keys=None, metric_key_prefix="eval"):
        output = self.evaluation_loop(
            self.get_eval_dataloader(eval_dataset), "Evaluation", ignore_keys=ignore_keys
        )
        starts, _ = output.predictions
        matches = starts.argmax(1) == self.references
        figures = {f"{metric_key_prefix}_exact_match": 100 * float(matches.mean())}
        self.log(figures)
        self.control = self.callback_handler.on_evaluate(self.args, self.state, self.control, figures)
        return figures


@pytest.mark.library("transformers")
class TestQuestionAnswering(TrainerCase):
    measures = ("eval_exact_match",)
    mode = "max"

    def make_trainer(self, callbacks):
        passages = torch.randint(3, len(WORDS), (400, 6))
        answers = passages.argmax(1)
        training = [
            {"input_ids": passage, "start_positions": answer, "end_positions": answer}
            for passage, answer in zip(passages[:100], answers, strict=False)
        ]
        return SpanTrainer(
            BertForQuestionAnswering(BertConfig(vocab_size=len(WORDS), **SIZES)),
            TrainingArguments(
                "out", metric_for_best_model="exact_match", per_device_eval_batch_size=30, **ARGUMENTS
            ),
            train_dataset=training,
            eval_dataset=[{"input_ids": passage} for passage in passages[100:]],
            references=answers[100:].numpy(),
            callbacks=callbacks,
        )

    def load(self, folder):
        return BertForQuestionAnswering.from_pretrained(folder)


@pytest.mark.library("sentence-transformers")
class SentenceCase(TrainerCase):
    def trainer_with(self, arguments, **parts):
        BertModel(BertConfig(vocab_size=len(WORDS), **SIZES)).save_pretrained("base")
        tokenizer().save_pretrained("base")
        model = st.SentenceTransformer("base")
        arguments = st.SentenceTransformerTrainingArguments("out", **arguments, **ARGUMENTS)
        return st.SentenceTransformerTrainer(
            model, arguments, loss=MultipleNegativesRankingLoss(model), **parts
        )

    def predict(self, trainer):
        return trainer.model.encode(["a b", "c d e"])

    def load(self, folder):
        return st.SentenceTransformer(folder)


class TestSentenceLoss(SentenceCase):
    tolerance = 0.05  # in-batch negatives depend on the batches, which are drawn anew for each evaluation

    def make_trainer(self, callbacks):
        arguments = {"per_device_eval_batch_size": 3}
        return self.trainer_with(arguments, callbacks=callbacks, **splits("anchor", "positive"))


class TestSentenceEvaluator(SentenceCase):
    """There is no `eval_dataset`, only an evaluator, and its figure picks the checkpoint to end with."""

    measures = ("eval_dev_spearman_cosine",)
    mode = "max"

    def make_trainer(self, callbacks):
        data = splits("anchor", "positive", "negative")
        anchors, positives, negatives = data["eval_dataset"].to_dict().values()
        similarities = [1] * len(positives) + [0] * len(negatives)
        return self.trainer_with(
            {"metric_for_best_model": self.measures[0], "load_best_model_at_end": True, "save_steps": 6},
            train_dataset=data["train_dataset"],
            evaluator=EmbeddingSimilarityEvaluator(
                anchors * 2, positives + negatives, similarities, name="dev"
            ),
            callbacks=callbacks,
        )
