"""The running average's files. One goes once neither the present nor a checkpoint that still exists needs it."""

import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from torch import Tensor

from awa_torch._messages import describe, warn
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState, staged
from awa_torch._storage.format.atomic import atomically, link_or_copy, remove_scratch
from awa_torch._storage.format.manifest import AVERAGES, BEST_AVERAGE
from awa_torch._storage.format.tensors import TensorFile, open_if_whole, write_tensors
from awa_torch._storage.recording.holds import Holds


def best_average(folder: Path) -> TensorFile | None:
    return open_if_whole(folder, BEST_AVERAGE, checked=True)


class AverageFiles:
    """What the disk has no room for waits in memory, since training may follow the average's metrics.

    Making this is a collective.
    """

    def __init__(self, folder: Path, ranks: Ranks) -> None:
        self._folder, self._best_path, self._ranks = folder / AVERAGES, folder / BEST_AVERAGE, ranks
        # Checkpoints of an earlier attempt may name files of the same steps.
        self._attempt = ranks.from_leader(lambda: uuid.uuid4().hex[:8])
        self._holds = Holds(self._folder)
        self._written: set[str] = set()
        self._in_memory: dict[str, TensorFile] = {}
        self._best: str | None = None
        self._warned = False

    def write(self, kind: str, step: int, entries: Mapping[str, Tensor], again: bool = False) -> str:
        name = f"{kind}-{step:08d}-{self._attempt}.safetensors"
        if again or name not in self._written:
            self._in_memory.pop(name, None)
            if self._ranks.writes and not self._store(name, step, entries):
                self._keep_in_memory(name, step, entries)
        self._written.add(name)
        return name

    def _store(self, name: str, step: int, entries: Mapping[str, Tensor]) -> bool:
        try:
            if not self._written:
                self._holds.save()  # without a record, a resumed run has to keep every file
            self._folder.mkdir(exist_ok=True)
            write_tensors(self._folder / name, entries, last=step)
        except OSError as error:
            if not self._warned:
                warn(
                    f"The running average could not be saved in {self._folder} ({describe(error)}). Training goes on "
                    "with it in memory. Until there is room, a checkpoint that holds the average cannot be resumed."
                )
            self._warned = True
            return False
        return True

    def _keep_in_memory(self, name: str, step: int, entries: Mapping[str, Tensor]) -> None:
        kept = {key: staged(entry.detach()) for key, entry in entries.items()}
        shapes = {key: tuple(entry.shape) for key, entry in kept.items()}
        self._in_memory[name] = TensorFile(self._folder / name, shapes, last=step, kept=kept)

    def share(self, name: str, step: int, entries: Mapping[str, Tensor]) -> None:
        """Let every rank `open` it. A replica that cannot see the leader's file keeps its own. A collective."""
        is_stored = self._ranks.gather(name not in self._in_memory)[0]
        if not (
            self._ranks.writes or name in self._in_memory or (is_stored and (self._folder / name).exists())
        ):
            self._keep_in_memory(name, step, entries)

    def open(self, name: str) -> TensorFile:
        return self._in_memory.get(name) or TensorFile.open(self._folder / Path(name).name).checked()

    def load(self, name: str, state: ModelState, but: Collection[str] = (), exact: bool = True) -> None:
        """A few entries at a time, so that the whole file is never in memory."""
        file = self.open(name)
        for group in file.groups([entry for entry in file.shapes if entry not in but]):
            state.load(dict(file.read(group)), exact=exact)

    def adopt(self, names: Iterable[str | None], source: Path) -> None:
        """Take over the files of the checkpoint that is resumed, until there is a newer one. A collective."""
        wanted = [Path(name).name for name in names if name]

        def link() -> None:
            for name in wanted:
                if not (self._folder / name).exists():
                    self._folder.mkdir(parents=True, exist_ok=True)
                    link_or_copy(source / AVERAGES / name, self._folder / name)

        if self._ranks.writes:
            remove_scratch(self._folder)
        with self.saving(str(self._folder / "resumed"), wanted):
            self._ranks.together(link if self._ranks.writes else lambda: None)
        self._ranks.together(link)  # for replicas that do not share the leader's disk

    def mark_best(self, name: str | None) -> None:
        self._best = name
        with suppress(OSError):
            if self._ranks.writes and name is None:
                self._best_path.unlink()
            elif self._ranks.writes and name is not None and name not in self._in_memory:
                with atomically(self._best_path, flushed=False) as scratch:
                    link_or_copy(self._folder / Path(name).name, scratch)

    @contextmanager
    def saving(self, checkpoint: str, names: Collection[str], in_background: bool = False) -> Iterator[None]:
        """A checkpoint that is written `in_background` exists only at the next call of `checkpoints_written`."""
        if self._ranks.writes:
            self._holds.saving(checkpoint, names)
        yield
        if self._ranks.writes:
            self._holds.saved(checkpoint, names)
        if not in_background:
            self.checkpoints_written()

    def checkpoints_written(self) -> None:
        self._holds.written()

    def tidy(self, needed: Collection[str]) -> None:
        kept = {*needed, *self._holds.names()} if self._ranks.writes else set(needed)
        for path in self._folder.glob("*-*.safetensors") if self._ranks.writes else ():
            if path.name not in kept:
                with suppress(OSError):
                    path.unlink()
        for name, file in list(self._in_memory.items()):
            is_stored = self._ranks.writes and name in kept and self._store(name, file.last, file.kept or {})
            if is_stored or name not in needed:
                del self._in_memory[name]
            if is_stored and name == self._best:
                self.mark_best(name)
        self._written &= kept
