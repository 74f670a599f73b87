"""Files as the core's `Snapshots`. Loading a candidate gives its mixture, which is yet to be written."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from awa_torch._checkpoints.command.inputs import Inputs
from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.mixing import Mixture
from awa_torch._checkpoints.files.segments import Segments
from awa_torch._checkpoints.finding.positions import numbering_of, positions_of
from awa_torch._evaluation.interfaces import Candidate, Rival, Snapshots, Wording
from awa_torch._report.result import BEST
from awa_torch.methods import Search
from awa_torch.methods._scorer import scorer_for
from awa_torch.methods._windows import default_windows


def _key(weights: Tensor) -> tuple[float, ...]:
    return tuple(weights.round(decimals=12).tolist())


class FileSnapshots(Snapshots):
    """Set the steps before making it.

    Attributes:
        scorer: It scores nothing, but makes and describes weights.
        labels: What each candidate is, by its key.
    """

    rivals: Sequence[Rival] = ()

    def __init__(self) -> None:
        self.scorer = scorer_for(Search(), self, None, 0)
        self.labels: dict[Hashable, str] = {}
        self.final = self.mix(self.scorer.only(len(self.steps) - 1))

    @abstractmethod
    def _mixture(self, weights: Tensor) -> object:
        """What the writer of candidates takes."""

    def mix(self, weights: Tensor) -> Candidate:
        candidate = Candidate(_key(weights), partial(self._mixture, weights))
        self.labels.setdefault(candidate.key, self.scorer.describe(weights))
        return candidate


class CheckpointSnapshots(FileSnapshots):
    def __init__(self, inputs: Inputs) -> None:
        self._checkpoints, self._roles = inputs.selection.checkpoints, inputs.roles
        unit, self.steps = numbering_of(self._checkpoints)
        self.wording, self.ends_with_final = Wording("checkpoint", unit), True
        super().__init__()

        newest = self._checkpoints[-1]
        groups = [group for group in newest.titles if group not in inputs.unshared]
        self._segments = Segments(self._checkpoints, groups, self._roles)
        best_files = inputs.selection.rivals
        self.rivals = [self._rival(*pair, is_alone=len(best_files) == 1) for pair in best_files.items()]

    def store_means(self, folder: Path, most_bytes: int) -> bool:
        """Have the search's windows mixed from means of segments, if those fit."""
        edges = {edge for window in default_windows(self.scorer) for edge in window}
        return self._segments.cut_at(edges, folder, most_bytes)

    def _mixture(self, weights: Tensor) -> Mixture:
        return self._segments.mixture(weights.tolist())

    def _nearest(self, checkpoint: Checkpoint) -> int:
        """The place in the series that is most like its own; the last, if that is not known."""
        if checkpoint in self._checkpoints:
            return self._checkpoints.index(checkpoint)
        counts = positions_of([*self._checkpoints, checkpoint]).counts
        gaps = [abs(counts.get(c, torch.inf) - counts.get(checkpoint, -torch.inf)) for c in self._checkpoints]
        return min(reversed(range(len(gaps))), key=gaps.__getitem__)

    def _rival(self, best: Checkpoint, original: Checkpoint, is_alone: bool) -> Rival:
        weights, summary = (
            self.scorer.only(self._nearest(original)),
            f"the run's best checkpoint, {best.path}",
        )
        # A copy that was saved without its EMA, say, may load as another model.
        if original in self._checkpoints and best.titles.keys() == original.titles.keys():
            candidate = self.mix(weights)
            self.labels[candidate.key] += " (the run's best)"
        else:
            candidate = Candidate(best.path, partial(Mixture, [best], [1.0], self._roles))
            self.labels[candidate.key] = summary
        name = BEST if is_alone else f"{BEST} {best.path.name}"
        return Rival(name, summary, candidate._replace(optional=True), weights)
