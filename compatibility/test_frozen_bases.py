"""LoRA on quantised bases, and on a plain one of 270 MB."""

import sys

import peft
import pytest
import torch
import transformers as hf

import awa_torch as awa
from awa_torch._model.kinds.quantised import REPACKS

sys.modules.setdefault("kernels", None)  # or importing bitsandbytes asks the hub for one

BITSANDBYTES, TORCHAO = pytest.mark.library("bitsandbytes"), pytest.mark.library("torchao")
QUANTISED = [
    pytest.param("nf4", marks=BITSANDBYTES),
    pytest.param("int8", marks=BITSANDBYTES),
    pytest.param("torchao", marks=TORCHAO),
]
TOKENS = torch.arange(16).view(2, 8)


def llama(width=64, layers=1, vocabulary=64):
    torch.manual_seed(0)
    sizes = {"hidden_size": width, "intermediate_size": 4 * width, "num_hidden_layers": layers}
    return hf.LlamaForCausalLM(hf.LlamaConfig(**sizes, num_attention_heads=2, vocab_size=vocabulary))


def quantisation(kind):
    if kind == "torchao":
        from torchao.quantization import Int8WeightOnlyConfig

        return hf.TorchAoConfig(Int8WeightOnlyConfig())
    if kind == "nf4":
        return hf.BitsAndBytesConfig(
            load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_use_double_quant=True
        )
    return hf.BitsAndBytesConfig(load_in_8bit=True) if kind == "int8" else None


def adapted(folder, kind=None):
    base = hf.LlamaForCausalLM.from_pretrained(
        folder, quantization_config=quantisation(kind), device_map="cpu", use_kernels=False
    )
    torch.manual_seed(0)
    return peft.get_peft_model(base, peft.LoraConfig(r=4, target_modules=["q_proj", "v_proj"])).train()


def adapter(model):
    return {name: p.detach().clone() for name, p in model.named_parameters() if p.requires_grad}


def averager_of(model, method="uniform"):
    def loss(module, tokens):
        return module(input_ids=tokens, labels=tokens).loss

    return awa.Averager(model, "runs", method=method, loss_fn=loss, holdout=[TOKENS] * 8, verbose=False)


def train(model, averager=None):
    optimizer, iterates = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 0.01), []
    for _ in range(6):
        optimizer.zero_grad()
        model(input_ids=TOKENS, labels=TOKENS).loss.backward()
        optimizer.step()
        if averager:
            averager.step()
        iterates.append(adapter(model))
    return iterates


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("kind", QUANTISED)
@pytest.mark.parametrize("method", ["uniform", "race"])
def test_the_adapter_on_a_quantised_base_is_averaged_and_loads_onto_that_base_alone(kind, method):
    base = llama()
    base.save_pretrained("base")
    base.model.layers[0].mlp.up_proj.weight.data.neg_()
    base.save_pretrained("other")

    model = adapted("base", kind)
    averager = averager_of(model, method)
    iterates = train(model, averager)
    torch.testing.assert_close(iterates, train(adapted("base", kind)), rtol=0, atol=0)
    result = averager.finish()
    torch.testing.assert_close(adapter(model), dict(awa.average(iterates, result.weights)))
    assert torch.load(result.checkpoint_path, weights_only=True).keys() == iterates[0].keys()

    fresh = adapted("base", kind)
    averager_of(fresh).load("adaptive", run_dir="runs")
    torch.testing.assert_close(adapter(fresh), adapter(model), rtol=0, atol=0)
    with pytest.raises(ValueError, match=r"another frozen base.*up_proj.weight' differs"):
        averager_of(adapted("other", kind)).load("adaptive", run_dir="runs")


@BITSANDBYTES
def test_looking_at_the_average_does_not_repack_a_4_bit_base():
    llama().save_pretrained("base")
    model = adapted("base", "nf4")
    layers = [module for module in model.modules() if hasattr(module, REPACKS)]
    assert len(layers) == 7
    for layer in layers:
        setattr(layer, REPACKS, True)  # as on a CPU with AVX-512 BF16
    scales = [layer.weight.quant_state.absmax.clone() for layer in layers]
    offsets = [layer.weight.quant_state.offset.clone() for layer in layers]
    train(model, averager := averager_of(model, "race"))
    with averager.averaged(), torch.no_grad():
        model.eval()(input_ids=TOKENS)
    assert all(map(torch.equal, scales, [layer.weight.quant_state.absmax for layer in layers]))
    assert all(map(torch.equal, offsets, [layer.weight.quant_state.offset for layer in layers]))
    assert all(getattr(layer, REPACKS) for layer in layers)


@pytest.mark.library("peft")
def test_a_trainers_run_takes_under_a_tenth_of_its_base(tmp_path):
    from awa_transformers import AdaptiveWeightedAveraging

    llama(512, 8, 33_000).save_pretrained("base")
    rows = [{"input_ids": row, "labels": row} for row in TOKENS]
    arguments = hf.TrainingArguments("out", max_steps=14, use_cpu=True, report_to="none", save_steps=5)
    arguments.label_names = ["labels"]
    arguments.remove_unused_columns = False
    trainer = hf.Trainer(adapted("base"), arguments, train_dataset=rows, eval_dataset=rows)
    trainer.add_callback(ours := AdaptiveWeightedAveraging(trainer, verbose=False))
    trainer.train()
    base, run = size_of(tmp_path / "base"), size_of(ours.run_dir)
    print(f"The base takes {base / 1e6:.0f} MB, and the run {run / 1e6:.1f} MB.")
    assert not ours.result.unchanged
    assert base > 265e6
    assert run < base / 10
