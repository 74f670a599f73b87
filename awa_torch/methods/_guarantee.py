"""Say in one sentence what is promised for a result, or why nothing is."""

from typing import Literal, NamedTuple, TypeAlias

from awa_torch.methods._base import Choice

Kind: TypeAlias = Literal["exact", "convex", "asymptotic", "none"]


class Guarantee(NamedTuple):
    kind: Kind
    sentence: str


def no_guarantee(reason: str) -> Guarantee:
    return Guarantee("none", f"No guarantee: {reason.rstrip('.')}.")


def state_guarantee(
    choice: Choice,
    selected: bool,
    voided_by: str | None,
    assumption: str,
    noun: str,
    convex_in: str = "the model's weights",
) -> Guarantee:
    """`voided_by` is known to void the guarantee; `assumption` is what cannot be checked from here."""
    if choice.details.get("own_sentence"):
        return Guarantee("none", choice.against)
    if choice.promise == "none":
        return no_guarantee(choice.against)
    if voided_by:
        return no_guarantee(voided_by)
    claim = f"no worse than {choice.against}, provided that {assumption}"
    if choice.promise == "selection":
        if selected:
            return Guarantee("exact", f"In expectation the selected {noun} is {claim}.")
        return Guarantee(
            "convex",
            f"In expectation a {noun} selected by these weights is {claim}; their average inherits this "
            f"only for a loss that is convex in {convex_in}.",
        )
    # With an incumbent, the promise bounds a probability rather than an expectation.
    subject = "the returned model" if choice.details.get("alpha") else "in expectation the returned model"
    if choice.promise == "asymptotic":
        return Guarantee("asymptotic", f"Asymptotically, with many examples, {subject} is {claim}.")
    return Guarantee("exact", f"{subject.capitalize()} is {claim}.")
