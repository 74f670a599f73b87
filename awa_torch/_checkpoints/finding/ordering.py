"""Put checkpoints in the order in which they were trained, each once."""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.names import ALIAS, BEST, LABELLED, NUMBER, SNAPSHOT, labelled_in
from awa_torch._storage.files.contents import children

_ENDS_A_RUN = re.compile(r"(?<![a-z])(last|latest|final)(?![a-z])", re.IGNORECASE)
_SAMPLED_ENTRIES, _SAMPLED_ELEMENTS = 16, 256


class Order(NamedTuple):
    checkpoints: list[Checkpoint]
    reason: str
    doubt: str | None = None  # why the order cannot be relied on


def _dense_tensors(value: object) -> Iterator[Tensor]:
    """Quantized layers keep theirs in tuples, and extra state may keep some in a dict."""
    if not isinstance(value, Tensor):
        for inner in children(value).values():
            yield from _dense_tensors(inner) if isinstance(inner, Tensor) else ()
    elif value.is_quantized:
        yield value.dequantize()
    elif not value.is_meta:
        value = value.detach()
        yield value if value.layout == torch.strided else value.to_sparse().coalesce().values()


def _digest(checkpoint: Checkpoint, names: Collection[str], most: int | None) -> bytes:
    digest = hashlib.sha256()
    for name, value in checkpoint.read(names):
        for tensor in _dense_tensors(value):
            flat = tensor.flatten()[:most].clone(memory_format=torch.contiguous_format)
            digest.update(f"{name} {tensor.dtype} {tensor.shape}".encode())
            digest.update(flat.view(torch.uint8).numpy().data)
    return digest.digest()


def _recorded_alike(one: Checkpoint, other: Checkpoint) -> bool:
    """Epochs are left aside: a save after the last one counts one more than a save within it."""
    shared = {"global_step", "step"} & one.counters.keys() & other.counters.keys()
    return all(one.counters[name] == other.counters[name] for name in shared)


def _vagueness(checkpoint: Checkpoint) -> tuple[bool, ...]:
    """Of two copies, the one whose name says more about its place in the run stands for both."""
    name = checkpoint.path.name
    return checkpoint.path.is_symlink(), bool(ALIAS.search(name)), bool(BEST.search(name))


def find_copies(checkpoints: Sequence[Checkpoint]) -> dict[Checkpoint, Checkpoint]:
    """Each checkpoint that has the weights and the step of another, with the better named of the two."""
    by_sample = defaultdict(list)
    # A copy may have been saved without the EMA, say.
    shared = [group for group in checkpoints[0].titles if all(group in c.titles for c in checkpoints)]
    names = {
        c: sorted(name for group in shared or c.titles for name in c.names_in(group)) for c in checkpoints
    }
    for checkpoint in checkpoints:
        # Not at even intervals, which may meet the same constant in every layer.
        sample = Random(0).sample(names[checkpoint], min(len(names[checkpoint]), _SAMPLED_ENTRIES))
        by_sample[_digest(checkpoint, sample, _SAMPLED_ELEMENTS)].append(checkpoint)
    copies = {}
    for suspects in by_sample.values():
        originals: dict[bytes, list[Checkpoint]] = defaultdict(list)
        suspects.sort(key=_vagueness)
        for checkpoint in suspects if len(suspects) > 1 else ():
            same = originals[_digest(checkpoint, names[checkpoint], None)]
            if original := next((other for other in same if _recorded_alike(other, checkpoint)), None):
                copies[checkpoint] = original
            else:
                same.append(checkpoint)
    return copies


def _numbers_of(path: Path) -> tuple[str, tuple[float, ...]]:
    """A path's pattern and the numbers that order it. A fraction is a score or a setting, so it does not."""
    folder, name = os.path.split(os.path.abspath(path))
    labelled = [float(number) for unit in LABELLED for number in labelled_in(name, unit)]
    in_folder, in_name = ([int(n) for n in NUMBER.findall(text) if n.isdecimal()] for text in (folder, name))
    stem = re.sub(r"(\.[a-z]+)+$", "", name)
    return NUMBER.sub("#", f"{folder}/{stem}").casefold(), (*in_folder, *labelled, *in_name)


def _by_name(checkpoints: Sequence[Checkpoint], typed: bool) -> Order:
    named = {checkpoint: _numbers_of(checkpoint.path) for checkpoint in checkpoints}
    series = defaultdict(list)
    for checkpoint, (pattern, _) in named.items():
        series[pattern].append(checkpoint)
    longest = max(series.values(), key=len).copy()
    longest.sort(key=lambda checkpoint: named[checkpoint][1])
    others = [checkpoint for checkpoint in checkpoints if named[checkpoint][0] != named[longest[0]][0]]
    is_numbered = len({named[checkpoint][1] for checkpoint in longest}) == len(longest) > 1
    if is_numbered and not others:
        return Order(longest, "by the numbers in their names")
    for kind in LABELLED:
        counts = {c: float(found[-1]) for c in checkpoints if (found := labelled_in(c.path.name, kind))}
        if len(set(counts.values())) == len(checkpoints) and len({c.path.parent for c in checkpoints}) == 1:
            return Order(sorted(counts, key=counts.__getitem__), f"by the {kind} in their names")
    has_number = is_numbered or SNAPSHOT.search(longest[0].path.name)
    ends = [checkpoint for checkpoint in checkpoints if _ENDS_A_RUN.search(checkpoint.path.name)]
    rest = [checkpoint for checkpoint in checkpoints if checkpoint not in ends]
    if len(ends) == 1 and (len(rest) == 1 or (has_number and others == ends)):
        ordered = rest if len(rest) == 1 else longest
        return Order([*ordered, *ends], f"by their names, with {ends[0].path.name} last")
    is_contradicted = any(
        [named[c][1] for c in found] != sorted(named[c][1] for c in found) for found in series.values()
    )
    if typed and not is_contradicted:
        return Order(list(checkpoints), "as typed")
    unplaced = (others or longest)[0].path
    doubt = f"{unplaced}: neither a recorded step nor its name says where it comes among the others."
    return Order([*others, *longest], "by name, as far as the names tell", doubt)


def in_order(checkpoints: Sequence[Checkpoint], typed: bool) -> Order:
    """Oldest first. `typed` says that the given order is the user's own, not that of a folder's listing."""
    if len(checkpoints) == 1:
        return Order(list(checkpoints), "as typed")
    by_name = _by_name(checkpoints, typed)
    shared = [
        name for name in ("global_step", "epoch", "step") if all(name in c.counters for c in checkpoints)
    ]
    recorded = {c: tuple(c.counters[name] for name in shared) for c in checkpoints}
    distinct = len(set(recorded.values()))
    if distinct == 1:
        return by_name
    ordered = sorted(by_name.checkpoints, key=recorded.__getitem__)
    used = "global_step" if "global_step" in shared else " and ".join(shared)
    if distinct == len(checkpoints):
        return Order(ordered, f"by the {used} that they record")
    one, other = next(pair for pair in pairwise(ordered) if recorded[pair[0]] == recorded[pair[1]])
    doubt = by_name.doubt and f"{other.path}: records the same {used} as {one.path}, but has other weights."
    return Order(ordered, f"by the {used} that they record, and then {by_name.reason}", doubt)
