"""The interface of a kind of state."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from awa_torch._model.kinds.description import Description
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState

StateRules = Mapping[str, str]
# Fetches training batches, fewer if rough statistics will do, and returns a call that runs the model on them.
TrainingPasses = Callable[[bool], Callable[[], None]]


class NoTrainingDataError(ValueError):
    """Raised by `TrainingPasses`, with the reason and the remedy as its message."""


@dataclass(frozen=True)
class Trained:
    """What a kind may look at. It is as large as the model, so keep none of `final`.

    Attributes:
        state: None where there is no model, and so nothing to refit.
        final: The entries that varied, as training left them.
        passes: None where the user has asked for none.
        progress: For each snapshot, the share of the run that was then done.
        read: `(number of a snapshot, names) -> those entries`. Without snapshots, it gives those of `final`.
    """

    description: Description
    state: ModelState | None
    ranks: Ranks
    rules: StateRules
    final: Mapping[str, Tensor]
    passes: TrainingPasses | None
    progress: Sequence[float]
    read: Callable[[int, Collection[str]], Mapping[str, Tensor]]

    @classmethod
    def of(
        cls, state: ModelState, ranks: Ranks, rules: StateRules, final: Mapping[str, Tensor], *rest: Any
    ) -> "Trained":
        return cls(Description.of(state, final), state, ranks, rules, final, *rest)


class Kind:
    """State that a plain mean would get wrong. Override what is needed. Each rank makes the same calls.

    Attributes:
        claimed: Entries that later kinds are not offered.
        kept_always: Entries that every candidate takes from the final iterate.
        kept_in_means: Entries that every mean of several iterates takes from it.
        undecided: Those of them that validation may show to be better averaged.
        adjusted: Entries that `adjust` may change.
        looks_ahead: Whether `adjust` changes single iterates by what training did later.
        refits: Whether `refit` has anything to do.
    """

    claimed: Collection[str] = ()
    kept_always: Collection[str] = ()
    kept_in_means: Collection[str] = ()
    undecided: Collection[str] = ()
    adjusted: Collection[str] = ()
    looks_ahead = refits = False

    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        """`names` are the entries that varied, and that no earlier kind has claimed."""

    @staticmethod
    def tracked(state: ModelState, rules: StateRules) -> Collection[str]:
        """What a running average must follow besides the weights that train."""
        return ()

    @staticmethod
    def looks_at(description: Description, rules: StateRules, name: str, entry: Tensor) -> bool:
        """Whether it needs that entry of the final iterate. A weight that no kind looks at is simply averaged."""
        return False

    @staticmethod
    def protected(model: nn.Module) -> AbstractContextManager[Any]:
        """Undo, or prevent, what running the model in the midst of training does to its weights."""
        return nullcontext()

    def probe(self, forward: Callable[[], Any]) -> None:
        """Learn from running the final iterate. `forward` uses the same examples each time."""

    def adjust(self, entries: dict[str, Tensor], is_mean: bool) -> None:
        """Change a candidate's entries, or some of them, before they are loaded."""

    def refit(self, rough: bool) -> dict[str, Tensor]:
        """Entries measured on the mean that the model holds. It may leave buffers changed."""
        return {}

    def notes(self) -> list[str]:
        """What a reader of the report would take to have been averaged, and was not."""
        return []

    def warnings(self) -> list[str]:
        """Asked while the model holds the result."""
        return []


def listed(names: Collection[str]) -> str:
    return ", ".join(sorted(names)[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def note_on_kept(names: Collection[str]) -> list[str]:
    return (
        [f"State that is no weight stays as training left it: {listed(names)}. See state_rules."]
        if names
        else []
    )
