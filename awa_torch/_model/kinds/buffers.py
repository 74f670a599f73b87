"""State that is no weight. It is averaged if it evidently follows the weights, and otherwise kept."""

from collections.abc import Collection, Sequence
from itertools import combinations

import torch
from torch import Tensor

from awa_torch._model.encoding import is_table
from awa_torch._model.kinds.description import Description
from awa_torch._model.kinds.kind import Kind, StateRules, Trained, note_on_kept
from awa_torch._model.mixing import is_averaged

# A table's squared change late in a run, over its variance. Refilling it with other examples gives 2.
_MOST_DRIFT = 0.25
# A sum that restarts each epoch ends at twice its mean size.
_MOST_GROWTH = 1.5


def _is_weight(trained: Trained, name: str) -> bool:
    facts = trained.description[name]
    # One that is gone was a part of a weight that has been folded since.
    is_weight = facts.is_parameter if facts.is_held else facts.is_rendered or not facts.exists
    return is_weight and is_averaged(name, trained.final[name])


def _is_whole(tensor: Tensor) -> bool:
    return torch.equal(tensor.float(), tensor.float().round())


def _drifts(final: Tensor, earlier: Sequence[Tensor]) -> bool:
    """Whether a table's entries move a little at a time, and it has no unit length that a mean would spoil."""
    final = final.float()
    axes = [axis for axis, size in enumerate(final.shape) if size > 1]
    if any(((final.norm(dim=axis) - 1).abs() < 1e-2).all() for axis in axes):
        return False
    variance = min(float(final.var(axis).mean()) for axis in axes)
    # Of a long queue only a part is new, and the rest differs by rounding at most.
    changes = [(final - table)[(final - table).square() > 1e-6 * variance] for table in earlier]
    return all(float(change.square().mean()) < _MOST_DRIFT * variance for change in changes if len(change))


def _growing(trained: Trained, names: Collection[str], allow_steady: bool) -> set[str]:
    """The entries that fill up as a sum over the data does, so that a mean would be only partly full."""
    sizes = []
    for number, done in enumerate(trained.progress if names else ()):
        if done >= 0.5:
            entries = trained.read(number, names)
            sizes.append((done, {name: float(entries[name].float().norm()) for name in names}))
    return {
        name
        for (start, before), (end, after) in combinations(sizes, 2)
        for name in names
        if after[name] > _MOST_GROWTH * before[name] * (end / start if allow_steady else 1)
    }


def _sums(trained: Trained, weights: Collection[str]) -> set[str]:
    """Parameters that no gradient moves, and that hold a sum which restarts."""
    frozen = [
        name
        for name in weights
        if (facts := trained.description[name]).is_parameter
        if not (facts.trains or facts.shard) and is_table(trained.final[name])
    ]
    # A teacher, or a layer that was frozen late, may grow steadily from zero.
    return _growing(trained, frozen, allow_steady=True)


def _drifting_tables(trained: Trained, tables: list[str]) -> set[str]:
    count = len(trained.progress)
    late = {max(number, 0) for number in (count - 2, count - 3, 3 * count // 4 - 1)}
    earlier = [trained.read(number, tables) for number in late] if tables and count else []
    drifting = {name for name in tables if _drifts(trained.final[name], [old[name] for old in earlier])}
    return drifting - _growing(trained, drifting, allow_steady=False)


def _following(trained: Trained, names: Collection[str]) -> set[str]:
    """The buffers that evidently follow the weights."""
    final, description = trained.final, trained.description
    layers = {n: description[n].layer for n in names if description[n].is_held and is_averaged(n, final[n])}
    statistics = {name for name in layers if description[name].is_statistic}
    smooth = [name for name in layers if name not in statistics and not _is_whole(final[name])]
    drifting = _drifting_tables(trained, [name for name in smooth if is_table(final[name])])
    # A codebook's counts go with it, and so do the biases in a copy of the weights.
    owners, shapes = {layers[name] for name in drifting}, description.parameter_shapes
    beside = {
        name
        for name in smooth
        if not is_table(final[name]) and layers[name] in owners
        if list(final[name].shape) in shapes or (final[name].numel() > 1 and description[name].in_leaf)
    }
    return statistics | drifting | beside


def _undecided(trained: Trained, kept: Collection[str]) -> set[str]:
    """Of the buffers that do not evidently follow the weights, those that a mean would not evidently spoil."""
    final, description = trained.final, trained.description
    smooth = {
        name
        for name in kept
        if description[name].is_held and is_averaged(name, final[name]) and final[name].numel() > 1
        if final[name].isfinite().all() and not (_is_whole(final[name]) or description[name].in_observer)
    }
    return smooth - _growing(trained, smooth, allow_steady=True)


class Buffers(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        weights = {name for name in names if _is_weight(trained, name)}
        others, sums = set(names) - weights, _sums(trained, weights)
        self.claimed = others | sums
        self.kept_in_means = self.claimed - _following(trained, others)
        self.undecided = _undecided(trained, others & self.kept_in_means) if trained.progress else ()

    @staticmethod
    def looks_at(description: Description, rules: StateRules, name: str, entry: Tensor) -> bool:
        facts = description[name]
        return not (facts.is_held and facts.trains and is_averaged(name, entry))

    def notes(self) -> list[str]:
        return note_on_kept(self.kept_in_means)
