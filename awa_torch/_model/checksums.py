"""Tell whether tensors differ without holding both: between ranks, or between a model's two modes."""

from collections.abc import Mapping

import torch
from torch import Tensor

from awa_torch._model.derived import in_mode, reacts_to_mode
from awa_torch._model.encoding import plain
from awa_torch._model.fingerprints import fingerprint, pieces, summarised
from awa_torch._model.frozen import is_left_alone
from awa_torch._model.mixing import is_averaged
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState

Checksums = dict[str, tuple[int, float, float]]
_ROUNDING = 1e-6  # ranks may add up in different orders


def _floating(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: t for name, t in tensors.items() if is_averaged(name, t) and not is_left_alone(t)}


def _size_sum_and_norm(tensor: Tensor) -> tuple[int, float, float]:
    sums = [torch.stack([part.sum(), part.square().sum()]) for part in map(Tensor.float, pieces(tensor))]
    total, squares = torch.stack(sums).cpu().double().sum(0)
    signed, norm = torch.stack([total, squares.sqrt()]).float().nan_to_num().tolist()
    return tensor.numel(), signed, norm


def _checksums(tensors: Mapping[str, Tensor]) -> Checksums:
    return summarised({name: plain(t.detach()) for name, t in _floating(tensors).items()}, _size_sum_and_norm)


def _fingerprints(tensors: Mapping[str, Tensor]) -> dict[str, tuple[object, ...]]:
    return summarised(tensors, lambda tensor: (tensor.shape, *fingerprint(tensor)))


def fingerprints_of(state: ModelState) -> dict[str, tuple[object, ...]]:
    """For each entry but the frozen base, a few numbers that change when it does."""
    entries = state.entries()
    return _fingerprints(
        {name: t for name, t in entries.items() if not (name in state.unstored or t.is_meta)}
    )


def changed_by_eval(state: ModelState) -> list[str]:
    """The entries that `eval()` rewrites."""
    if not reacts_to_mode(state.model):
        return []
    with state.as_in_training():
        before = _fingerprints(_floating(state.entries()))
        with in_mode(state.model, training=False):
            after = _fingerprints(_floating(state.entries()))
    return [name for name in before if before[name] != after.get(name)]


def _agree(name: str, ours: Checksums, theirs: Checksums) -> bool:
    if name not in ours or name not in theirs:
        return False
    (size, total, norm), (other_size, other_total, other_norm) = ours[name], theirs[name]
    margin = _ROUNDING * norm
    return (
        size == other_size
        and abs(norm - other_norm) <= margin
        and abs(total - other_total) <= margin * size**0.5
    )


def check_replicas(state: ModelState, ranks: Ranks, frozen_too: bool = False) -> None:
    """Only the leader's weights are recorded, so other ranks must hold the same. A collective.

    Once training has begun, parameters without gradients may follow each rank's batches, as buffers do.
    """
    if ranks.size == 1 or ranks.sharded or any(ranks.gather(state.uninitialised)):
        return
    parameters = {name: p for name, p in state.model.named_parameters() if frozen_too or p.requires_grad}
    first, *others = ranks.gather(_checksums(parameters))
    for rank, other in enumerate(others, 1):
        for name in first | other:
            if not _agree(name, first, other):
                raise ValueError(
                    f"Ranks 0 and {rank} hold different values of {name!r}, and averaging would give every rank "
                    "those of rank 0. Use DDP with all parameters synchronised, or FSDP2."
                )
