"""Find the sets of weights in what a checkpoint holds, and tell them from the state of its training."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from awa_torch._directions import words
from awa_torch._storage.files.modules import is_module, load_into, state_dict_of
from awa_torch._storage.files.pickles import Sealed

Place = tuple[Any, ...]  # the keys that lead from the top of a file to something in it

_USUAL_KEYS = ("state_dict", "model_state_dict", "model", "model_state", "module", "net")
_TRAINING = re.compile(
    r"opt|optim\w*|sched\w*|scaler|amp|rng|random|loops|callbacks|sampler|dataloader|hyper|hparams|args"
    r"|config|cfg|metrics?|history|logs|loss|losses|acc|accuracy|scores?"
)
_AVERAGES = re.compile(r"ema|swa|shadow|averag\w+|polyak")
_NETWORKS = ("model", "net", "network", "head")
_WHOLE_ENTRIES = ("_extra_state", "_packed_params")


class Contents(NamedTuple):
    sets: dict[Place, dict[Any, Any]]
    main: Place | None  # the model's own set, if that is evident
    rest: list[str]  # what else there is


def label(place: Place) -> str:
    return "/".join(map(str, place))


def children(node: object) -> Mapping[Any, Any]:
    if is_module(node):
        return state_dict_of(node)
    if isinstance(node, Sealed):
        return node.keyed or (node.state if isinstance(node.state, dict) else {})
    if isinstance(node, list | tuple):
        return dict(enumerate(node))
    return node if isinstance(node, Mapping) else {}


def at(node: Any, place: Place) -> Any:
    for key in place:
        node = children(node).get(key)
    return node


def replaced(node: Any, place: Place, values: Mapping[Any, Any]) -> Any:
    """`node` with `values` put into the container at `place`."""
    if place:
        values = {place[0]: replaced(children(node)[place[0]], place[1:], values)}
    if is_module(node):
        load_into(node, values)
        return node
    if isinstance(node, tuple):
        return tuple(values.get(index, old) for index, old in enumerate(node))
    # An object can keep one thing both as an item and as an attribute.
    holders = [node.keyed, node.state] if isinstance(node, Sealed) else [node]
    for holder in holders:
        before = children(holder)
        for key in values.keys() & before.keys():
            was_parameter = isinstance(before[key], nn.Parameter)
            holder[key] = (
                nn.Parameter(values[key], before[key].requires_grad) if was_parameter else values[key]
            )
    return node


def _is_training_state(place: Place) -> bool:
    """The innermost key that tells decides, so an average that an optimizer or a callback keeps is weights."""
    for key in reversed(place):
        parts = words(key)
        is_network = bool(parts) and parts[-1] in _NETWORKS  # as in score_model
        if parts == ["log"] or (any(map(_TRAINING.fullmatch, parts)) and not is_network):
            return True
        if any(map(_AVERAGES.fullmatch, parts)):
            return False
    return False


def _containers(node: Any, place: Place, seen: set[int]) -> Iterator[tuple[Place, Any]]:
    """Everything that holds tensors itself, outside an optimizer's own state."""
    if id(node) in seen or (is_module(node) and _is_training_state(place)):
        return
    inside = children(node)
    if inside:
        seen.add(id(node))
    if any(isinstance(value, Tensor) for value in inside.values()):
        yield place, node
    for key, value in inside.items():
        is_moments = key == "state" and "param_groups" in inside
        if not is_moments and not isinstance(value, Tensor | float | int | str) and not _is_whole(key):
            yield from _containers(value, (*place, key), seen)


def _is_whole(key: object) -> bool:
    return str(key).endswith(_WHOLE_ENTRIES)


def _is_weight(value: object) -> bool:
    """A lone number is more likely a loss than a weight."""
    if not isinstance(value, Tensor) or not (value.is_floating_point() or value.is_complex()):
        return False
    return value.ndim > 0 or isinstance(value, nn.Parameter)


def _is_state_dict(content: object) -> bool:
    """Rather than a checkpoint with one inside."""
    inside = children(content)
    has_dotted_names = any("." in str(name) and _is_weight(value) for name, value in inside.items())
    return hasattr(content, "_metadata") or (
        has_dotted_names and not any(key in inside for key in _USUAL_KEYS)
    )


def _main(places: list[Place]) -> Place | None:
    usual = [place for place in places if place and place[-1] in _USUAL_KEYS]
    ranks = {place: (len(place), _USUAL_KEYS.index(place[-1])) for place in usual}
    best = [place for place in usual if ranks[place] == min(ranks.values())]
    likely = best or [place for place in places if place] or places
    if len(likely) > 1:
        likely = [place for place in likely if not any(map(_AVERAGES.fullmatch, words(label(place))))]
    return likely[0] if len(likely) == 1 else None


def _holds_weights(place: Place, node: object) -> bool:
    has_weight = any(map(_is_weight, children(node).values()))
    is_of_a_module = hasattr(node, "_metadata")  # left by Module.state_dict
    if _is_training_state(place):
        # A loss can have parameters, while a metric has only sums.
        return is_of_a_module and has_weight and not {"metric", "metrics"} & {*words(label(place))}
    return has_weight or is_of_a_module or (bool(place) and place[-1] in _USUAL_KEYS)


def _weight_places(found: Mapping[Place, Any]) -> list[Place]:
    places = [place for place, node in found.items() if _holds_weights(place, node)]
    if not places:
        return [place for place, node in found.items() if len(place) < 2 and isinstance(node, Mapping)]
    names = {name for place in places if place for name in children(found[place]) if isinstance(name, str)}
    mirrors = [place for place, node in found.items() if place and set(children(node)) <= names]
    return places + [place for place in mirrors if place not in places]


def _rest(
    node: Any, place: Place, sets: Mapping[Place, Mapping[Any, Any]], ways: set[Place]
) -> Iterator[str]:
    for key, value in children(node).items():
        if (inner := (*place, key)) in ways:
            yield from _rest(value, inner, sets, ways)
        elif key not in sets.get(place, ()):
            yield label(inner)


def survey(content: Any, key: str | None, main_key: str | None) -> Contents:
    """With a `key`, the set of weights under it is the only one."""
    found = dict(_containers(content if key is None else at(content, _place_of(content, key)), (), set()))
    if key is not None:
        found = {(*_place_of(content, key), *place): node for place, node in found.items()}
    places = _weight_places(found) or (list(found) if key is not None else [])
    main = () if () in places and _is_state_dict(content) else _main(places)
    if (main_key,) in places:
        main = (main_key,)
    sets: dict[Place, dict[Any, Any]] = {}
    for place in places:
        inside = children(found[place])
        if place == main:
            nested = {other[len(place)] for other in found if other[: len(place)] == place != other}
            sets[place] = {name: value for name, value in inside.items() if name not in nested}
        elif place:
            sets[place] = {name: v for name, v in inside.items() if isinstance(v, Tensor) or _is_whole(name)}
        elif loose := {
            name: v for name, v in inside.items() if _is_weight(v) and not _is_training_state((name,))
        }:
            sets[place] = loose
    ways = {place[: length + 1] for place in sets for length in range(len(place))}
    return Contents(sets, main, list(_rest(content, (), sets, ways)))


def _place_of(content: Any, key: str) -> Place:
    return (key,) if key in children(content) else tuple(key.split("/"))
