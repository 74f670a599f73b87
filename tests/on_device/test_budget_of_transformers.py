"""A Trainer of transformers that fits without us fits with us."""

import pytest
from torch import nn

from budgets import LIVE, SEARCH, adam, assert_fits, wide
from toys import blobs

hf = pytest.importorskip("transformers")
pytest.importorskip("accelerate")


class Arguments(hf.TrainingArguments):
    """The Trainer knows no pretend device."""

    place = None

    @property
    def device(self):
        return self.place or super().device


class WithLoss(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = wide()

    def forward(self, inputs, labels):
        return {"loss": nn.functional.cross_entropy(self.net(inputs), labels)}


def trainer_on(folder, device, model, *callbacks):
    rows = [{"inputs": inputs, "labels": label} for inputs, label in blobs(24)]
    quiet = {"disable_tqdm": True, "report_to": "none", "save_strategy": "no", "dataloader_pin_memory": False}
    arguments = Arguments(folder, max_steps=6, eval_strategy="epoch", use_cpu=True, max_grad_norm=0, **quiet)
    arguments.place, model = device, model.to(device)
    made = hf.Trainer(
        model, arguments, None, rows, rows[:8], callbacks=list(callbacks), optimizers=(adam(model), None)
    )
    made.accelerator.device_placement = False
    made.remove_callback(hf.PrinterCallback)
    return made


@pytest.mark.parametrize("options", [SEARCH, LIVE])
def test_under_transformers(tmp_path, device, options):
    from awa_transformers import AdaptiveWeightedAveraging

    def train(options, ended):
        class Ends(hf.TrainerCallback):
            def on_epoch_end(self, *_, **__):
                ended()

        ours = (
            [] if options is None else [AdaptiveWeightedAveraging(verbose=False, max_snapshots=4, **options)]
        )
        trainer_on(tmp_path, device, model := WithLoss(), Ends(), *ours).train()
        assert model.net[0].weight.device == device
        return ours and ours[0].result

    assert_fits(device, train, options)
