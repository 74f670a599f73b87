import lightning as L
import pytest
import torch
from checks import ModuleCase
from peft import LoraConfig, PeftModel, get_peft_model
from torch.utils.data import DataLoader
from transformers import LlamaConfig, LlamaForCausalLM, default_data_collator

WORDS = 32


def texts(count, seed):
    """Each token is the one before it plus 1 or 2."""
    strides = torch.randint(1, 3, (count, 12), generator=torch.Generator().manual_seed(seed))
    return [{"input_ids": tokens, "labels": tokens} for tokens in strides.cumsum(1) % WORDS]


def base_model():
    config = LlamaConfig(
        vocab_size=WORDS,
        hidden_size=16,
        intermediate_size=32,
        num_hidden_layers=1,
        num_attention_heads=2,
        tie_word_embeddings=True,
    )
    # The same weights each time, as if they were pretrained.
    torch.manual_seed(0)
    return LlamaForCausalLM(config)


class LanguageModel(L.LightningModule):
    def __init__(self, lora=False):
        super().__init__()
        self.save_hyperparameters()
        self.network = base_model()
        if lora:
            config = LoraConfig(task_type="CAUSAL_LM", r=4, lora_dropout=0.1, target_modules="all-linear")
            self.network = get_peft_model(self.network, config)

    def training_step(self, batch, index):
        return self.network(**batch).loss

    def validation_step(self, batch, index):
        self.log("val_loss", self.network(**batch).loss)

    def configure_optimizers(self):
        return torch.optim.AdamW([weight for weight in self.parameters() if weight.requires_grad], 0.01)


@torch.no_grad()
def logits(network):
    return network.eval()(**default_data_collator(texts(4, seed=2))).logits


class LanguageCase(ModuleCase):
    lora = False

    def fit(self, callbacks):
        training = DataLoader(texts(160, seed=0), 16, shuffle=True, collate_fn=default_data_collator)
        validation = DataLoader(texts(200, seed=1), 32, collate_fn=default_data_collator)
        return self.train(LanguageModel(self.lora), callbacks, 4, training, validation)

    def predict(self, model):
        return logits(model.network)

    def test_save_pretrained_holds_the_result(self, run):
        run.module.network.save_pretrained("saved")
        if self.lora:
            loaded = PeftModel.from_pretrained(base_model(), "saved")
        else:
            loaded = LlamaForCausalLM.from_pretrained("saved")
        with run.holding("adaptive"):
            torch.testing.assert_close(logits(loaded), self.predict(run.module))


@pytest.mark.library("transformers")
class TestAllWeights(LanguageCase):
    pass


@pytest.mark.library("peft")
class TestLoRA(LanguageCase):
    lora = True
