"""Folders of torch.distributed.checkpoint, whose own reader would run the pickle that lists their chunks."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import torch

from awa_torch._checkpoints.files.own_files import mark
from awa_torch._checkpoints.files.weight_files import Spot, WeightFile
from awa_torch._storage.files.counters import COUNTER_PLACES
from awa_torch._storage.files.pickles import blaming, load_pickle, load_torch, save_pickle, save_torch

INDEX = ".metadata"


class _Index:
    """What .metadata says: each entry's place in the state dict, its shape, and where its chunks lie."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with blaming(folder / INDEX), (folder / INDEX).open("rb") as file:
            self.pickled = load_pickle(file)
            fields = self.pickled.state
            self.entries = {name: entry.state or {} for name, entry in fields["state_dict_metadata"].items()}
            places = fields.get("planner_data") or {}
            self.places = {name: tuple(places.get(name, (name,))) for name in self.entries}
            self.names = {(place[:-1], place[-1]): name for name, place in self.places.items()}
            self.chunks: dict[str, list[tuple[Any, dict[str, Any]]]] = defaultdict(list)
            for chunk, stored in fields["storage_data"].items():
                self.chunks[chunk.state["fqn"]].append((chunk.state.get("offset"), stored.state))
                if Path(stored.state["relative_path"]).name != stored.state["relative_path"]:
                    raise ValueError("it places a chunk outside its folder")
        if any(
            stored.get("transform_descriptors") for chunks in self.chunks.values() for _, stored in chunks
        ):
            raise ValueError(f"{folder}: its chunks are compressed. Save it again without extensions.")
        if any(map(self._is_raw, self.chunks)):
            raise ValueError(
                f"{folder}: its chunks were saved with SerializationFormat.SAFETENSORS, which awa-average does not "
                "read. Save it again in torch's default format."
            )

    def _is_raw(self, name: str) -> bool:
        """In the default format each chunk is a torch file, and so longer than its values."""
        blank = self.blank(name, "meta")
        return (
            blank is not None and 0 < sum(stored["length"] for _, stored in self.chunks[name]) == blank.nbytes
        )

    def stored_bytes(self, stored: Mapping[str, Any]) -> bytes:
        path = self._folder / stored["relative_path"]
        with blaming(path), path.open("rb") as file:
            file.seek(stored["offset"])
            data: bytes = file.read(stored["length"])
            if len(data) != stored["length"]:
                raise EOFError("it ends early")
        return data

    def blank(self, name: str, device: str) -> torch.Tensor | None:
        if "size" not in (entry := self.entries[name]):
            return None
        properties = entry["properties"].state
        dtype = properties["dtype"] if isinstance(properties, dict) else properties[0]
        return torch.empty(entry["size"], dtype=dtype, device=device)

    def regions(self, name: str) -> dict[tuple[int, ...], tuple[slice, ...]]:
        """The part of the tensor that each chunk fills, by the chunk's offsets."""
        chunks = [(chunk.state["offsets"], chunk.state["sizes"]) for chunk in self.entries[name]["chunks"]]
        return {
            tuple(offsets): tuple(
                slice(start, start + size) for start, size in zip(offsets, sizes, strict=True)
            )
            for offsets, sizes in sorted(chunks, key=lambda chunk: math.prod(chunk[1]))
        }

    def value(self, name: str) -> Any:
        pieces = [(offsets, self.stored_bytes(stored)) for offsets, stored in self.chunks[name]]
        with blaming(self._folder):
            if (whole := self.blank(name, "cpu")) is None:
                return load_torch(pieces[0][1])
            regions, filled = self.regions(name), 0
            for offsets, data in pieces:
                if (chunk := load_torch(data).detach()).numel():
                    whole[regions[tuple(offsets)]] = chunk
                    filled += chunk.numel()
            if filled != whole.numel():
                raise ValueError(f"the chunks of {name!r} do not fill it")
        return whole


class DistributedFolder(WeightFile):
    def __init__(self, path: Path, key: str | None) -> None:
        super().__init__(path)
        index = _Index(path)
        outline: dict[Any, Any] = {}
        for name, (*outer, last) in index.places.items():
            node = outline
            for step in outer:
                node = node.setdefault(step, {})
            node[last] = index.value(name) if (*outer, last) in COUNTER_PLACES else index.blank(name, "meta")
        self._survey(outline, key)
        # Extra state that is a dict is stored piece by piece, and so is copied like training state.
        self.slots = {spot: slot for spot, slot in self.slots.items() if spot in index.names}

    def read(self, spots: Sequence[Spot]) -> list[Any]:
        index = _Index(self.path)
        return [index.value(index.names[spot]) for spot in spots]

    def write(self, target: Path, values: Mapping[Spot, Any], metadata: Mapping[str, str]) -> None:
        index = _Index(self.path)
        new = {
            index.names[spot]: value for spot, value in values.items() if self.slots[spot].shape is not None
        }
        target.mkdir(exist_ok=True)
        for name, chunks in index.chunks.items():
            regions = index.regions(name) if name in new else {}
            for offsets, stored in chunks:
                data = _saved(new[name][regions[tuple(offsets)]]) if regions else index.stored_bytes(stored)
                with (target / stored["relative_path"]).open("ab") as file:
                    stored.update(offset=file.tell(), length=len(data))
                    file.write(data)
        with (target / INDEX).open("wb") as file:
            save_pickle(index.pickled, file)
        mark(target / INDEX)


def _saved(chunk: torch.Tensor) -> bytes:
    buffer = BytesIO()
    save_torch(chunk.clone(), buffer)  # a view would be saved with all of its storage
    return buffer.getvalue()
