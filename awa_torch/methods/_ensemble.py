"""Reweight an ensemble when the data has shifted."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from awa_torch import baselines
from awa_torch._checks import Numbers, check_option
from awa_torch._model.sandbox.defaults import (
    own_randomness,
)
from awa_torch._model.state import ModelState
from awa_torch.losses import _LossFn
from awa_torch.methods import Method
from awa_torch.methods._members import Members, members_guarantee


class Ensemble(nn.Module):
    """Mixes its members' predictions. Members of weight 0 are not run.

    Attributes:
        members: The models themselves, not copies.
        weights: The weight of each.
        guarantee: What is promised for these weights, or why nothing is.
    """

    weights: Tensor

    def __init__(self, members: Sequence[nn.Module], weights: Tensor, mix: str) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.register_buffer("weights", weights.to(ModelState(self).device, torch.float32))
        self.mix = mix
        self.guarantee = ""

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        weighted = zip(self.members, self.weights.tolist(), strict=True)
        pairs = [(member(*args, **kwargs), weight) for member, weight in weighted if weight > 0]
        outputs = torch.stack([output for output, _ in pairs])
        weights = outputs.new_tensor([weight for _, weight in pairs]).view(-1, *[1] * (outputs.ndim - 1))
        if self.mix == "outputs":
            return (weights * outputs).sum(0)
        if outputs.ndim > 2 and outputs.shape[2] > 1:
            return (weights.log() + outputs.log_softmax(2)).logsumexp(0)
        # One logit for each example: return the logit of the mean probability.
        yes, no = (
            (weights.log() + nn.functional.logsigmoid(sign * outputs)).logsumexp(0) for sign in (1, -1)
        )
        return yes - no


def reweight_ensemble(
    models: Sequence[nn.Module],
    baseline: Numbers | None,
    data: Iterable[Any],
    *,
    loss_fn: _LossFn | None = None,
    method: str | Method = "peel",
    mix: Literal["probabilities", "outputs"] = "probabilities",
    seed: int = 0,
) -> Ensemble:
    """Return a module that mixes the models' predictions with weights fitted to `data`.

    Args:
        models: The members. They are not changed.
        baseline: Their present weights; None for equal ones.
        data: Batches of labelled examples from the new distribution.
        loss_fn: As for the callback. It is called with the ensemble as its module.
        method: "peel" starts from `baseline`. "race" returns one member or the present mixture.
        mix: "probabilities" takes logits and returns the logits of the mean probabilities; "outputs"
            returns the mean of the outputs, as for regression.
        seed: Fixes how the examples are split.
    """
    check_option(mix, "mix", ["probabilities", "outputs"])
    if len(models) == 0:
        raise ValueError("models is empty; pass at least one.")
    prior = baselines._resolve("uniform" if baseline is None else baseline, len(models)).cpu()
    ensemble = Ensemble(models, prior, mix)

    def load(weights: Tensor) -> None:
        ensemble.weights.copy_(weights)

    members = Members(ensemble, load, loss_fn)
    with own_randomness(seed, ensemble.weights.device), members.examples(data) as examples:
        choice = members.weigh(method, prior, examples, torch.arange(len(examples), device="cpu"), seed)
    load(choice.weights)
    ensemble.guarantee = members_guarantee(choice, None, f"the {mix}").sentence
    return ensemble
