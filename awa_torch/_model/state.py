"""A model's state as a flat set of plain local tensors, whatever wraps, ties or shards them."""

from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy

from awa_torch._model.derived import derive_again, in_mode, may_merge
from awa_torch._model.encoding import encode, is_dtensor, is_stored_as_bytes, plain
from awa_torch._model.fingerprints import digests
from awa_torch._model.folding import Shape, refolded, refolded_shapes
from awa_torch._model.frozen import LARGE_BYTES, frozen_pretrained
from awa_torch._model.layout import Layout
from awa_torch._model.loading import load_entries
from awa_torch._model.mixing import mismatch
from awa_torch._model.ranks import Ranks


def _shapes(variables: Mapping[str, Any]) -> dict[str, Shape]:
    return {
        name: () if is_lazy(value) or is_stored_as_bytes(name, value) else tuple(plain(value.detach()).shape)
        for name, value in variables.items()
    }


class ModelState:
    """What the model's state dict holds, and any parameter that trains although it is left out of that."""

    saves_what_is_loaded = True  # a checkpoint holds nothing but what was last loaded
    is_flat = False  # the weights are flat slices, which only their engine can put together

    def __init__(self, model: nn.Module) -> None:
        self.model = model.module if isinstance(model, DistributedDataParallel) else model
        # Whether each omitted parameter is recorded, once that is settled.
        self._recorded: dict[str, bool] = {}
        # The frozen base of the run at hand. No load touches it.
        self.unstored: Collection[str] = ()

    @property
    def sharded(self) -> bool:
        return any(map(is_dtensor, self.variables().values()))

    @property
    def uninitialised(self) -> bool:
        return any(map(is_lazy, (*self.model.parameters(), *self.model.buffers())))

    @property
    def device(self) -> torch.device:
        return next((p.device for p in self.model.parameters() if not p.is_meta), torch.device("cpu"))

    def holder(self) -> nn.Module:
        """The module whose tensors are this rank's state. An engine may keep them outside the model."""
        return self.model

    def layout(self) -> Layout:
        layout = Layout(self.holder())
        for name, parameter in layout.omitted.items():
            if parameter.requires_grad:
                self._recorded.setdefault(name, True)
        return layout.include({name for name, recorded in self._recorded.items() if recorded})

    def variables(self) -> dict[str, Any]:
        """The parameters, buffers and extra state themselves, each once."""
        return self.layout().variables

    def entries(self) -> dict[str, Tensor]:
        """Views of the live state, not copies."""
        return {name: encode(name, value) for name, value in self.variables().items() if not is_lazy(value)}

    def frozen_base(self) -> dict[str, Tensor]:
        """What a new run would leave unstored. Beside quantised or offloaded layers, a base is never small."""
        layout = self.layout()
        alone = {n: v for n, v in layout.left_alone.items() if layout.holds(v) and n not in layout.variables}
        pretrained = frozen_pretrained(self.holder(), layout.variables)
        large = sum(plain(tensor).nbytes for tensor in pretrained.values()) > LARGE_BYTES
        return alone | pretrained if alone or large else {}

    def _needed(self, variables: Mapping[str, Any]) -> list[str]:
        return [name for name in variables if name not in self.unstored or variables[name].requires_grad]

    def state_dict(self) -> dict[str, Any]:
        """The model's own, without the frozen base."""
        layout, state = self.layout(), self.model.state_dict()
        needed = set(self._needed(layout.variables))
        for key, name in layout.names.items():
            if name not in needed:
                del state[key]
        return state

    def as_in_training(self) -> AbstractContextManager[None]:
        """Within this the entries are those that training sees, whatever `eval()` has done to them."""
        return in_mode(self.model, training=True)

    def copy(self, shapes: Mapping[str, Shape] | None = None) -> dict[str, Tensor]:
        """All entries but the frozen base, or those that `shapes` names, in a form that `load` takes."""
        with self.as_in_training():
            variables = self.layout().include(shapes or ()).variables
            entries = {name: encode(name, value) for name, value in variables.items() if not is_lazy(value)}
            if shapes is None:
                return {name: staged(entries[name]) for name in self._needed(variables) if name in entries}
            entries = refolded(entries, shapes)
            return {name: staged(entries[name]) for name in shapes}

    def reader(self, names: Collection[str]) -> Callable[[], list[Tensor]]:
        """A function that fetches the named entries, cheaply enough to call at every step."""
        layout = self.layout()
        paths, tensors = layout.paths, [layout.variables[name] for name in names]

        def read_through_hooks() -> list[Tensor]:
            entries = self.entries()
            return [entries[name] for name in names]

        if not all(name in paths for name in names):
            return read_through_hooks
        # Tensors and whole layers can be rebound, so they are looked up each time, each layer once.
        places, steps = {"": 0}, list[tuple[int, str]]()

        def place_of(path: str) -> int:
            if path not in places:
                owner, _, key = path.rpartition(".")
                steps.append((place_of(owner), key))
                places[path] = len(steps)
            return places[path]

        wanted = [place_of(paths[name]) for name in names]
        # Between passes FSDP may show a gathered parameter in the place of the shard.
        shards = {place: tensor for place, tensor in zip(wanted, tensors, strict=True) if is_dtensor(tensor)}
        wrapped = bool(shards) or any(tensor.is_complex() for tensor in tensors)
        registered = nn.Module.__getattr__  # unlike getattr, this never runs a parametrisation

        def read_directly() -> list[Tensor]:
            found: list[Any] = [self.model]
            for owner, key in steps:
                found.append(registered(found[owner], key))
            if wrapped:
                return [plain(shards.get(place, found[place])) for place in wanted]
            return [found[place] for place in wanted]

        return read_directly

    def check_recordable(self) -> None:
        for name, parameter in self.model.named_parameters():
            if parameter.is_meta and parameter.requires_grad:
                raise ValueError(
                    f"{name!r} trains, but it is offloaded or on the meta device, so it cannot be averaged. "
                    "Freeze it, or keep it on a real device."
                )

    def digests(self, names: Collection[str]) -> dict[str, str | None]:
        """Of those of the named tensors that the model has, be they entries or not."""
        variables = Layout(self.holder()).include(names).variables if names else {}
        return digests({name: variables[name] for name in names if name in variables})

    def frozen(self) -> set[str]:
        """The parameters that do not train, but for those that `eval()` may rewrite."""
        layers = filter(may_merge, self.holder().modules())
        merging = {id(parameter) for layer in layers for parameter in layer.parameters(recurse=False)}
        return set(self.unstored) | {
            name
            for name, value in self.variables().items()
            if isinstance(value, nn.Parameter)
            and not (value.requires_grad or is_lazy(value) or id(value) in merging)
        }

    def check_base(self, fingerprints: Mapping[str, str | None], where: object) -> None:
        """Refuse a run that trained on another frozen base. What is offloaded, then or now, cannot be checked."""
        if not fingerprints:
            return
        with self.as_in_training():
            found = self.digests(fingerprints)
        for name, expected in fingerprints.items():
            if name not in found or (expected and found[name] and found[name] != expected):
                raise ValueError(
                    f"The run in {where} trained on another frozen base, and did not store it: {name!r} "
                    f"{'differs' if name in found else 'is missing'}. Load the pretrained model that it started "
                    "from, with the same dtype and quantisation."
                )

    def check_fits(
        self, stored: Mapping[str, Shape], where: object, fingerprints: Mapping[str, str | None]
    ) -> None:
        """Refuse another model's run. From here on, the run decides which tensors count."""
        self.check_base(fingerprints, where)
        layout = Layout(self.holder()).include(stored)
        live = _shapes({name: v for name, v in layout.variables.items() if name not in fingerprints})
        # Buffers may take their shape from the data, as an observer's do.
        fixed = {
            name
            for name, value in layout.variables.items()
            if isinstance(value, nn.Parameter) and not (is_lazy(value) or is_stored_as_bytes(name, value))
        }
        expected, found = (
            {name: shape if name in fixed else None for name, shape in shapes.items()}
            for shapes in (refolded_shapes(stored, live), live)
        )
        if problem := mismatch(expected, found):
            raise ValueError(
                f"The model does not match the run in {where}: {problem}. Use the model that made it."
            )
        self._recorded = {name: name in stored for name in layout.omitted | layout.left_alone}
        self.unstored = set(fingerprints)

    def load(self, entries: Mapping[str, Tensor], ranks: Ranks | None = None, exact: bool = True) -> None:
        """Copy the entries into the model, in place, or raise. Given `ranks`, this is a collective.

        Unless `exact`, the model's load hooks have the last word on buffers.
        """
        ranks = ranks or Ranks()
        with self.as_in_training():
            layout = Layout(self.holder()).include(entries)
            if not entries.keys() <= layout.variables.keys():
                entries = refolded(entries, _shapes(layout.variables))
            if ranks.sharded:
                # Each rank's buffers follow its own batches. As under DDP, the leader's are the model's.
                own = {
                    name: staged(entries[name])
                    for name, value in layout.variables.items()
                    if ranks.leads and name in entries
                    if not (is_dtensor(value) or isinstance(value, nn.Parameter))
                }
                entries = {**entries, **ranks.gather(own)[0]}
            ranks.together(lambda: self._put(layout, entries, exact))
            derive_again(self.model)

    def _put(self, layout: Layout, entries: Mapping[str, Tensor], exact: bool) -> None:
        load_entries(self.model, layout, entries, exact)

    def adopt(self) -> None:
        """What was last loaded is there to stay, so any copy that an optimizer keeps must follow it."""


def staged(tensor: Tensor) -> Tensor:
    """A copy of our own on the CPU, laid out for writing."""
    return tensor.to("cpu", copy=True).contiguous()  # in one call, it would be rearranged on the device
