"""What training may keep true of a weight, by projecting it after each step, and a mean of iterates does not.

A constraint is known by the final iterate meeting it more exactly than chance allows.
"""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from awa_torch._model.encoding import is_table
from awa_torch._model.kinds.description import Description
from awa_torch._model.kinds.kind import Kind, StateRules, Trained, listed
from awa_torch._model.kinds.pruning import pruned_zeros
from awa_torch._model.mixing import summing_dtype

_MOST_LEVELS = 16
_LEAST_ENTRIES_PER_LEVEL = 16
_SAMPLED_ENTRIES = 4096


class Constraint(NamedTuple):
    """`words` complete "training kept it ...". `nearest` gives the closest tensor that meets it, if any."""

    words: str
    holds: Callable[[Tensor], bool]
    nearest: Callable[[Tensor], Tensor]
    spans_rows: bool = False


def _widened(weight: Tensor) -> Tensor:
    return weight.to(summing_dtype(weight.dtype))


def _tolerance(weight: Tensor) -> float:
    """One vector's length is near 1 by chance far more often than those of all the rows of a table."""
    return max(1e-4, torch.finfo(weight.dtype).eps) if is_table(weight) else 5e-7


def _lengths(weight: Tensor, axes: tuple[int, ...]) -> Tensor:
    lengths: Tensor = torch.linalg.vector_norm(_widened(weight), dim=axes, keepdim=True)
    return lengths


def _has_unit_length(axes: tuple[int, ...], weight: Tensor) -> bool:
    return bool(((_lengths(weight, axes) - 1).abs() <= _tolerance(weight)).all())


def _normalised(axes: tuple[int, ...], weight: Tensor) -> Tensor:
    return (weight / _lengths(weight, axes)).nan_to_num(0, 0, 0).to(weight.dtype)


def _is_orthogonal(shape: tuple[int, ...], weight: Tensor) -> bool:
    matrices = _widened(weight).reshape(shape)
    wide = matrices if shape[-2] <= shape[-1] else matrices.mH
    errors = wide @ wide.mH - torch.eye(min(shape[-2:]), device=weight.device)
    return bool((errors.abs() <= 2 * _tolerance(weight)).all())


def _orthogonalised(shape: tuple[int, ...], weight: Tensor) -> Tensor:
    left, values, right = torch.linalg.svd(_widened(weight).reshape(shape), full_matrices=False)
    if values.min() < _tolerance(weight):
        return weight  # the iterates cancel, so no matrix is the nearest
    nearest: Tensor = (left @ right).reshape(weight.shape).to(weight.dtype)
    return nearest


def _has_diagonal(diagonal: Tensor, weight: Tensor) -> bool:
    return torch.equal(weight.diagonal(0, -2, -1), diagonal.to(weight))


def _with_diagonal(diagonal: Tensor, weight: Tensor) -> Tensor:
    return weight.diagonal_scatter(diagonal.to(weight), 0, -2, -1)


def _unit_axes(weight: Tensor) -> list[tuple[int, ...]]:
    """The ways of cutting it into rows, columns or filters that all have length 1."""
    axes = tuple(range(weight.ndim))
    sizes = {cut: math.prod(weight.shape[axis] for axis in cut) for cut in (*zip(axes), axes[1:], axes[:-1])}
    mean_square = float(_lengths(weight, axes)) ** 2 / weight.numel()
    likely = [cut for cut, size in sizes.items() if size > 1 and abs(mean_square * size - 1) < 0.1]
    return [cut for cut in likely if _has_unit_length(cut, weight)]


def _levels(weight: Tensor) -> Tensor | None:
    """The values of a binary, ternary or clustered weight."""
    if weight.is_complex() or len(_widened(weight.flatten()[:_SAMPLED_ENTRIES]).unique()) > _MOST_LEVELS:
        return None
    levels: Tensor = _widened(weight).unique()
    # A sparse weight has few values too.
    most = min(_MOST_LEVELS, int(weight.count_nonzero()) // _LEAST_ENTRIES_PER_LEVEL)
    return levels if 1 < len(levels) <= most else None


def _is_among(levels: Tensor, weight: Tensor) -> bool:
    return bool(torch.isin(_widened(weight), levels.to(weight.device)).all())


def _rounded(levels: Tensor, weight: Tensor) -> Tensor:
    levels = levels.to(weight.device)
    places = torch.bucketize(weight.to(levels.dtype).contiguous(), (levels[:-1] + levels[1:]) / 2)
    return levels[places].to(weight.dtype)


def _constraint_of(final: Tensor) -> Constraint | None:
    if final.numel() < 2 or final.dtype.itemsize < 2:
        return None
    if is_table(final) and (levels := _levels(final)) is not None:
        return Constraint(f"to {len(levels)} values", partial(_is_among, levels), partial(_rounded, levels))
    if cuts := _unit_axes(final):
        # As one matrix of filters, or as a stack of matrices.
        for shape in ((len(final), final[0].numel()), tuple(final.shape)) if final.ndim > 1 else ():
            if min(shape[-2:]) > 1 and _is_orthogonal(shape, final):
                return Constraint(
                    "orthogonal",
                    partial(_is_orthogonal, shape),
                    partial(_orthogonalised, shape),
                    spans_rows=True,
                )
        return Constraint("at length 1", partial(_has_unit_length, cuts[0]), partial(_normalised, cuts[0]))
    # torch's orthogonal parametrisation truncates these signs to integers, so a rounding error makes them 0.
    if (
        final.ndim > 1
        and min(final.shape[-2:]) > 1
        and ((signs := final.diagonal(0, -2, -1)).abs() == 1).all()
    ):
        signs = signs.clone()
        return Constraint(
            "with signs on its diagonal", partial(_has_diagonal, signs), partial(_with_diagonal, signs)
        )
    return None


class Constraints(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        description = trained.description
        self._read_final = partial(trained.read, len(trained.progress) - 1)
        self._complex = {name for name in names if description[name].is_complex}
        found = {name: _constraint_of(self._weight(name, trained.final[name])) for name in names}
        self._constraints = {name: constraint for name, constraint in found.items() if constraint}
        self._zeros = {
            name: pruned_zeros(trained.final[name], description[name]) for name in self._constraints
        }
        # A shard lacks the other ranks' rows, to which its own must be orthogonal too.
        self.kept_in_means = [
            name
            for name, constraint in self._constraints.items()
            if constraint.spans_rows and description[name].shard
        ]
        self.adjusted = [name for name in self._constraints if name not in self.kept_in_means]

    @staticmethod
    def looks_at(description: Description, rules: StateRules, name: str, entry: Tensor) -> bool:
        return (
            _constraint_of(torch.view_as_complex(entry) if description[name].is_complex else entry)
            is not None
        )

    def _weight(self, name: str, entry: Tensor) -> Tensor:
        return torch.view_as_complex(entry) if name in self._complex else entry

    def adjust(self, entries: dict[str, Tensor], is_mean: bool) -> None:
        for name in entries.keys() & self.adjusted if is_mean else ():
            constraint, weight = self._constraints[name], self._weight(name, entries[name])
            if constraint.holds(weight):
                continue
            weight = constraint.nearest(weight)
            if (zeros := self._zeros[name]) is not None:
                weight = weight.masked_fill(zeros, 0)
            if constraint.holds(weight):
                entries[name] = torch.view_as_real(weight) if name in self._complex else weight
            else:  # the iterates cancel
                entries[name] = self._read_final([name])[name].clone()

    def notes(self) -> list[str]:
        kept = [f"{name} {constraint.words}" for name, constraint in self._constraints.items()]
        return [f"As in training, averages keep {listed(kept)}."] if kept else []
