"""The models from elsewhere that a run's result is held against."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from awa_torch._choosing.choose import Outcome
from awa_torch._choosing.interfaces import Candidate, Rival
from awa_torch._directions import is_better
from awa_torch._results.result import BEST
from awa_torch._run.host import BestCheckpoint, Host
from awa_torch._scoring.snapshots import RunSnapshots
from awa_torch._store import Timeline, best_average, share_up_to


def running_weights(timeline: Timeline, step: int) -> Tensor:
    """Each snapshot's share of the running average at `step`."""
    origin = timeline.manifest.ledger.origin
    edges = torch.tensor([origin, *(s.last for s in timeline.segments)], dtype=torch.float64, device="cpu")
    weights: Tensor = share_up_to(edges.clamp(max=step) - origin, max(step - origin, 1)).diff()
    return weights / weights.sum()


def best_running_average(host: Host, timeline: Timeline, snapshots: RunSnapshots) -> list[Rival]:
    """The best of the averages that were validated during training, if any was."""
    file = best_average(timeline.folder)
    if not all(host.ranks.gather(file is not None)) or file is None:
        return []

    def load() -> None:
        snapshots.load_final()
        host.state.load(dict(file.read(file.shapes)), host.ranks)

    name, summary = "running average", f"the running average at step {file.last:,}"
    return [Rival(name, summary, Candidate(name, load), running_weights(timeline, file.last))]


def stay_with_best(
    outcome: Outcome, best: BestCheckpoint, value: float, snapshots: RunSnapshots, load: Callable[[], None]
) -> Outcome:
    """A host that has put its best checkpoint into the model keeps it, unless the outcome's `value` is as good."""
    if best.step is None or not (math.isnan(value) or is_better(best.value, value, best.mode)):
        return outcome
    nearest = snapshots.only(int((torch.tensor(snapshots.steps) - best.step).abs().argmin()))
    rival = Rival(BEST, f"the best checkpoint, from step {best.step:,}", Candidate(BEST, load), nearest)
    note = (
        f"The best checkpoint stays in the model, as its {best.monitor} is {best.value:.4g} against "
        f"{value:.4g} for the method's choice ({outcome.summary})."
    )
    return outcome.replaced_by(rival, note)
