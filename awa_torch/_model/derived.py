"""What a model derives from its weights, and so must derive again when they are replaced."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from awa_torch._model.encoding import is_dtensor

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


def weight_hooks(model: nn.Module) -> Iterator[tuple[nn.Module, Any]]:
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
    for module, hook in weight_hooks(model):
        if any(map(is_dtensor, module.parameters(recurse=False))):
            continue  # only a forward pass has the whole weight
        if isinstance(hook, SpectralNorm):
            setattr(module, hook.name, hook.compute_weight(module, do_power_iteration=False))
        else:
            hook(module, ())


class Normalised(NamedTuple):
    """A weight under a spectral norm."""

    settings: Any  # what holds the number of iterations
    layer: nn.Module
    vectors: list[Tensor]
    iterate: Callable[[], Any]


def spectral_norms(model: nn.Module) -> Iterator[Normalised]:
    for module, hook in weight_hooks(model):
        if isinstance(hook, SpectralNorm):
            vectors = [getattr(module, f"{hook.name}_{side}") for side in "uv"]
            yield Normalised(
                hook, module, vectors, partial(hook.compute_weight, module, do_power_iteration=True)
            )
    for chain in model.modules():
        if isinstance(chain, parametrize.ParametrizationList):
            for link in chain:
                if "n_power_iterations" in vars(link):
                    yield Normalised(link, chain, list(link.buffers()), chain)
