"""How far training had come, by what a checkpoint records."""

from typing import Any

from torch import Tensor

from awa_torch._storage.files.contents import Place, at
from awa_torch._storage.files.pickles import Sealed

_SPELLINGS = {
    "global_step": ("global_step", "global_steps", "num_updates", "batch_idx_train", "ss_steps"),
    "epoch": ("epoch", "current_epoch", "cur_epoch", "ss_epoch"),
    "step": ("step", "steps", "iteration", "iter", "iter_num"),
}
_HOLDERS = ("meta", "metadata", "state", "train_state", "trainer_state", "training_state", "trainer", "app")
COUNTER_PLACES: dict[Place, str] = {
    (*holder, spelling): name
    for holder in [(), *zip(_HOLDERS)]
    for name, spellings in _SPELLINGS.items()
    for spelling in spellings
}


def whole_number(value: Any) -> int | None:
    if isinstance(value, Tensor) and value.numel() == 1 and not value.is_meta:
        value = value.item()
    if isinstance(value, Sealed) and type(value).dotted.endswith("multiarray.scalar"):
        dtype, data = value.arguments
        return int.from_bytes(data, "little") if dtype.arguments[0][0] in "iu" else None
    is_whole = (isinstance(value, str) and value.isdecimal()) or (
        isinstance(value, float) and value.is_integer()
    )
    return int(value) if is_whole or isinstance(value, int) else None


def counters(content: Any) -> dict[str, int]:
    """Any of 'global_step', 'epoch' and 'step'."""
    found: dict[str, int] = {}
    for place, name in COUNTER_PLACES.items():
        if (number := whole_number(at(content, place))) is not None:
            found.setdefault(name, number)
    return found
