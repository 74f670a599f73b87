"""Other libraries' subclasses of the Trainer of transformers, with the callback and nothing else."""

import random

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import BertConfig, BertModel, LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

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
    return "base"


def supervised():
    from trl import SFTConfig, SFTTrainer

    lora = LoraConfig(task_type="CAUSAL_LM", r=2, target_modules="all-linear")
    parts = splits("prompt", "completion") | {"processing_class": tokenizer(), "peft_config": lora}
    return SFTTrainer(language_model(), SFTConfig("out", **ARGUMENTS), **parts)


def preferences():
    from trl import DPOConfig, DPOTrainer

    parts = splits("prompt", "chosen", "rejected") | {"processing_class": tokenizer()}
    return DPOTrainer(language_model(), args=DPOConfig("out", **ARGUMENTS), **parts)


def embeddings():
    import sentence_transformers as st
    from sentence_transformers.sentence_transformer.losses import MultipleNegativesRankingLoss

    BertModel(BertConfig(vocab_size=len(WORDS), **SIZES)).save_pretrained("base")
    tokenizer().save_pretrained("base")
    model = st.SentenceTransformer("base")
    arguments = st.SentenceTransformerTrainingArguments("out", per_device_eval_batch_size=3, **ARGUMENTS)
    loss = MultipleNegativesRankingLoss(model)
    return st.SentenceTransformerTrainer(model, arguments, loss=loss, **splits("anchor", "positive"))


def logged(trainer):
    timings = ("runtime", "second", "time")
    return [{k: v for k, v in logs.items() if not k.endswith(timings)} for logs in trainer.state.log_history]


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(supervised, marks=pytest.mark.library("trl")),
        pytest.param(preferences, marks=pytest.mark.library("trl")),
        pytest.param(embeddings, marks=pytest.mark.library("sentence-transformers")),
    ],
)
def test_training_is_unchanged_and_the_table_has_the_trainers_figure(make):
    trainers = []
    for watched in (False, True):
        torch.manual_seed(0)
        trainers.append(trainer := make())
        if watched:
            trainer.add_callback(ours := AdaptiveWeightedAveraging(trainer, max_snapshots=4))
        trainer.train()
    assert logged(trainer) == logged(trainers[0])
    assert ours.result.guarantee_kind == "asymptotic", str(ours.result)
    # In-batch negatives depend on the batches, which sentence-transformers draws anew for each evaluation.
    tolerance = 0.05 if make is embeddings else 1e-4
    for which in ("adaptive", "final"):
        assert ours.result.losses[which] == pytest.approx(trainer.evaluate()["eval_loss"], tolerance)
        ours.load(trainer.model, "final")
    torch.testing.assert_close(trainer.model.state_dict(), trainers[0].model.state_dict(), rtol=0, atol=0)
