"""The first iterate, stored whole. Later files leave out the entries that still equal it."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from torch import Tensor

from awa_torch._model.mixing import is_sound
from awa_torch._store.format.tensors import open_if_whole, write_tensors
from awa_torch._store.recording.changes import Fingerprints, fetched


class Base:
    """Until it has been written or taken up, every entry counts as moving, so other files stand alone."""

    def __init__(self, path: Path, parameters: Collection[str]) -> None:
        self._path, self._parameters = path, parameters
        self._fingerprints = Fingerprints()
        self._still: dict[str, Tensor] = {}

    def moves(self, name: str) -> bool:
        return name not in self._still

    def moving(self, entries: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: entry for name, entry in entries.items() if name not in self._still}

    def note_moved(self, names: Iterable[str]) -> None:
        for name in names:
            self._still.pop(name, None)

    def write(self, entries: Mapping[str, Tensor]) -> None:
        # Parameters that are not finite are stored with every snapshot, so that each is seen to have diverged.
        diverged = write_tensors(self._path, entries, self._parameters).intersection(self._parameters)
        self._still = {name: self._fingerprints.of(entries[name]) for name in entries if name not in diverged}

    def take_up(self, entries: Mapping[str, Tensor], moved: Collection[str] | None) -> None:
        """On resuming. An entry that has `moved` may have come back to its first value since."""
        names = [name for name in entries if name not in (moved or ())]
        if open_if_whole(self._path.parent, self._path.name) is None:
            if moved is not None:
                self._still = {name: self._fingerprints.of(entries[name]) for name in names}
                self.rebuild_if_lost(entries)
            return
        self._still = {
            name: self._fingerprints.of(value).to(entries[name].device)
            for name, value in self.read(names)
            if name not in self._parameters or is_sound(value, True)
        }
        self.compare(entries)

    def compare(self, entries: Mapping[str, Tensor]) -> list[str]:
        """Return the names that are seen to have moved for the first time."""
        moved, differs = [], {}
        for name, first in self._still.items():
            now = self._fingerprints.of(entries[name])
            if now.shape == first.shape:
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
            write_tensors(self._path, {name: entries[name] for name in still}, whole=False)
            self._still = still
