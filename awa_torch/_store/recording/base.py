"""The first iterate. Later files leave out the entries that still equal it.

Of a frozen base it holds only fingerprints, so each of those tensors has to be stored before it first moves.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from torch import Tensor

from awa_torch._model.fingerprints import Fingerprints, digests
from awa_torch._model.mixing import is_sound
from awa_torch._model.state import ModelState
from awa_torch._store.format.tensors import TensorFile, open_if_whole, write_tensors
from awa_torch._store.recording.changes import fetched


class Base:
    """Until it has been written or restored, every entry counts as moving, so other files stand alone."""

    def __init__(self, path: Path, state: ModelState, parameters: Collection[str]) -> None:
        self._path, self._state, self._parameters = path, state, parameters
        self._fingerprints = Fingerprints()
        self._still: dict[str, Tensor] = {}
        self.unstored: dict[str, str | None] = {}
        self.frozen: dict[str, Tensor] = {}  # those of them that are entries, and so could thaw

    def _leave_unstored(self, unstored: dict[str, str | None]) -> None:
        variables = self._state.variables()
        self.frozen = {name: variables[name] for name in unstored if name in variables}
        self.unstored = self._state.unstored = unstored

    @property
    def lost(self) -> list[str]:
        """The entries that have moved, and whose first values were not stored."""
        return [name for name in self.frozen if self.moves(name)]

    @property
    def thawed(self) -> list[str]:
        return [name for name, tensor in self.frozen.items() if tensor.requires_grad]

    def store_thawed(self, entries: Mapping[str, Tensor]) -> None:
        self.compare(entries)
        if intact := {name: entries[name] for name in self.thawed if not self.moves(name)}:
            TensorFile.open(self._path).rewrite(intact)
            self._leave_unstored({name: value for name, value in self.unstored.items() if name not in intact})

    def moves(self, name: str) -> bool:
        return name not in self._still

    def moving(self, entries: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: entry for name, entry in entries.items() if name not in self._still}

    def note_moved(self, names: Iterable[str]) -> None:
        for name in names:
            self._still.pop(name, None)

    def write(self, entries: Mapping[str, Tensor], frozen_base: Mapping[str, Tensor]) -> None:
        self._leave_unstored({})
        stored = {name: entry for name, entry in entries.items() if name not in frozen_base}
        unstored = digests(frozen_base)
        unsound = write_tensors(self._path, stored, self._parameters, fingerprints=unstored)
        # Parameters that are not finite are stored with every snapshot, so that each is seen to have diverged.
        diverged = unsound.intersection(self._parameters)
        self._still = {name: self._fingerprints.of(entries[name]) for name in entries if name not in diverged}
        self._leave_unstored(unstored)

    def restore(self, entries: Mapping[str, Tensor], moved: Collection[str] | None) -> None:
        """On resuming. An entry that has `moved` may have come back to its first value since."""
        names = [name for name in entries if name not in (moved or ())]
        if (file := open_if_whole(self._path.parent, self._path.name)) is None:
            if moved is not None:
                self._still = {name: self._fingerprints.of(entries[name]) for name in names}
                self.rebuild_if_lost(entries)
            return
        self._still = {
            name: self._fingerprints.of(value).to(entries[name].device)
            for name, value in self.read(names)
            if name not in self._parameters or is_sound(value, True)
        }
        # The model has been checked against the fingerprints.
        self._still |= {
            name: self._fingerprints.of(entries[name]) for name in names if name in file.fingerprints
        }
        self._leave_unstored(file.fingerprints)
        self.compare(entries)

    def compare(self, entries: Mapping[str, Tensor]) -> list[str]:
        """Return the names that are seen to have moved for the first time."""
        moved, differs = [], {}
        for name, first in self._still.items():
            if name in entries and (now := self._fingerprints.of(entries[name])).shape == first.shape:
                differs[name] = (now != first.to(now.device)).any()
            else:
                moved.append(name)
        moved += [name for name, found in fetched(differs).items() if found]
        self.note_moved(moved)
        return moved

    def read(self, names: Collection[str]) -> Iterator[tuple[str, Tensor]]:
        """Those of the named entries that can be read."""
        if names and (file := open_if_whole(self._path.parent, self._path.name)):
            yield from file.read([name for name in names if name in file.shapes])

    def rebuild_if_lost(self, entries: Mapping[str, Tensor]) -> None:
        """The model still has the entries that never moved, which is all that most snapshots lack."""
        if self._still and open_if_whole(self._path.parent, self._path.name) is None:
            still, self._still = self._still, {}
            stored = {name: entries[name] for name in still if name not in self.unstored}
            write_tensors(self._path, stored, whole=False, fingerprints=self.unstored)
            self._still = still
