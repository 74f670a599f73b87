"""Which entries of a model are averaged, and which stay as training left them. See docs/model-state.md."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import combinations

import torch
from torch import Tensor, nn

from awa_torch._checks import check_option
from awa_torch._model.constraints import Constraint, constraint_of, is_table
from awa_torch._model.encoding import is_dtensor
from awa_torch._model.layout import holder_of
from awa_torch._model.mixing import is_averaged
from awa_torch._model.state import ModelState

StateRules = Mapping[str, str]
# The named entries in the second half of a run, oldest first, each with the share of the run then done.
History = Callable[[Collection[str]], Iterable[tuple[float, Mapping[str, Tensor]]]]

_LEAST_PRUNED_SHARE = 0.05
# A table's squared change late in a run, over its variance. Refilling it with other examples gives 2.
_MOST_DRIFT = 0.25
# A sum that restarts each epoch ends at twice its mean size.
_MOST_GROWTH = 1.5


def check_rules(rules: object) -> None:
    if not isinstance(rules, Mapping) or not all(isinstance(pattern, str) for pattern in rules):
        raise TypeError(
            f'state_rules must map patterns to rules, as in {{"*.queue": "keep"}}, not {rules!r}.'
        )
    for pattern, rule in rules.items():
        check_option(rule, f"state_rules[{pattern!r}]", ["average", "keep"])


def check_rules_apply(rules: StateRules | None, state: ModelState) -> None:
    for pattern, rule in (rules or {}).items():
        variables = state.variables()
        names = [name for name in variables if fnmatchcase(name, pattern)]
        if not names:
            raise ValueError(
                f"The pattern {pattern!r} in state_rules matches no key of the model's state dict. "
                f"Keys look like {next(reversed(variables), '')!r}, and * matches any text."
            )
        if rule == "average" and not any(is_averaged(name, variables[name]) for name in names):
            raise ValueError(
                f'{names[0]!r} is no floating tensor, so its rule in state_rules must be "keep".'
            )


def owner_of(name: str) -> str:
    return name.rpartition(".")[0]


def with_companions(names: Collection[str], stored: Collection[str], state: ModelState) -> list[str]:
    """`names`, and the other stored entries that loading a candidate may need or change."""
    variables, owners = state.variables(), set(map(owner_of, names))
    return [
        name
        for name in stored
        if name in names or (owner_of(name) in owners and not isinstance(variables.get(name), nn.Parameter))
    ]


def _is_mask(tensor: Tensor) -> bool:
    return tensor.numel() > 1 and bool(((tensor == 0) | (tensor == 1)).all())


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


def _growing(names: Collection[str], history: History, allow_steady: bool) -> set[str]:
    """The tables that fill up as a sum over the data does, so that a mean would be only partly full."""
    sizes = [
        (done, {name: float(entries[name].float().norm()) for name in names})
        for done, entries in (history(names) if names else ())
    ]
    return {
        name
        for (start, before), (end, after) in combinations(sizes, 2)
        for name in names
        if after[name] > _MOST_GROWTH * before[name] * (end / start if allow_steady else 1)
    }


class Treatment:
    """What becomes of each entry that varied in a run.

    `final` holds the final iterate's entries, and `late()` those of a few snapshots shortly before it.

    Attributes:
        named: The rule of each entry that `rules` names.
        always_kept: Entries that every candidate takes from the final iterate.
        kept: Entries that every mean of several iterates takes from it.
        pruned: For weights that training ended with zeros in, where those are.
        constraints: What else training kept true of weights.
    """

    def __init__(
        self,
        state: ModelState,
        rules: StateRules,
        final: Mapping[str, Tensor],
        late: Callable[[Collection[str]], Sequence[Mapping[str, Tensor]]],
        history: History,
    ) -> None:
        self._model, self._layout, self._final = state.model, state.layout().include(final), final
        self._paths = self._layout.paths
        self.named = {
            name: rule
            for pattern, rule in reversed(list(rules.items()))
            for name in final
            if fnmatchcase(name, pattern)
        }
        free = [name for name in final if name not in self.named]
        masks = {name for name in free if self._is_mask(name)}
        weights = {name for name in free if name not in masks and self._is_weight(name)}
        others = [name for name in free if name not in masks and name not in weights]
        self.always_kept = masks | {name for name, rule in self.named.items() if rule == "keep"}
        sums = self._sums(weights, history)
        weights -= sums
        self.kept = self.always_kept | sums | (set(others) - self._tracking(others, late, history))
        self.pruned = {name: zeros for name in weights if (zeros := self._pruned(name)) is not None}
        self.constraints = {name: found for name in weights if (found := self._constraint(name))}
        self._complex = set(filter(self._is_complex, self.constraints))
        self._final = {}  # a whole copy of the model

    def conform(self, entries: dict[str, Tensor], is_mean: bool) -> list[str]:
        """Make `entries` true to what training kept true. Return the names for which that failed."""
        for name, zeros in self.pruned.items():
            entries[name] = entries[name].masked_fill(zeros, 0)
        broken = []
        for name, constraint in self.constraints.items() if is_mean else ():
            weight = torch.view_as_complex(entries[name]) if name in self._complex else entries[name]
            if constraint.holds(weight):
                continue
            if constraint.nearest:
                weight = constraint.nearest(weight).masked_fill(self.pruned.get(name, torch.tensor(False)), 0)
                entries[name] = torch.view_as_real(weight) if name in self._complex else weight
            if not constraint.holds(weight):
                broken.append(name)
        return sorted(broken)

    def _is_complex(self, name: str) -> bool:
        return bool(getattr(self._layout.variables.get(name), "is_complex", bool)())

    def _constraint(self, name: str) -> Constraint | None:
        final = self._final[name]
        found = constraint_of(torch.view_as_complex(final) if self._is_complex(name) else final)
        if found and found.words == "orthogonal" and is_dtensor(self._layout.variables.get(name)):
            return found._replace(nearest=None)  # a rank has only some of the rows
        return found

    def _sums(self, weights: Collection[str], history: History) -> set[str]:
        """Parameters that no gradient moves, and that hold a sum which restarts."""
        variables = self._layout.variables
        frozen = [
            name
            for name in weights
            if isinstance(variable := variables.get(name), nn.Parameter) and not variable.requires_grad
            if is_table(self._final[name]) and not is_dtensor(variable)
        ]
        # A teacher, or a layer that was frozen late, may grow steadily from zero.
        return _growing(frozen, history, allow_steady=True)

    def _is_mask(self, name: str) -> bool:
        variable = self._layout.variables.get(name)
        if isinstance(variable, nn.Parameter):
            return (
                not variable.requires_grad
                and _is_mask(self._final[name])
                and len(self._final[name].unique()) > 1
            )
        return (name in self._paths or variable is None) and _is_mask(self._final[name])

    def _is_weight(self, name: str) -> bool:
        variable = self._layout.variables.get(name)
        if not is_averaged(name, self._final[name]):
            return False
        if name in self._paths:
            return isinstance(variable, nn.Parameter)
        with suppress(AttributeError):
            if hasattr(holder_of(self._model, name), name.rpartition(".")[2]) and variable is not None:
                return False  # an attribute that its module adds to the state dict, as a metric does
        # A part of a weight that has been folded since, or the state dict's own rendering of some weights.
        return variable is None or bool(self._layout.omitted)

    def _pruned(self, name: str) -> Tensor | None:
        weight = self._final[name]
        share = 1 - int(weight.count_nonzero()) / weight.numel() if is_table(weight) else 0
        return weight == 0 if _LEAST_PRUNED_SHARE <= share < 1 and not self._is_complex(name) else None

    def _tracking(
        self,
        names: list[str],
        late: Callable[[Collection[str]], Sequence[Mapping[str, Tensor]]],
        history: History,
    ) -> set[str]:
        """The buffers that evidently follow the weights."""
        final = self._final
        buffers = {
            name: holder_of(self._model, self._paths[name])
            for name in names
            if name in self._paths and is_averaged(name, final[name])
        }
        found = {name for name, layer in buffers.items() if _is_statistic(self._paths[name], layer)}
        smooth = [name for name in buffers if name not in found and not _is_whole(final[name])]
        tables = [name for name in smooth if is_table(final[name])]
        earlier = late(tables) if tables else []
        drifting = {name for name in tables if _drifts(final[name], [entries[name] for entries in earlier])}
        drifting -= _growing(drifting, history, allow_steady=False)
        # A codebook's counts go with it, and so do the biases in a copy of the weights.
        layers, shapes = {buffers[name] for name in drifting}, {p.shape for p in self._model.parameters()}
        beside = {
            name
            for name in smooth
            if name not in tables and buffers[name] in layers
            if final[name].shape in shapes or (final[name].numel() > 1 and not list(buffers[name].children()))
        }
        return found | drifting | beside


def _is_statistic(path: str, layer: nn.Module) -> bool:
    """A running statistic of a normalisation layer, rather than one of the data alone."""
    normalises = hasattr(layer, "track_running_stats") or bool(list(layer.parameters(recurse=False)))
    return normalises and path.rpartition(".")[2].startswith("running_")
