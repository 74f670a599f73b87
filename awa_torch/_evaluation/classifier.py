"""Whether the 0/1 loss means anything for a model. An autoencoder's code has an argmax too."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from awa_torch.losses import _logits_and_targets, _LossFn, zero_one

# How many standard errors make a lead over guessing evident.
_CLEAR_LEAD = 2.5
# A label is right or wrong for each pixel or position; so many of each example's are looked at.
_MOST_POSITIONS = 256


def has_labels(batch: Any) -> bool:
    """Whether a batch could be a classifier's: inputs, with class numbers or probabilities."""
    if not (isinstance(batch, tuple | list) and len(batch) == 2 and isinstance(batch[1], Tensor)):
        return False
    labels = batch[1].detach().float()
    return bool(((labels >= 0) & ((labels <= 1) | (labels == labels.round()))).all())


def zero_one_of_probability(module: nn.Module, batch: Any) -> Tensor:
    """The 0/1 loss of a model whose one output has been through a sigmoid."""
    return zero_one(lambda inputs: module(inputs) - 0.5, batch)  # type: ignore[arg-type]


class Predictions(NamedTuple):
    """Each of shape (examples, positions). `output` is there for a model with a single one."""

    labels: Tensor
    guesses: Tensor
    log_likelihoods: Tensor
    output: Tensor | None


def predict(module: nn.Module, batch: Any) -> Predictions:
    """Raises unless the batch and the outputs have a classifier's form."""
    outputs = []

    def forward(inputs: Any) -> Any:
        outputs.append(module(inputs))
        return outputs[0]

    def flat(values: Tensor) -> Tensor:
        rows = values.reshape(len(values), -1)
        return rows[:, torch.linspace(0, rows.shape[1] - 1, _MOST_POSITIONS).long()].cpu()

    logits, targets = _logits_and_targets(forward, batch)  # type: ignore[arg-type]
    single = outputs[0].ndim == 1 or outputs[0].shape[1] == 1
    labels = targets.argmax(1) if targets.is_floating_point() else targets
    likelihoods = logits.log_softmax(1).gather(1, labels.unsqueeze(1))
    return Predictions(
        flat(labels), flat(logits.argmax(1)), flat(likelihoods), flat(logits[:, 1]) if single else None
    )


def fitting_loss(found: list[Predictions]) -> _LossFn | None:
    """The form of the 0/1 loss under which the model clearly beats always guessing one label, if any."""
    labels, guesses = torch.cat([p.labels for p in found]), torch.cat([p.guesses for p in found])
    right, counts = (guesses == labels).double(), labels.flatten().bincount()
    lucky = (labels == counts.argmax()).double()
    if outputs := [p.output for p in found if p.output is not None]:
        output = torch.cat(outputs)
        right_as_probability = ((output > 0.5) == labels).double()
        if ((output >= 0) & (output <= 1)).all() or _clearly_above(right_as_probability, right):
            return zero_one_of_probability if _clearly_above(right_as_probability, lucky) else None
    likelihoods, by_frequency = (
        torch.cat([p.log_likelihoods for p in found]),
        (counts / counts.sum()).log()[labels],
    )
    if likelihoods.mean() <= by_frequency.mean() and _means_other_labels(guesses, labels, lucky):
        return None
    # A classifier that has barely trained shows itself sooner in its probabilities than in its guesses.
    informed = _clearly_above(likelihoods, by_frequency)
    return zero_one if _clearly_above(right, lucky) or (informed and right.mean() > lucky.mean()) else None


def _means_other_labels(guesses: Tensor, labels: Tensor, lucky: Tensor) -> bool:
    """Whether most of the lead is to be had by renaming the outputs.

    The argmax of any good code says much about the label, and for some classes it is the label by accident.
    """
    renamed = guesses.clone()
    for half, other in ((slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))):
        for guess in guesses[other].unique():
            renamed[half][guesses[half] == guess] = labels[other][guesses[other] == guess].mode().values
    right, right_if_renamed = (guesses == labels).double(), (renamed == labels).double()
    halfway = (right_if_renamed.mean() + lucky.mean()) / 2
    return _clearly_above(right_if_renamed, right) and bool(right.mean() < halfway)


def _clearly_above(values: Tensor, others: Tensor) -> bool:
    gains = (values - others).mean(1)
    return len(gains) > 1 and bool(gains.mean() > _CLEAR_LEAD * gains.std() / len(gains) ** 0.5)
