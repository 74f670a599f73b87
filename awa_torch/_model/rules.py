"""Which entries of a model are averaged, and which stay as training left them. See docs/model-state.md."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from awa_torch._checks import check_option
from awa_torch._model.layout import holder_of
from awa_torch._model.mixing import is_averaged
from awa_torch._model.state import ModelState

StateRules = Mapping[str, str]

_LEAST_PRUNED_SHARE = 0.05
# A table's squared change late in a run, over its variance. Refilling it with other examples gives 2.
_MOST_DRIFT = 0.25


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


def _is_table(tensor: Tensor) -> bool:
    return sum(size > 1 for size in tensor.shape) > 1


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


class Treatment:
    """What becomes of each entry that varied in a run.

    `final` holds the final iterate's entries, and `late()` those of a few snapshots shortly before it.

    Attributes:
        named: The rule of each entry that `rules` names.
        always_kept: Entries that every candidate takes from the final iterate.
        kept: Entries that every mean of several iterates takes from it.
        pruned: For weights that training ended with zeros in, where those are.
    """

    def __init__(
        self,
        state: ModelState,
        rules: StateRules,
        final: Mapping[str, Tensor],
        late: Callable[[Collection[str]], Sequence[Mapping[str, Tensor]]],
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
        self.kept = self.always_kept | (set(others) - self._tracking(others, late))
        self.pruned = {name: zeros for name in weights if (zeros := self._pruned(name)) is not None}
        self._final = {}  # a whole copy of the model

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
        share = 1 - int(weight.count_nonzero()) / weight.numel() if _is_table(weight) else 0
        is_complex = getattr(self._layout.variables.get(name), "is_complex", bool)()
        return weight == 0 if _LEAST_PRUNED_SHARE <= share < 1 and not is_complex else None

    def _tracking(
        self, names: list[str], late: Callable[[Collection[str]], Sequence[Mapping[str, Tensor]]]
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
        tables = [name for name in smooth if _is_table(final[name])]
        earlier = late(tables) if tables else []
        drifting = {name for name in tables if _drifts(final[name], [entries[name] for entries in earlier])}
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
