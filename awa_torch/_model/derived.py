"""What a model derives from its weights, and so must derive again when they are replaced."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from awa_torch._model.encoding import is_dtensor

_POWER_ITERATIONS = 50

# Takes a cache, by its name, from a module.
Drop = Callable[[nn.Module, str], None]
# Kept here, since anything set on a module would end up in the user's pickles.
_CACHES: WeakKeyDictionary[nn.Module, dict[str, Drop]] = WeakKeyDictionary()


def may_merge(layer: nn.Module) -> bool:
    """A layer with a `train` of its own may merge an adapter into its weights."""
    return type(layer).train is not nn.Module.train


def reacts_to_mode(model: nn.Module) -> bool:
    kinds = {type(module) for module in model.modules()}
    return any(kind.train is not nn.Module.train or kind.eval is not nn.Module.eval for kind in kinds)


@contextmanager
def in_mode(model: nn.Module, training: bool) -> Iterator[None]:
    """Some modules fold weights together or fill caches in `eval()`, and undo that in `train()`."""
    if not reacts_to_mode(model):
        yield
        return
    modes = [(module, module.training) for module in model.modules()]
    _set_mode(model, training)
    try:
        yield
    finally:
        _set_mode(model, modes[0][1])
        for module, was_training in modes:
            if module.training != was_training:
                _set_mode(module, was_training)


def _set_mode(module: nn.Module, training: bool) -> None:
    if training:
        module.train()
    else:
        module.eval()


def _weight_hooks(model: nn.Module) -> Iterator[tuple[nn.Module, Any]]:
    """torch's older reparametrisations. It has no public way to list them."""
    for module in model.modules():
        for hook in module._forward_pre_hooks.values():
            if isinstance(hook, BasePruningMethod | WeightNorm | SpectralNorm):
                yield module, hook


def drop_at_loads(caches: Iterable[tuple[nn.Module, str]], drop: Drop) -> None:
    for module, name in caches:
        _CACHES.setdefault(module, {})[name] = drop


@torch.no_grad()
def derive_again(model: nn.Module) -> None:
    for module in model.modules() if _CACHES else ():
        for name, drop in _CACHES.get(module, {}).items():
            drop(module, name)
    torch.clear_autocast_cache()
    getattr(parametrize, "_cache", {}).clear()
    for module, hook in _weight_hooks(model):
        if any(map(is_dtensor, module.parameters(recurse=False))):
            continue  # only a forward pass has the whole weight
        if isinstance(hook, SpectralNorm):
            setattr(module, hook.name, hook.compute_weight(module, do_power_iteration=False))
        else:
            hook(module, ())


def _spectral_norms(model: nn.Module) -> Iterator[tuple[Any, nn.Module, list[Tensor], Callable[[], Any]]]:
    """What holds the number of iterations, the layer, its two vectors, and the call that iterates."""
    for module, hook in _weight_hooks(model):
        if isinstance(hook, SpectralNorm):
            vectors = [getattr(module, f"{hook.name}_{side}") for side in "uv"]
            yield hook, module, vectors, partial(hook.compute_weight, module, do_power_iteration=True)
    for chain in model.modules():
        if isinstance(chain, parametrize.ParametrizationList):
            for link in chain:
                if hasattr(link, "n_power_iterations"):
                    yield link, chain, list(link.buffers()), chain


def power_vectors(model: nn.Module) -> set[int]:
    """The ids of the buffers in which spectral norms keep their singular vectors."""
    return {id(vector) for _, _, vectors, _ in _spectral_norms(model) for vector in vectors}


@torch.no_grad()
def iterate_powers(model: nn.Module, stale: Collection[int]) -> None:
    """Fit spectral norms to the present weights, where the id of one of their vectors is in `stale`."""
    for norm, layer, vectors, iterate in _spectral_norms(model):
        if not any(id(vector) in stale for vector in vectors) or any(map(is_dtensor, layer.parameters())):
            continue
        settings = {key: vars(norm)[key] for key in ("n_power_iterations", "training") if key in vars(norm)}
        vars(norm).update(dict.fromkeys(settings, True) | {"n_power_iterations": _POWER_ITERATIONS})
        try:
            with torch.autocast(vectors[0].device.type, enabled=False):
                iterate()
        finally:
            vars(norm).update(settings)
    derive_again(model)
