"""Put entries into a model, and see that they arrived."""

from collections import OrderedDict
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from awa_torch._messages import describe
from awa_torch._model.encoding import decode, holds, is_stored_as_bytes, plain
from awa_torch._model.layout import Layout, accepts, holder_of


def load_entries(model: nn.Module, layout: Layout, entries: Mapping[str, Tensor], exact: bool) -> None:
    """`load_state_dict` goes first, for its hooks. What it did not take is then copied in directly.

    Unless `exact`, a buffer may stay as those hooks set it: they may have derived it from the new weights.
    """
    failure: Exception | None = None
    try:
        taken = _offer(model, layout, _state_dict_of(layout, entries))
    except Exception as error:
        taken, failure = set(), error
    layout = Layout(model).include(entries)
    paths = layout.paths
    # Then the state dict's own values are all that there is of the weights.
    by_proxy = any(p.requires_grad for p in layout.omitted.values()) and not layout.omitted.keys() & entries
    for name, stored in entries.items():
        value = layout.variables.get(name)
        if name in paths and not is_stored_as_bytes(name, value):
            if (not exact and name in taken and not isinstance(value, nn.Parameter)) or holds(
                name, value, stored
            ):
                continue
            arrived = holds(name, _overwrite(model, paths[name], value, stored), stored)
        elif by_proxy and stored.is_floating_point() and isinstance(value, Tensor):
            arrived = torch.allclose(plain(value).to(stored), stored, rtol=1e-2, atol=1e-5, equal_nan=True)
        else:
            arrived = name in layout.variables and (failure is None or holds(name, value, stored))
        if not arrived:
            cause = f"failed with {describe(failure)}" if failure else "does not take what state_dict gives"
            raise RuntimeError(
                f"{name!r} could not be loaded: the model's load_state_dict {cause}"
            ) from failure


def _state_dict_of(layout: Layout, entries: Mapping[str, Tensor]) -> dict[str, Any]:
    paths, variables = layout.paths, layout.variables
    # A converted copy may have lost precision, so such copies go back in only if there is news among them.
    copies = {name for name, v in variables.items() if name not in paths and not is_stored_as_bytes(name, v)}
    news = any(not holds(name, variables[name], entries[name]) for name in copies & entries.keys())
    given = {}
    for key, name in layout.names.items():
        shown = layout.state[key]
        if name in copies:
            if news:
                # The module may keep the very tensor that it is given.
                value = decode(key, entries[name], shown) if name in entries else shown
                given[key] = value.to(shown.device, copy=True)
        elif name in entries:
            given[key] = decode(key, entries[name], variables[name])
        elif shown is variables.get(name):
            given[key] = shown
    return given


def _offer(model: nn.Module, layout: Layout, given: dict[str, Any]) -> Collection[str]:
    """The names that `load_state_dict` took, under the state dict's keys or else under the modules' own."""

    def refused(keys: Mapping[str, str]) -> list[str]:
        state = OrderedDict((keys.get(key, key), value) for key, value in given.items())
        vars(state).update(getattr(layout.state, "__dict__", {}))  # each module's format version
        lenient = {"strict": False} if accepts(model.load_state_dict, "strict") else {}
        outcome = model.load_state_dict(state, **lenient)
        unexpected = set(getattr(outcome, "unexpected_keys", state))  # an override may not say
        return [key for key in given if keys.get(key, key) in unexpected]

    if left := refused({}):
        keys = layout.module_keys()
        if any(keys[key] != key for key in left):
            left = refused(keys)
    return {layout.names[key] for key in given.keys() - left}


def _overwrite(model: nn.Module, path: str, live: Any, stored: Tensor) -> Any:
    """Return what the model then holds at `path`."""
    if is_lazy(live):
        live.materialize(stored.shape)
    if plain(live.detach()).shape == stored.shape:
        with torch.inference_mode(live.is_inference()), torch.no_grad():
            plain(live.detach()).copy_(stored)
    elif not isinstance(live, nn.Parameter):
        holder, key = holder_of(model, path), path.rpartition(".")[2]
        setattr(holder, key, decode(key, stored, live).to(live, copy=True))
        return getattr(holder, key)
    return live
