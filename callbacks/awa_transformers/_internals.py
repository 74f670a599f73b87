"""What the Trainer does not offer a callback. Its private names are all in this file."""

import inspect
from typing import Any

from transformers import Trainer, TrainerState

from awa_torch._training import check_private_names

SAVE_CHECKPOINT, LOAD_BEST = "_save_checkpoint", "_load_best_model"


def check_internals(trainer: Trainer) -> None:
    check_private_names(trainer, [SAVE_CHECKPOINT, LOAD_BEST], "transformers==5.27.1")


def calling_trainer(state: TrainerState) -> tuple[Trainer | None, Any]:
    """The Trainer that has `state`, and the `ignore_keys_for_eval` of its `train`. Both are on the stack."""
    frame, found = inspect.currentframe(), None
    while frame := frame and frame.f_back:
        owner = frame.f_locals.get("self")
        if isinstance(owner, Trainer) and owner.state is state:
            found = owner
            if "ignore_keys_for_eval" in frame.f_locals:
                return owner, frame.f_locals["ignore_keys_for_eval"]
    return found, None


def trial_of(trainer: Trainer) -> str | None:
    """Optuna's number of the trial that it trains. This only names a row, so it may be missing."""
    number = getattr(getattr(trainer, "_trial", None), "number", None)
    return None if number is None else f"trial {number}"
