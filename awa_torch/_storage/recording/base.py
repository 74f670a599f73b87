"""The first iterate. Later files leave out the entries that still equal it.

Of a frozen base it holds only fingerprints, so each of those tensors has to be stored before it first moves.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from torch import Tensor, nn

from awa_torch._model.fingerprints import digests, fingerprint, summarised
from awa_torch._model.mixing import Shapes, is_sound, mismatch, shapes_of
from awa_torch._model.state import ModelState
from awa_torch._storage.format.tensors import TensorFile, open_if_whole, write_tensors


class Base:
    """Until it has been written or restored, every entry counts as moving, so other files stand alone."""

    def __init__(self, folder: Path, state: ModelState) -> None:
        self._path, self._state = folder, state
        self._folder = folder
        self._still: dict[str, tuple[int, ...]] = {}  # the fingerprints of the entries that have not moved
        self.shapes: Shapes = {}
        self.parameters: set[str] = set()
        self.unstored: dict[str, str | None] = {}
        self.frozen: dict[str, Tensor] = {}  # those of them that are entries, and so could thaw

    def _describe(self, file: str, entries: Mapping[str, Tensor]) -> None:
        variables = self._state.variables()
        self._path, self._still, self.shapes = self._folder / file, {}, shapes_of(entries)
        self.parameters = {name for name in entries if isinstance(variables[name], nn.Parameter)}

    def _leave_unstored(self, unstored: dict[str, str | None]) -> None:
        variables = self._state.variables()
        self.frozen = {name: variables[name] for name in unstored if name in variables}
        self.unstored = self._state.unstored = unstored

    def misfit(self, entries: Mapping[str, Tensor]) -> str | None:
        """Why these entries cannot be stored against this base, if they cannot."""
        lost = (name for name in self.frozen if self.moves(name))
        problems = (f"{name!r} has moved, and as part of a frozen base it was not stored" for name in lost)
        return mismatch(self.shapes, shapes_of(entries)) or next(problems, None)

    @property
    def thawed(self) -> list[str]:
        return [name for name, tensor in self.frozen.items() if tensor.requires_grad]

    def store_thawed(self) -> None:
        self.compare(entries := self._state.entries())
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

    def write(self, file: str, entries: Mapping[str, Tensor]) -> None:
        frozen_base = self._state.frozen_base()
        if self.shapes:  # it starts again, and what has moved is no longer the pretrained tensor
            intact = {name for name in self.frozen if not self.moves(name)}
            frozen_base = {n: value for n, value in frozen_base.items() if n in intact or n not in entries}
        self._describe(file, entries)
        self._leave_unstored({})
        stored = {name: entry for name, entry in entries.items() if name not in frozen_base}
        unstored = digests(frozen_base)
        unsound = write_tensors(self._path, stored, self.parameters, fingerprints=unstored)
        # Parameters that are not finite are stored with every snapshot, so that each is seen to have diverged.
        diverged = unsound.intersection(self.parameters)
        self._still = summarised(
            {name: entries[name] for name in entries if name not in diverged}, fingerprint
        )
        self._leave_unstored(unstored)

    def restore(self, base: str, entries: Mapping[str, Tensor], newest: Iterable[str]) -> None:
        """On resuming. An entry of the `newest` files may have come back to its first value since."""
        self._describe(base, entries)
        later = [file for other in newest if (file := open_if_whole(self._folder, other))]
        names = [name for name in entries if not any(name in file.shapes for file in later)]
        if (file := open_if_whole(self._folder, base, checked=True)) is None:
            if later:
                self._still = summarised({name: entries[name] for name in names}, fingerprint)
                self.rebuild_if_lost(entries)
            return
        self._still = {
            name: fingerprint(value)
            for name, value in file.read([name for name in names if name in file.shapes])
            if name not in self.parameters or is_sound(value, True)
        }
        # The model has been checked against the fingerprints.
        self._still |= summarised(
            {name: entries[name] for name in names if name in file.fingerprints}, fingerprint
        )
        self._leave_unstored(file.fingerprints)
        self.compare(entries)

    def compare(self, entries: Mapping[str, Tensor]) -> list[str]:
        """Return the names that are seen to have moved for the first time."""
        present = summarised({name: entries[name] for name in self._still if name in entries}, fingerprint)
        moved = [name for name, first in self._still.items() if present.get(name) != first]
        self.note_moved(moved)
        return moved

    def read(self, names: Collection[str]) -> Iterator[tuple[str, Tensor]]:
        """Those of the named entries that can be read."""
        if names and (file := open_if_whole(self._folder, self._path.name, checked=True)):
            yield from file.read([name for name in names if name in file.shapes])

    def rebuild_if_lost(self, entries: Mapping[str, Tensor]) -> None:
        """The model still has the entries that never moved, which is all that most snapshots lack."""
        if self._still and open_if_whole(self._folder, self._path.name, checked=True) is None:
            still, self._still = self._still, {}
            stored = {name: entries[name] for name in still if name not in self.unstored}
            write_tensors(self._path, stored, whole=False, fingerprints=self.unstored)
            self._still = still
