"""Quantised layers. This has the one name of bitsandbytes' that we use, as it has no public switch."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

from awa_torch._model.kinds.kind import Kind
from awa_torch._patches import Patches

REPACKS = "support_avx512bf16_for_cpu"


class QuantisedLayers(Kind):
    @staticmethod
    @contextmanager
    def protected(model: nn.Module) -> Iterator[None]:
        """On a CPU with AVX-512 BF16, a 4-bit layer's first pass in eval mode rounds its scales for good."""
        with (patches := Patches()).scope():
            for module in model.modules():
                if vars(module).get(REPACKS):
                    patches.set(module, **{REPACKS: False})
            yield
