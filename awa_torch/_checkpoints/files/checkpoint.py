"""A checkpoint, be it a file or a folder, as one table of entries under names that all checkpoints share."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from awa_torch._checkpoints.files.archives import Archive, is_archive
from awa_torch._checkpoints.files.distributed import DistributedFolder
from awa_torch._checkpoints.files.layout import MAIN_NAMES, FolderContents, is_index, layout_of, part_name
from awa_torch._checkpoints.files.weight_files import SafetensorsFile, Slot, Spot, TorchFile, WeightFile
from awa_torch._checkpoints.libraries import LIBRARIES
from awa_torch._checkpoints.libraries.base import Record
from awa_torch._storage.files.contents import label
from awa_torch._storage.files.formats import format_of
from awa_torch._storage.files.json_files import read_json
from awa_torch._storage.files.pickles import NeedsCodeError, blaming
from awa_torch._storage.format.atomic import stamp

MAIN = ""  # the group of the model's own weights

# What DistributedDataParallel, torch.compile, FSDP, activation checkpointing and Fabric add to names.
WRAPPERS = re.compile(
    r"(?:^|(?<=\.))(module|_orig_mod|_fsdp_wrapped_module|_checkpoint_wrapped_module|_forward_module)\."
)


class ChangedError(ValueError):
    """A checkpoint is no longer the one that was opened."""


def stamps_in(path: Path) -> dict[Path, str | None]:
    return {file: stamp(file) for file in (path, *path.rglob("*")) if file.is_file()}


@dataclass(frozen=True)
class Entry:
    file: WeightFile
    spot: Spot
    group: str  # the set of weights that it belongs to
    same_as: str  # the first name under which this very tensor appears

    @property
    def slot(self) -> Slot:
        return self.file.slots[self.spot]

    @property
    def shape(self) -> tuple[int, ...] | None:
        return self.slot.shape


def _open(path: Path, key: str | None) -> WeightFile:
    if path.is_dir():
        return DistributedFolder(path, key)
    if (found := format_of(path)) == "git-lfs pointer":
        raise ValueError(f"{path}: is only a pointer of Git LFS. Fetch the file with: git lfs pull")
    if found == "safetensors" or path.suffix == ".safetensors":
        return SafetensorsFile(path)
    return Archive(path, key) if is_archive(path) else TorchFile(path, key)


def _shards(index: Path) -> list[WeightFile]:
    with blaming(index):
        weight_map = read_json(index)["weight_map"]
        places = {name: index.with_name(shard) for name, shard in weight_map.items()}
    if missing := [shard for shard in places.values() if not shard.is_file()]:
        raise ValueError(f"{missing[0]}: this shard is missing, though {index.name} lists it.")
    shards = [_open(shard, None) for shard in dict.fromkeys(places.values())]
    names = {name for shard in shards for _, name in shard.slots}
    if absent := [name for name in places if name not in names]:
        raise ValueError(f"{places[absent[0]]}: lacks {absent[0]!r}, though {index.name} places it there.")
    return shards


class Checkpoint:
    """
    Attributes:
        entries: By their name without wrappers, after that of their group if it is not the main one.
        titles: What to call each group.
        essential: The groups without which the checkpoint is another model.
        record: What it says of itself and of its run.
        layout: For a folder, its files. Those in `others` hold no weights.
    """

    def __init__(self, path: Path, key: str | None) -> None:
        self.path = path
        self.entries: dict[str, Entry] = {}
        self.titles: dict[str, str] = {}
        self.essential: set[str] = set()
        self.record = Record()
        self.layout = FolderContents()
        self._names: dict[str, list[str]] = {}
        self._stamps = stamps_in(path)
        if path.is_dir():
            self._list_folder(key)
        else:
            self._add([_open(path, key)], part=MAIN, title="", essential=True)
        if self.entries:
            return
        if key is not None:
            spots = () if path.is_dir() else _open(path, None).slots
            held = list(dict.fromkeys(label(place) for place, _ in spots if place))
            raise ValueError(f"{path}: no state dict under the key {key!r}; it has {held or 'none'}.")
        if any(path.glob("**/*optim_states.pt")):
            raise ValueError(f"{path}: a DeepSpeed checkpoint. Convert it with zero_to_fp32.py first.")
        raise ValueError(f"{path}: holds no {'file of weights' if path.is_dir() else 'state dict'}.")

    def _list_folder(self, key: str | None) -> None:
        layout = self.layout = layout_of(self.path)
        parts = {index: _shards(index) for index in layout.weights if is_index(index)}
        layout.others += parts
        shards = {shard.path for files in parts.values() for shard in files}
        for path in layout.weights:
            if path not in parts and path not in shards and (file := self._open_part(path, key)):
                parts[path] = [file]

        def preference(path: Path) -> tuple[bool, int, bool]:
            name = part_name(path)
            is_main = name in MAIN_NAMES and path.parent == self.path
            rank = MAIN_NAMES.index(name) if is_main else len(MAIN_NAMES)
            return path != self.path, rank, ".safetensors" not in path.name

        taken: set[str] = set()
        for path in sorted(parts, key=preference):
            relative = path.relative_to(self.path)
            name = (relative.parent / part_name(relative)).as_posix()
            is_second_format = name in taken
            is_main = not taken and (len(parts) == 1 or preference(path)[:2] < (True, len(MAIN_NAMES)))
            is_standard = path.is_dir() or ".safetensors" in path.name or "model" in path.name
            part = MAIN if is_main else relative.as_posix() if is_second_format else name
            title = relative.as_posix() if relative.name else ""
            self._add(parts[path], part, title, is_main or (is_standard and not is_second_format))
            taken.add(name)
        for library in LIBRARIES:
            library.read_folder(self.path, self.record)

    def _open_part(self, path: Path, key: str | None) -> WeightFile | None:
        """The file if it holds weights; otherwise it is filed under what it does hold."""
        try:
            file = _open(path, key)
            file = file if file.slots or key is None or path == self.path else _open(path, None)
        except NeedsCodeError:
            if path.is_dir() or "model" in path.name or "ema" in path.name:
                raise
            self.layout.stale.append(path)
            return None
        # Beside a distributed checkpoint, Lightning keeps all but the weights and the optimizer in meta.pt.
        if not file.slots or path.name == "meta.pt":
            if "meta" in path.name or "state" in path.name:
                self.record |= file.record
            if path != self.path:
                self.layout.others.append(path)
            return None
        return file

    def _add(self, files: list[WeightFile], part: str, title: str, essential: bool) -> None:
        added: dict[str, list[Entry]] = {}
        for file in files:
            if part == MAIN or MAIN not in self.titles:
                self.record = file.record | self.record
            for spot in file.slots:
                place = spot[0]
                group = part if place == file.main else f"{part}/{label(place)}"
                if group not in added:
                    inner = label(place) or ("" if place == file.main else "loose tensors")
                    self.titles[group] = ": ".join(filter(None, (title, inner))) or "the state dict"
                    if essential and (place == file.main or (file.main is None and place)):
                        self.essential.add(group)
                added.setdefault(group, []).append(Entry(file, spot, group, ""))
        first_names: dict[Any, str] = {}
        for group, entries in added.items():
            names = [str(entry.spot[1]) for entry in entries]
            bare = [WRAPPERS.sub("", name) for name in names]
            for name, entry in zip(bare if len(set(bare)) == len(bare) else names, entries, strict=True):
                name = f"{group.lstrip('/')}: {name}" if group else name
                identity = entry.slot.identity
                same_as = name if identity is None else first_names.setdefault((entry.file, identity), name)
                self.entries[name] = replace(entry, same_as=same_as)
                self._names.setdefault(group, []).append(name)

    @property
    def counters(self) -> dict[str, int]:
        return self.record.counters

    @property
    def files(self) -> list[WeightFile]:
        return list(dict.fromkeys(entry.file for entry in self.entries.values()))

    def names_in(self, group: str) -> list[str]:
        return self._names.get(group, [])

    def check_unchanged(self, paths: Collection[Path]) -> None:
        """Of those of its files, or of its distributed folders."""
        for file in (
            file for path in paths for file in (path, *path.glob("*.distcp")) if file in self._stamps
        ):
            if stamp(file) != self._stamps[file]:
                raise ChangedError(
                    f"{file}: was changed or deleted while it was being averaged, so nothing was written. "
                    "If training goes on, leave out the files that it replaces, or average copies."
                )

    def read(self, names: Collection[str]) -> Iterator[tuple[str, Any]]:
        wanted = defaultdict(list)
        for name in names:
            wanted[self.entries[name].file].append(name)
        for file, own in wanted.items():
            self.check_unchanged([file.path])
            yield from zip(own, file.read([self.entries[name].spot for name in own]), strict=True)
            self.check_unchanged([file.path])  # the values were mapped, and not copied
