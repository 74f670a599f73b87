"""Tell a broken model from a merely worse one by its outputs on one batch, knowing nothing of the module."""

import math
import statistics
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch._model.batches import leaves
from awa_torch._model.encoding import plain
from awa_torch._model.mixing import is_averaged
from awa_torch._model.sandbox.modes import evaluating

# Averaging shrinks outputs as a matter of course, so the lower limit is the wider.
_MOST_GROWTH = 50
_MOST_SHRINKAGE = 10_000
_LOSS = "the loss"

# The largest magnitude in each watched output. It is NaN if any value is.
Peaks = dict[str, float]


class UnsoundResultError(RuntimeError):
    """The chosen model is broken."""


def _peak(output: Any, least_ndim: int) -> float | None:
    tensors = [plain(leaf) for leaf in leaves(output) if is_averaged("", leaf) and not leaf.is_nested]
    tensors = [tensor for tensor in tensors if tensor.numel() and tensor.ndim >= least_ndim]
    # Minus infinity is how logits are masked.
    peaks = [float(t.float().nan_to_num(math.nan, math.inf, 0).abs().max()) for t in tensors]
    return math.nan if any(map(math.isnan, peaks)) else max(peaks, default=None)


def watch(model: nn.Module, forward: Callable[[], Any]) -> Peaks:
    """The peaks of the outermost modules that `forward` calls, and of the last layer, which a softmax may hide."""
    outer: dict[str, float | None] = {}
    names = {
        module: f"the output of {name or 'the model'}"
        for name, module in model.named_modules()
        if next(module.parameters(), None) is not None and not isinstance(module, torch.jit.ScriptModule)
    }
    depth, last = 0, {}

    def enter(*_: Any) -> None:
        nonlocal depth
        depth += 1

    def leave(module: nn.Module, _: Any, output: Any) -> None:
        nonlocal depth, last
        depth -= 1
        if depth == 0:
            outer.setdefault(names[module], _peak(output, 1))
        elif isinstance(output, Tensor) and next(module.parameters(recurse=False), None) is not None:
            last = {names[module]: output}

    with ExitStack() as hooks, evaluating(model):
        for module in names:
            hooks.enter_context(module.register_forward_pre_hook(enter))
            hooks.enter_context(module.register_forward_hook(leave, always_call=True))
        try:
            loss = _peak(forward(), 0)
        except Exception:
            loss = math.nan
        peaks = outer | {name: _peak(output, 1) for name, output in last.items()}
    # A loss has no scale to keep to: the best snapshot's may be next to nothing.
    peaks[_LOSS] = math.nan if loss is not None and math.isnan(loss) else 0.0
    return {name: peak for name, peak in peaks.items() if peak is not None}


def fault(result: Peaks, final: Peaks, snapshots: Sequence[Peaks] = ()) -> str | None:
    """What is wrong with `result`, if it is unlike both the final iterate and a typical snapshot."""
    for name, peak in result.items():
        others = [found[name] for found in snapshots if math.isfinite(found.get(name, math.nan))]
        usual = [final[name]] if math.isfinite(final.get(name, math.nan)) else []
        if not math.isfinite(peak):
            if usual:
                return "the loss fails on it, or is NaN" if name == _LOSS else f"{name} is not finite"
            continue
        usual += [statistics.median_low(others)] if others else []
        if usual and not min(usual) / _MOST_SHRINKAGE <= peak <= (max(usual) or math.inf) * _MOST_GROWTH:
            return f"{name} reaches {peak:.3g}, where the snapshots' reaches {max(usual):.3g}"
    return None
