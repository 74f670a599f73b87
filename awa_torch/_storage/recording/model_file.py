"""Store what the live model tells finishing, so that an average can be exported without it."""

from collections.abc import Mapping
from pathlib import Path

from awa_torch._model.kinds import looked_at
from awa_torch._model.kinds.description import Description
from awa_torch._model.state import ModelState
from awa_torch._storage.format.ledger import Ledger
from awa_torch._storage.format.tensors import write_tensors
from awa_torch._storage.recording.base import Base

# Up to this share of the model, entries that never moved are stored again, to spare a reader the whole base.
_MOST_REPEATED = 1 / 16


def model_file_name(ledger: Ledger) -> str:
    """A mean blurs the present values, so until there is a final iterate a run of means stores those that matter."""
    return ledger.file_name("state" if ledger.kind == "means" and not ledger.final else "layout", ledger.step)


def write_model_file(path: Path, state: ModelState, base: Base, rules: Mapping[str, str]) -> None:
    description, entries = Description.of(state), state.entries()
    values = {}
    if path.name.startswith("state") and not description.is_flat:
        values = dict(looked_at(description, rules, base.moving(entries).items()))
        still = {
            name: entry for name, entry in entries.items() if not (base.moves(name) or name in base.unstored)
        }
        if sum(e.nbytes for e in still.values()) <= _MOST_REPEATED * sum(e.nbytes for e in entries.values()):
            values |= still
    write_tensors(path, values, model={"description": description.to_dict(), "rules": list(rules.items())})
