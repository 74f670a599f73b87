"""What a rank owns of a model under each training engine. Hosts ask here, so that the core knows of no engine."""

from torch import nn

from awa_torch._model.engines.fsdp import FlatSlices, refuse_tensor_parallelism
from awa_torch._model.engines.zero import Partitions, Replica
from awa_torch._model.state import ModelState


def state_of(model: nn.Module, wrapper: nn.Module | None = None) -> ModelState:
    """Call it between passes, once the engine has the model. `wrapper` is what the engine put around it."""
    refuse_tensor_parallelism(model)
    for kind in (FlatSlices, Partitions, Replica):
        if any(hasattr(parameter, kind.mark) for parameter in model.parameters()):
            return kind(model, wrapper or model)
    return ModelState(model)
