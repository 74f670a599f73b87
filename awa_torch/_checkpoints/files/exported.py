"""Write a mean of one of our own runs: as a state dict, or in the form of another checkpoint."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from awa_torch._checkpoints.files.checkpoint import MAIN, WRAPPERS, Checkpoint
from awa_torch._checkpoints.files.layout import SUFFIXES
from awa_torch._checkpoints.files.mixing import Mixture
from awa_torch._checkpoints.files.output import Output
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.files.weight_files import stream_safetensors, write_torch
from awa_torch._checkpoints.files.writing import output_bytes, plan_output, write_at
from awa_torch._messages import Caution
from awa_torch._model.fingerprints import digests
from awa_torch._model.kinds.kind import listed
from awa_torch._storage.reading.exports import WatchedRun, needs_the_model

Renaming = Callable[[str], str]


class StateDict:
    """The model's own keys, in a safetensors or a torch file."""

    def __init__(self, run: WatchedRun) -> None:
        self._run = run
        self._names = [name for name in run.description.entries if name in run.shapes]

    def check(self, output: Output) -> None:
        if not output.path.name.endswith(SUFFIXES) or output.path.suffix == ".ckpt":
            raise ValueError(
                f"{output.path}: a run stores only weights, so end the output in .safetensors or .pt. For a folder "
                "or a .ckpt, pass --like with a checkpoint whose form it is to take."
            )
        unfit = [name for name in self._names if self._run.description[name].is_bytes]
        if unfit and output.path.suffix == ".safetensors":
            raise ValueError(
                f"{unfit[0]!r} is not a plain tensor, so safetensors cannot hold it. Write a .pt."
            )
        output.check_free(False, [])

    def _outline(self, name: str) -> Tensor:
        dtype = getattr(torch, self._run.description[name].dtype or "uint8")
        return torch.empty(self._run.shapes[name], dtype=dtype, device="meta")

    def size(self, output: Path) -> int:
        return sum(self._outline(name).nbytes * len(self._run.description[name].keys) for name in self._names)

    def lines(self, output: Path | None) -> list[str]:
        remark = (
            "the run did not store its frozen base, so the output lacks it. Load it over that base with "
            "strict=False, or pass --like with one of the run's checkpoints."
        )
        return [Caution(remark)] if self._run.timeline.fingerprints else []

    def write(self, weights: Tensor, target: Path) -> None:
        description = self._run.description
        values = (
            (key, value)
            for name, value in self._run.entries(weights, self._names)
            for key in description[name].keys
        )
        if target.suffix == ".safetensors":
            outlines = {key: self._outline(name) for name in self._names for key in description[name].keys}
            stream_safetensors(target, outlines, values)
        else:
            write_torch(target, dict(values))


def _without_adapter(adapter: str) -> Renaming:
    """PEFT leaves an adapter's name out of the keys that it saves."""
    pattern = re.compile(rf"(\.modules_to_save)?\.{re.escape(adapter)}(?=\.|$)")
    return lambda key: pattern.sub("", key, count=1)


def _renamed(inner: Renaming, old: str, new: str, key: str) -> str:
    key = inner(key)
    return new + key.removeprefix(old) if key.startswith(old) else ""


def _renamings(key: str, names: Collection[str], adapters: Collection[str]) -> Iterator[Renaming]:
    """The ways in which a checkpoint may have that key under one of its `names`. A host may add or drop a prefix."""
    inners: list[Renaming] = [str, *map(_without_adapter, adapters)]
    for inner in inners:
        own = inner(key)
        prefixes = [("", name.removesuffix(own)) for name in names if name.endswith(f".{own}")]
        prefixes += [(own.removesuffix(name), "") for name in names if own.endswith(f".{name}")]
        yield from (partial(_renamed, inner, old, new) for old, new in [("", ""), *prefixes])


class _Replaced(Mixture):
    """A checkpoint with other values for some entries."""

    def __init__(self, like: Checkpoint, values: Callable[[Collection[str]], dict[str, Any]]) -> None:
        super().__init__([like], [1.0], Roles())
        self._new_values = values

    def state(self, names: Collection[str]) -> dict[str, Any]:
        return self._new_values(names)


class Like:
    """Another checkpoint, with the run's mean in place of its weights. Every entry of both must be accounted for."""

    def __init__(self, run: WatchedRun, like: Checkpoint) -> None:
        self._run, self.like = run, like
        if MAIN not in like.titles:
            held = ", ".join(map(repr, like.titles.values()))
            raise ValueError(f"{like.path}: several state dicts ({held}). Choose one with --key.")
        self._sources, problem = self._matched(MAIN)
        if problem:
            raise needs_the_model(f"--like {like.path}", f"does not fit the run: {problem}")
        self._check_base()
        self._others = [group for group in like.titles if group != MAIN and not self._take_if_twin(group)]

    def _matched(self, group: str) -> tuple[dict[str, str], str | None]:
        """For each entry of that group the run's, and what does not fit."""
        run, prefix = self._run, f"{group.lstrip('/')}: " if group else ""
        names = {name.removeprefix(prefix) for name in self.like.names_in(group)}
        keys = {key: name for name, facts in run.description.entries.items() for key in facts.keys}
        bare = {WRAPPERS.sub("", key): name for key, name in keys.items()}
        keys = bare if len(bare) == len(keys) else keys  # as a Checkpoint names its entries
        sample = next((key for key, name in keys.items() if name in run.varying), next(iter(keys)))
        options = [
            {prefix + renamed: name for key, name in keys.items() if (renamed := rename(key)) in names}
            for rename in _renamings(sample, names, run.description.adapters)
        ]
        sources = min(options, key=lambda sources: (self._misfit(group, sources) is not None, -len(sources)))
        return sources, self._misfit(group, sources)

    def _misfit(self, group: str, sources: dict[str, str]) -> str | None:
        run, like = self._run, self.like
        if lacking := run.varying.difference(sources.values()):
            return f"it has no place for {listed(lacking)}"
        if unknown := set(like.names_in(group)).difference(sources):
            return f"the run's model has no {listed(unknown)}"
        for key, name in sources.items():
            shape = like.entries[key].shape
            if name in run.shapes and not run.description[name].is_bytes and shape != run.shapes[name]:
                return f"{key!r} has the shape {shape} there, and {run.shapes[name]} in the run"
        return None

    def _take_if_twin(self, group: str) -> bool:
        """A trainer may save its model twice, and neither copy may keep the old weights."""
        sources, problem = self._matched(group)
        if problem:
            return False
        ours, theirs = ({name: key for key, name in side.items()} for side in (self._sources, sources))
        # Another model may share some layers, so every weight that trained has to agree.
        trained = [name for name in self._run.varying if self._run.description[name].trains]
        pairs = ([value for _, value in self.like.read([ours[name], theirs[name]])] for name in trained)
        if is_twin := bool(trained) and all(torch.equal(*pair) for pair in pairs):
            self._sources |= sources
        return is_twin

    def _check_base(self) -> None:
        """A fingerprint is of the bits, so a base that was saved in another dtype, or in shards, cannot be checked."""
        expected, description = self._run.timeline.fingerprints, self._run.description
        for key, name in self._sources.items():
            if expected.get(name) and not description[name].shard:
                ((_, value),) = self.like.read([key])
                is_comparable = str(getattr(value, "dtype", "")) == f"torch.{description[name].dtype}"
                if is_comparable and digests({name: value})[name] != expected[name]:
                    raise ValueError(
                        f"--like {self.like.path}: its {key!r} is not that of the frozen base which the run trained "
                        "on. Name one of the run's own checkpoints."
                    )

    def check(self, output: Output) -> None:
        output.check([self.like], [])

    def size(self, output: Path) -> int:
        return output_bytes(self.like, plan_output(output, self.like, self._others))

    def lines(self, output: Path | None) -> list[str]:
        plan = plan_output(output, self.like, self._others)
        lists = {f"Copied from {self.like.path}": plan.copied, "Left out": plan.left_out}
        stale = [
            Caution(
                f"{self.like.titles[group]} is not averaged. To put the average there, name it with --key."
            )
            for group in self._others
        ]
        return [*(f"{heading}: {listed(names)}." for heading, names in lists.items() if names), *stale]

    def _values(self, weights: Tensor, keys: Collection[str]) -> dict[str, Any]:
        stored = dict.fromkeys(self._sources[key] for key in keys if self._sources[key] in self._run.shapes)
        means, values = dict(self._run.entries(weights, stored)), {}
        for key, theirs in self.like.read(keys):
            name = self._sources[key]
            if isinstance(means.get(name), Tensor) and isinstance(theirs, Tensor):
                means[name] = means[name].to(theirs.dtype)
            values[key] = means.get(name, theirs)
        return {key: values[key] for key in keys}

    def write(self, weights: Tensor, target: Path) -> None:
        mixture = _Replaced(self.like, lambda keys: self._values(weights, keys))
        write_at(target, mixture, plan_output(target, self.like, self._others))
