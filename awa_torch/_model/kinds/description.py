"""All that the kinds need to know of a model's modules, as plain data. A run stores it, for use without the model."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor, nn

from awa_torch._model.derived import spectral_norms
from awa_torch._model.encoding import is_complex, is_dtensor, is_stored_as_bytes
from awa_torch._model.layout import Layout, canonical, holder_of
from awa_torch._model.state import ModelState


class Facts(NamedTuple):
    """Of one entry. The defaults are those of one that the model no longer has."""

    keys: Sequence[str] = ()  # in the state dict: several if it is tied, none if that leaves it out
    dtype: str | None = None
    exists: bool = False
    is_parameter: bool = False
    is_held: bool = False  # it is one of the model's own parameters and buffers
    is_rendered: bool = False  # it is not, but stands for weights that the state dict leaves out
    trains: bool = False
    is_complex: bool = False
    is_bytes: bool = False
    # For a DTensor: its whole shape, the dimension that is cut (None unless just one is) and this shard's place.
    shard: tuple[list[int], int | None, int] | None = None
    # The rest is of a buffer's module.
    layer: int | None = None
    is_statistic: bool = False
    in_leaf: bool = False
    in_observer: bool = False


class Norm(NamedTuple):
    """The entries of a layer with running statistics."""

    mean: str
    variance: str
    counter: str | None


def is_metric(module: nn.Module) -> bool:
    """The class is asked, since an instance may pass any unknown name on to its config."""
    return hasattr(type(module), "update") and hasattr(type(module), "compute")


def norm_layers(model: nn.Module, variables: dict[str, Any]) -> Iterator[tuple[Any, Norm]]:
    names = {id(variable): name for name, variable in variables.items() if variable is not None}
    for layer in model.modules():
        if getattr(layer, "track_running_stats", False) and hasattr(layer, "momentum"):
            keys = ("running_mean", "running_var", "num_batches_tracked")
            mean, variance, counter = (names.get(id(getattr(layer, key, None))) for key in keys)
            if mean and variance:
                yield layer, Norm(mean, variance, counter)


def singular_vectors(model: nn.Module, variables: dict[str, Any]) -> list[str]:
    vectors = {id(vector) for norm in spectral_norms(model) for vector in norm.vectors}
    return [name for name, variable in variables.items() if id(variable) in vectors]


def _shard(tensor: Any) -> tuple[list[int], int | None, int]:
    *others, last = tensor.placements
    is_plain = type(last).__name__ == "Shard" and all(other.is_replicate() for other in others)
    return list(tensor.shape), last.dim if is_plain else None, tensor.device_mesh.get_coordinate()[-1]


def _is_attribute(model: nn.Module, name: str) -> bool:
    """One that its module adds to the state dict, as a metric does."""
    with suppress(AttributeError):
        return hasattr(holder_of(model, name), name.rpartition(".")[2])
    return False


def _of_buffer(path: str, layer: nn.Module, number: int) -> dict[str, Any]:
    # A running statistic of a normalisation layer, rather than one of the data alone.
    normalises = hasattr(layer, "track_running_stats") or bool(list(layer.parameters(recurse=False)))
    return {
        "layer": number,
        "is_statistic": normalises and path.rpartition(".")[2].startswith("running_"),
        "in_leaf": not list(layer.children()),
        "in_observer": is_metric(layer) or hasattr(type(layer), "calculate_qparams"),
    }


def _facts(state: ModelState, layout: Layout) -> dict[str, Facts]:
    keys: dict[str, list[str]] = {}
    for key, name in layout.names.items():
        keys.setdefault(name, []).append(canonical(key))
    found, paths, numbers = {}, layout.paths, dict[int, int]()
    for name, value in layout.variables.items():
        is_parameter, is_bytes, of_layer = (
            isinstance(value, nn.Parameter),
            is_stored_as_bytes(name, value),
            {},
        )
        if name in paths and not is_parameter:
            layer = holder_of(state.model, paths[name])
            of_layer = _of_buffer(paths[name], layer, numbers.setdefault(id(layer), len(numbers)))
        found[name] = Facts(
            keys.get(name, []),
            str(value.dtype).removeprefix("torch.") if isinstance(value, Tensor) else None,
            exists=True,
            is_parameter=is_parameter,
            is_held=name in paths,
            is_rendered=name not in paths and bool(layout.omitted) and not _is_attribute(state.model, name),
            trains=is_parameter and value.requires_grad,
            is_complex=is_complex(value),
            is_bytes=is_bytes,
            shard=_shard(value) if is_dtensor(value) else None,
            **of_layer,
        )
    return {name: Facts(own) for name, own in keys.items()} | found


@dataclass(frozen=True)
class Description:
    """
    Attributes:
        rank_patterns: For the end of each key of AdaLoRA's `lora_E`, which of its ranks are kept.
        adapters: The names of PEFT's.
        is_flat: An engine keeps the weights as flat slices.
    """

    entries: dict[str, Facts]
    parameter_shapes: list[list[int]] = field(default_factory=list)
    norms: list[Norm] = field(default_factory=list)
    singular_vectors: list[str] = field(default_factory=list)
    rank_patterns: dict[str, list[bool]] = field(default_factory=dict)
    adapters: list[str] = field(default_factory=list)
    is_flat: bool = False

    def __getitem__(self, name: str) -> Facts:
        return self.entries.get(name) or Facts()

    @classmethod
    def of(cls, state: ModelState, names: Collection[str] = ()) -> "Description":
        """Those `names` count among the entries even if the state dict leaves them out."""
        model, layout = state.model, state.layout().include(names)
        configs = {n: c for module in model.modules() for n, c in vars(module).get("peft_config", {}).items()}
        patterns = [getattr(config, "rank_pattern", None) or {} for config in configs.values()]
        shapes = {tuple(p.shape) for p in model.parameters() if not nn.parameter.is_lazy(p)}
        return cls(
            _facts(state, layout),
            sorted(map(list, shapes)),
            [norm for _, norm in norm_layers(model, layout.variables)],
            singular_vectors(model, layout.variables),
            {key: kept for pattern in patterns for key, kept in pattern.items() if isinstance(kept, list)},
            list(configs),
            state.is_flat,
        )

    def to_dict(self) -> dict[str, Any]:
        usual = Facts._field_defaults
        entries = {
            name: {key: value for key, value in facts._asdict().items() if value != usual[key]}
            for name, facts in self.entries.items()
        }
        return vars(self) | {"entries": entries}

    @classmethod
    def from_dict(cls, content: Any) -> "Description":
        entries = {name: Facts(**facts) for name, facts in content["entries"].items()}
        return cls(**content | {"entries": entries, "norms": [Norm(*norm) for norm in content["norms"]]})
