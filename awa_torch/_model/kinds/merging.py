"""Adapters that merge into a frozen weight in `eval()`. Unmerging leaves rounding errors in that weight."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

from awa_torch._model.derived import may_merge
from awa_torch._model.encoding import is_copyable, values_preserved
from awa_torch._model.kinds.kind import Kind


class MergingAdapters(Kind):
    @staticmethod
    @contextmanager
    def protected(model: nn.Module) -> Iterator[None]:
        layers = list(filter(may_merge, model.modules()))
        weights = [w for layer in layers for w in layer.parameters(recurse=False) if is_copyable(w)]
        # A layer's record of having merged goes back only together with the weights that it merges into.
        saved, records = set(map(id, weights)), []
        for layer in layers:
            frozen = {id(weight) for weight in layer.parameters() if not weight.requires_grad}
            if frozen and frozen <= saved:
                records.append((vars(layer), dict(vars(layer))))
        try:
            with values_preserved(weights):
                yield
        finally:
            for attributes, earlier in records:
                for name in attributes.keys() - earlier.keys():
                    del attributes[name]
                attributes.update(earlier)
