"""Any mean of a run as a whole model, without the model: the run's own record of it stands in."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from io import BytesIO
from pathlib import Path
from typing import Any

import torch
from natsort import natsorted
from torch import Tensor

from awa_torch._messages import describe
from awa_torch._model.kinds import Treatment, looked_at
from awa_torch._model.kinds.description import Description, Facts
from awa_torch._model.kinds.kind import Trained, listed
from awa_torch._model.mixing import in_groups
from awa_torch._model.ranks import Ranks
from awa_torch._storage.format.manifest import NOT_REPLICAS, Manifest
from awa_torch._storage.reading.mixtures import mix_files
from awa_torch._storage.reading.onlooker import DroppedError, Folder, WatchedFile
from awa_torch._storage.reading.timeline import Timeline

_SHARD = re.compile(r"shard-\d+-of-(\d+)")
_GROUP_ELEMENTS = 1 << 20


def needs_the_model(where: str, reason: str) -> ValueError:
    return ValueError(
        f"{where}: {reason}. With the model at hand, finish(run_dir=...) gives any of its averages."
    )


def _in_common(manifests: Sequence[Manifest]) -> list[Manifest]:
    """Ranks write at their own pace, so only the records that all of them have count."""
    spans = [{(r.file[:3], r.first, r.last) for r in manifest.ledger.records} for manifest in manifests]
    shared, kept = set.intersection(*spans), []

    def is_shared(record: Any) -> bool:
        return record is not None and (record.file[:3], record.first, record.last) in shared

    for manifest in manifests:
        ledger = manifest.ledger.copy()
        ledger.snapshots = list(filter(is_shared, ledger.snapshots))
        ledger.joints = list(filter(is_shared, ledger.joints))
        for single in ("carry", "partial", "ending", "final"):
            if not is_shared(getattr(ledger, single)):
                setattr(ledger, single, None)
        kept.append(replace(manifest, ledger=ledger))
    return kept


class _Shard:
    """One rank's part of the run. `own` is its manifest as it wrote it."""

    def __init__(self, folder: Folder, own: Manifest, common: Manifest) -> None:
        self.folder, self.files = folder, dict[str, WatchedFile]()
        if own.emptied:
            raise ValueError(
                f"{folder.address}: its snapshots were deleted, so no other average can be made."
            )
        if not common.ledger.records:
            raise ValueError(f"{folder.address}: has no snapshot yet.")
        if own.model_file is None:
            raise needs_the_model(
                folder.address,
                "this run does not say what kinds of state its model has, as an earlier release recorded it",
            )
        self._model_file = self._open(own.model_file)
        self.description = Description.from_dict(self._model_file.model["description"])
        self._rules = dict(self._model_file.model["rules"])
        self.timeline = Timeline(folder.path, Ranks(), self.description.entries, common, open_file=self._open)
        # The entries as training last left them.
        latest = own.ledger.final or (own.ledger.snapshots[-1] if own.ledger.kind == "iterates" else None)
        self._latest = self._open(latest.file) if latest else self._model_file

    def _open(self, name: str) -> WatchedFile:
        self.files[name] = self.files.get(name) or WatchedFile.of(self.folder, name)
        return self.files[name]

    def _read_latest(self, names: Collection[str]) -> Iterator[tuple[str, Tensor]]:
        for file in filter(None, (self._latest, self.timeline.base)):
            yield from file.read([name for name in names if name in file.shapes])
            names = [name for name in names if name not in file.shapes]

    def _entries_at(self, index: int, names: Collection[str]) -> Mapping[str, Tensor]:
        timeline = self.timeline
        if index == len(timeline) - 1 or not names:
            return dict(self._read_latest(names))
        terms = timeline.terms((torch.arange(len(timeline), device="cpu") == index).double())
        return dict(mix_files(terms, timeline.base, names, timeline.segments[index].file, WatchedFile.peek))

    @cached_property
    def treatment(self) -> Treatment:
        names = [name for name in self.timeline.varying if name in self._latest.shapes]
        special = looked_at(self.description, self._rules, self._latest.read(names))
        final = dict(self._latest.read([name for name, _ in special]))
        history = self.timeline.progress, self._entries_at
        return Treatment(Trained(self.description, None, Ranks(), self._rules, final, None, *history))

    def entries(self, weights: Tensor, names: Collection[str]) -> dict[str, Tensor]:
        treatment, is_mean = self.treatment, not self.timeline.is_one_iterate(weights)
        kept = treatment.kept_in_means if is_mean else treatment.kept_always
        mixed = dict.fromkeys(name for name in names if name in self._varying and name not in kept)
        entries = dict(self._read_latest([name for name in names if name not in mixed]))
        entries |= self.timeline.mixture(weights, mixed) if mixed else {}
        treatment.adjust(entries, is_mean)
        return entries

    @cached_property
    def _varying(self) -> set[str]:
        return set(self.timeline.varying)


class WatchedRun:
    """A run as it is at this moment. Making it reads only headers. Any method may raise a DroppedError.

    Attributes:
        timeline: The leader's. All shards have the same segments.
        shapes: Of each entry that is stored, when it is whole.
    """

    def __init__(self, run_dir: Path) -> None:
        root = Folder(run_dir)
        self.address, self._folders = root.address, self._folders_of(root)
        self._manifests = [folder.manifest() for folder in self._folders]
        try:
            self._shards = list(map(_Shard, self._folders, self._manifests, _in_common(self._manifests)))
        except FileNotFoundError as error:
            raise DroppedError(str(error)) from error
        except (KeyError, TypeError) as error:
            raise needs_the_model(
                self.address, f"its record of the model is damaged ({describe(error)})"
            ) from error
        self.timeline, self.description = self._shards[0].timeline, self._shards[0].description
        self.warnings = list(dict.fromkeys(w for shard in self._shards for w in shard.timeline.warnings))
        if self.warnings and [folder.manifest() for folder in self._folders] != self._manifests:
            raise DroppedError(self.warnings[0])
        if self.timeline.last is None or not self.timeline.segments:
            raise ValueError(" ".join([f"{self.address}: no snapshot is usable.", *self.warnings]))
        self.varying = {name for shard in self._shards for name in shard.timeline.varying}
        self._check_whole(stored := self.timeline.shapes(self.timeline.last))
        self.shapes = {name: self._whole_shape(name, shape) for name, shape in stored.items()}

    @staticmethod
    def _folders_of(root: Folder) -> list[Folder]:
        if _SHARD.fullmatch(root.path.name):
            raise ValueError(f"{root.address}: is only one shard. Name the folder that holds it.")
        if NOT_REPLICAS in (children := root.children()):
            raise ValueError(f"{root.address}: its ranks held different weights, and it has only rank 0's.")
        shards = natsorted(filter(_SHARD.fullmatch, children))
        if shards and len(shards) != (count := int(shards[0].rpartition("-")[2])):
            raise ValueError(f"{root.address}: has {len(shards)} of its {count} shards.")
        return [Folder(root.path / name) for name in shards] or [root]

    def _check_whole(self, stored: Collection[str]) -> None:
        description, refuse = self.description, partial(needs_the_model, self.address)
        if description.is_flat:
            raise refuse(
                "FSDP1 or DeepSpeed ZeRO-3 sharded this run into flat slices, which only they can join"
            )
        spans = {tuple((s.first, s.last, s.size) for s in shard.timeline.segments) for shard in self._shards}
        if len(spans) > 1:
            raise refuse("its shards have different snapshots")
        if vectors := self.varying.intersection(description.singular_vectors):
            raise refuse(f"a spectral norm must be fitted to each average by its module ({listed(vectors)})")
        if hidden := [name for name in stored if not description[name].keys]:
            raise refuse(f"the model's state dict does not show {listed(hidden)}, which the run stored")
        held = {name for name, facts in description.entries.items() if facts.exists}
        if lacking := held.difference(stored, self.timeline.fingerprints):
            raise refuse(f"the run did not store {listed(lacking)}")

    def _parts(self, name: str) -> list[_Shard]:
        """The shards that hold an entry, in order. As under DDP, the leader's buffers are the model's."""
        places = {
            facts[2]: shard for shard in reversed(self._shards) if (facts := shard.description[name].shard)
        }
        return [places[place] for place in sorted(places)] or self._shards[:1]

    def _whole_shape(self, name: str, stored: tuple[int, ...]) -> tuple[int, ...]:
        facts = self.description[name]
        if facts.shard is None:
            return stored[:-1] if facts.is_complex else stored
        shape, dim, _ = facts.shard
        timelines = [shard.timeline for shard in self._parts(name)]
        if dim is None or sum(t.shapes(t.segments[-1].file)[name][dim] for t in timelines) != shape[dim]:
            raise needs_the_model(self.address, f"{name!r} is not sharded as FSDP2 does it")
        return tuple(shape)

    def hold_in(self, scratch: Path, everything: bool) -> None:
        """Unless `everything` is fetched now, each file is when it is needed."""
        for shard in self._shards:
            shard.folder.scratch = scratch / shard.folder.path.name
            for file in shard.files.values() if everything else ():
                file.hold(firmly=True)

    def notes(self) -> list[str]:
        return self._shards[0].treatment.notes()

    def _decoded(self, name: str, facts: Facts, parts: list[Tensor]) -> Any:
        if facts.is_bytes:
            with suppress(Exception):
                return torch.load(BytesIO(parts[0].numpy().tobytes()), map_location="cpu", weights_only=True)
            raise needs_the_model(self.address, f"{name!r} is extra state that only its module can rebuild")
        entry = torch.cat(parts, facts.shard[1] or 0) if facts.shard else parts[0]
        entry = torch.view_as_complex(entry) if facts.is_complex else entry
        return entry.to(getattr(torch, str(facts.dtype)))

    def entries(self, weights: Tensor, names: Collection[str]) -> Iterator[tuple[str, Any]]:
        """The mean of the segments, as the model would hold it. A few entries are in memory at a time."""
        sizes = {name: math.prod(self.shapes[name]) for name in names}
        for group in in_groups(sizes, max(_GROUP_ELEMENTS, *sizes.values(), 0)):
            parts = {name: self._parts(name) for name in group}
            found = {
                shard: shard.entries(weights, own)
                for shard in self._shards
                if (own := [name for name in group if shard in parts[name]])
            }
            for name in group:
                own_parts = [found[shard].pop(name) for shard in parts[name]]
                yield name, self._decoded(name, self.description[name], own_parts)
