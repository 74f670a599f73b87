"""Adaptive weighted averaging for the Trainer of transformers. Only the names in `__all__` are public."""

from importlib.util import find_spec

if not (find_spec("transformers") and find_spec("accelerate")):
    raise ImportError(
        'awa_transformers needs its extra. In a checkout of awa-torch, run: pip install ".[transformers]"'
    )

from awa_transformers._callback import AdaptiveWeightedAveraging

__all__ = ["AdaptiveWeightedAveraging"]

AdaptiveWeightedAveraging.__module__ = __name__  # so that pickles name no private module
