"""Check the input of the rules that score every candidate on the same examples."""

from torch import Tensor

from awa_torch import baselines
from awa_torch._checks import Numbers, as_floats, check_unit_range, refuse_entries


def as_table(scores: Numbers, baseline: Numbers | str | None, bounded: bool) -> tuple[Tensor, Tensor]:
    """The (candidates, examples) scores, and the baseline as a float64 vector on the CPU."""
    table = as_floats(scores, "scores")
    if table.ndim != 2 or len(table) == 0:
        raise ValueError(f"scores must have shape (candidates, examples), not {tuple(table.shape)}.")
    if bounded:
        check_unit_range(table, "scores")
    refuse_entries(table, ~table.isfinite(), "scores", "scores must be finite.")
    masses = baselines._resolve("uniform" if baseline is None else baseline, len(table))
    if masses.ndim != 1:
        raise ValueError(f"baseline must be one vector, not of shape {tuple(masses.shape)}.")
    return table, masses.cpu()
