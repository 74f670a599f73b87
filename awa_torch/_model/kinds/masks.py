"""Masks of zeros and ones, as pruning keeps beside its weights. A mean of masks is no mask."""

from collections.abc import Collection

from torch import nn

from awa_torch._model.kinds.kind import Kind, Trained, note_on_kept


def _is_mask(trained: Trained, name: str) -> bool:
    variable, final = trained.layout.variables.get(name), trained.final[name]
    if isinstance(variable, nn.Parameter):
        is_candidate = not variable.requires_grad
    else:
        is_candidate = variable is None or trained.layout.holds(variable)
    if not (is_candidate and final.numel() > 1 and ((final == 0) | (final == 1)).all()):
        return False
    # A frozen weight may well be all zeros, or all ones.
    return not isinstance(variable, nn.Parameter) or len(final.unique()) > 1


class Masks(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        self.claimed = self.kept_always = [name for name in names if _is_mask(trained, name)]

    def notes(self) -> list[str]:
        return note_on_kept(self.claimed)
