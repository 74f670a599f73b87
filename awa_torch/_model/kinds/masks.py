"""Masks of zeros and ones, as pruning keeps beside its weights. A mean of masks is no mask."""

from collections.abc import Collection

from awa_torch._model.kinds.kind import Kind, Trained, note_on_kept


def _is_mask(trained: Trained, name: str) -> bool:
    facts, final = trained.description[name], trained.final[name]
    is_candidate = not facts.trains if facts.is_parameter else facts.is_held or not facts.exists
    if not (is_candidate and final.numel() > 1 and ((final == 0) | (final == 1)).all()):
        return False
    # A frozen weight may well be all zeros, or all ones.
    return not facts.is_parameter or len(final.unique()) > 1


class Masks(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        self.claimed = self.kept_always = [name for name in names if _is_mask(trained, name)]

    def notes(self) -> list[str]:
        return note_on_kept(self.claimed)
