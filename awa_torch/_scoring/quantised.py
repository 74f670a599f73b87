"""The one name of bitsandbytes' that we use. It has no public switch for this."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

from awa_torch._scoring.isolation import Patches

REPACKS = "support_avx512bf16_for_cpu"


@contextmanager
def without_repacking(model: nn.Module) -> Iterator[None]:
    """On a CPU with AVX-512 BF16, a 4-bit layer's first pass in eval mode rounds its scales for good."""
    patches = Patches()
    with patches.scope():
        for module in model.modules():
            if vars(module).get(REPACKS):
                patches.set(module, **{REPACKS: False})
        yield
