"""A soup's folder. It is that of a run without snapshots, whose final iterate is the best of the members."""

from pathlib import Path

from awa_torch._model.fingerprints import digests
from awa_torch._model.state import ModelState
from awa_torch._storage.format.ledger import Ledger, Snapshot
from awa_torch._storage.format.manifest import Manifest, new_run_name
from awa_torch._storage.format.tensors import write_tensors

SOUP_PREFIX = "soup-"


def new_soup_name() -> str:
    return SOUP_PREFIX + new_run_name().removeprefix("run-")


def write_soup(folder: Path, state: ModelState, is_result: bool) -> None:
    """Call it while the model holds the best member, and then while it holds the result."""
    entries = {name: entry for name, entry in state.entries().items() if name not in state.unstored}
    ledger = Ledger("iterates", every=1, limit=2, origin=0, step=1)
    ledger.base, ledger.final = ledger.file_name("base", 1), Snapshot(1, 1, 0, ledger.file_name("final", 1))
    if is_result:
        write_tensors(folder / "adaptive.safetensors", entries)
        Manifest(ledger, emptied=True).commit(folder)
    else:
        write_tensors(folder / ledger.base, entries, fingerprints=digests(state.frozen_base()))
        write_tensors(folder / ledger.final.file, {}, first=1, last=1)
