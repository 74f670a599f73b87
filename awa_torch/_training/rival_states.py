"""Read a model from elsewhere, be it a module, a state dict or a file, as entries of the model that we average."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load, load_file
from torch import Tensor, nn

from awa_torch._messages import describe
from awa_torch._model.encoding import encode, plain
from awa_torch._model.layout import canonical
from awa_torch._model.state import ModelState, staged
from awa_torch._report.result import ROWS
from awa_torch._storage import is_url, read_url
from awa_torch._storage.files.formats import format_of
from awa_torch._storage.files.modules import is_module, state_dict_of
from awa_torch._storage.files.pickles import NeedsCodeError, load_torch

Tensors = dict[str, Tensor]
_USUAL_PREFIXES = ("", "state_dict.")
_COMPARED_ENTRIES = 1024


def read_file(path: str | PathLike[str]) -> Any:
    """No code in it runs."""
    if is_url(path):
        return (load if str(path).endswith(".safetensors") else load_torch)(read_url(str(path)))
    return load_file(path) if format_of(Path(path)) == "safetensors" else load_torch(Path(path))


def tensors_in(content: object, prefix: str = "") -> Tensors:
    """By their keys, with those of nested dicts joined by dots."""
    if isinstance(content, Tensor):
        return {canonical(prefix.removesuffix(".")): content.detach()}
    if is_module(content):  # pickled whole. A checkpoint's settings may hold one that cannot be read.
        with suppress(NeedsCodeError):
            content = state_dict_of(content)
    parts = content.state_dict() if isinstance(content, nn.Module) else content
    if not isinstance(parts, Mapping):
        return {}
    return {name: t for key, part in parts.items() for name, t in tensors_in(part, f"{prefix}{key}.").items()}


def _memory(tensor: Tensor) -> int:
    return plain(tensor.detach()).data_ptr()


def read_rivals(rivals: object, state: ModelState, other_rows: Collection[str]) -> dict[str, Tensors]:
    """What a rival shares with the model is copied, as the model is about to hold other weights."""
    if rivals is None:
        return {}
    if not isinstance(rivals, Mapping) or not all(isinstance(name, str) for name in rivals):
        raise TypeError(
            f'rivals must name each model, as in {{"ema": ema_model}}, not be a {type(rivals).__name__}.'
        )
    changing = [*(p for p in state.model.parameters() if p.requires_grad), *state.model.buffers()]
    shared, found = set(map(_memory, changing)), {}
    for name, rival in rivals.items():
        if name in (*ROWS, *other_rows):
            raise ValueError(f"The table already has a row {name!r}. Give that rival another name.")
        try:
            tensors = tensors_in(read_file(rival) if isinstance(rival, str | PathLike) else rival)
        except Exception as error:
            raise ValueError(f"The rival {name!r} cannot be read ({describe(error)}).") from error
        if not tensors:
            raise ValueError(
                f"The rival {name!r} holds no tensors. Pass a module, a state dict or a file of one."
            )
        found[name] = {key: t.clone() if _memory(t) in shared else t for key, t in tensors.items()}
    return found


def _renamed(tensors: Tensors, names: Mapping[str, str], theirs: str, ours: str) -> Tensors:
    keys = {ours + key.removeprefix(theirs): t for key, t in tensors.items() if key.startswith(theirs)}
    return {names[key]: tensor for key, tensor in keys.items() if key in names}


def trained_parameters(state: ModelState, varying: Collection[str]) -> list[str]:
    variables = state.variables()
    return [name for name in varying if isinstance(variables.get(name), nn.Parameter)]


def models_in(tensors: Tensors, state: ModelState, varying: Collection[str]) -> dict[str, Tensors]:
    """Each set of weights that has every trained parameter, by where it is. The main one comes first, under "".

    Its keys may have a prefix that the model's lack, as a wrapper adds, or lack one. Raises unless one fits.
    """
    layout = state.layout()
    variables = layout.variables
    names = {name: name for name in variables} | {canonical(key): name for key, name in layout.names.items()}
    needed = trained_parameters(state, varying)
    examples = [key for key, name in names.items() if name in (needed or list(variables))[:1]]
    prefixes = {
        (key.removesuffix(own), "") for key in tensors for own in examples if f".{key}".endswith(f".{own}")
    }
    prefixes |= {
        ("", own.removesuffix(key)) for key in tensors for own in examples if own.endswith(f".{key}")
    }
    readings = {pair: _renamed(tensors, names, *pair) for pair in sorted(prefixes)}
    whole = {pair: entries for pair, entries in readings.items() if entries.keys() >= set(needed)}
    if not whole:
        most: Tensors = max(readings.values(), key=len, default={})
        raise ValueError(f"it has no {next((name for name in needed if name not in most), 'weights')!r}")
    usual: list[tuple[str, str]] = [
        (theirs, ours) for theirs, ours in whole if theirs in _USUAL_PREFIXES and not ours
    ]
    main, models = (usual or list(whole))[0], {}
    models["" if usual or len(whole) == 1 else main[0].rstrip(".")] = _checked(
        whole[main], variables, state.unstored
    )
    for (theirs, _), entries in whole.items():
        if theirs and theirs != main[0]:
            with suppress(ValueError):  # such as an optimizer's statistics under the parameters' names
                models.setdefault(theirs.rstrip("."), _checked(entries, variables, state.unstored))
    return models


def _checked(tensors: Tensors, variables: Mapping[str, Any], frozen_base: Collection[str]) -> Tensors:
    entries = {}
    for name, tensor in tensors.items():
        entry, own = encode(name, tensor), encode(name, variables[name])
        if entry.shape != own.shape and isinstance(variables[name], nn.Parameter):
            raise ValueError(
                f"its {name!r} has shape {tuple(entry.shape)}, and the model's {tuple(own.shape)}"
            )
        if name not in frozen_base:
            entries[name] = entry.to(own.dtype)
            continue
        theirs, ours = (staged(one.flatten()[:_COMPARED_ENTRIES]).float() for one in (entry, own))
        if not torch.allclose(theirs, ours, rtol=1e-2, atol=1e-4):
            raise ValueError(f"its {name!r} is not that of the model's frozen base")
    return entries
