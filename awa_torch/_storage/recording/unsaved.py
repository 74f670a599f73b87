"""Final weights that could not be stored. The model has the only copy, so nothing may replace them until they are."""

from dataclasses import dataclass
from pathlib import Path

from awa_torch._messages import describe
from awa_torch._model.fingerprints import digests
from awa_torch._model.folding import Shape, refolded
from awa_torch._model.state import ModelState
from awa_torch._storage.format.atomic import flush
from awa_torch._storage.format.ledger import Snapshot
from awa_torch._storage.format.manifest import Manifest
from awa_torch._storage.format.tensors import open_if_whole, write_tensors
from awa_torch._storage.recording.base import Base
from awa_torch._storage.recording.resume import read_manifest


@dataclass(frozen=True)
class _Unsaved:
    manifest: Manifest
    digests: dict[str, str | None]
    shapes: dict[str, Shape]
    parameters: set[str]


# By folder, since any callback or Averager in this process may be the one to load from it.
_unsaved: dict[Path, _Unsaved] = {}


def note_if_unsaved(folder: Path, manifest: Manifest, state: ModelState, base: Base) -> None:
    """Call it as recording stops."""
    _unsaved.pop(folder.resolve(), None)
    final, stored = manifest.ledger.final, read_manifest(folder)
    if not (final and stored and stored.ledger.final == final and open_if_whole(folder, final.file)):
        entries = {name: entry for name, entry in state.entries().items() if name not in base.unstored}
        shapes = {name: shape or () for name, shape in base.shapes.items()}
        _unsaved[folder.resolve()] = _Unsaved(manifest, digests(entries), shapes, base.parameters)


def store_if_unsaved(folder: Path, state: ModelState) -> None:
    """If the model still holds that run's unsaved final weights, store them now or raise."""
    if (unsaved := _unsaved.get(folder.resolve())) is None:
        return
    ledger = unsaved.manifest.ledger
    step, file = ledger.step, ledger.file_name("final", ledger.step)
    with state.as_in_training():
        entries = {name: entry for name, entry in state.entries().items() if name in unsaved.digests}
        if digests(entries) != unsaved.digests:
            return
        try:
            entries = refolded(entries, unsaved.shapes)
            write_tensors(folder / file, entries, unsaved.parameters, first=step, last=step, size=1)
            flush(folder / file)
            ledger.final = ledger.final or Snapshot(step, step, ledger.attempt, file)
            unsaved.manifest.commit(folder)
        except OSError as error:
            raise OSError(
                f"The final iterate could not be stored in {folder} ({describe(error)}). The model has the only copy, "
                "so it is left as it is. Free some space and try again, or save the model yourself."
            ) from error
    del _unsaved[folder.resolve()]
