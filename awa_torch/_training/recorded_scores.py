"""Notice a run that fits the model's shapes and is yet another model there, as with another activation or alpha."""

import math
from collections.abc import Mapping

from awa_torch._evaluation.interfaces import Candidate
from awa_torch._report.result import Result
from awa_torch._training.evaluators import Evaluators

# Another batch size, device or precision moves a metric by less.
_CLEARLY = 0.02
_REPRODUCED = 1e-4


def _allowance(evaluators: Evaluators, run: Candidate, value: float) -> float:
    """A share of the value, if validation is random. Each run met other random numbers than the soup's."""
    assert evaluators.report is not None
    if not (noise := abs(evaluators.with_other_randomness(run) - value)) > _REPRODUCED * abs(value):
        return 0
    losses = evaluators.report.score(run).losses
    spread = float(losses.std()) / math.sqrt(len(losses)) if losses is not None and len(losses) > 1 else 0
    return max(4 * noise, 3 * spread, 0.2 * abs(value)) / max(abs(value), noise)


def other_settings(
    results: Mapping[str, Result], runs: Mapping[str, Candidate], evaluators: Evaluators
) -> dict[str, str]:
    """Why to leave out each run that scores clearly otherwise than it recorded. It is an error if that is the best."""
    evaluator = evaluators.report
    assert evaluator is not None
    metric, ours = evaluator.metric, evaluators.held_out
    recorded = {
        name: result.losses["adaptive"]
        for name, result in results.items()
        if result.measure == metric.name and math.isfinite(result.losses["adaptive"])
    }
    found = {name: evaluator.score(runs[name]).value for name in recorded}
    theirs = {name: results[name].details.get("held_out") for name in recorded}
    # An evaluate function does not show its data. One run that scores as it did shows that this is the same.
    is_shown = any(math.isclose(found[name], recorded[name], rel_tol=_REPRODUCED) for name in recorded)
    same_data = [name for name in recorded if (theirs[name] == ours if theirs[name] and ours else is_shown)]
    odd = [name for name in same_data if not math.isclose(found[name], recorded[name], rel_tol=_CLEARLY)]
    allowed = _allowance(evaluators, runs[odd[0]], found[odd[0]]) if odd else 0
    reasons = {
        name: f"its {metric.name} is {found[name]:.4g} in this model, and was {recorded[name]:.4g} in its own run"
        for name in odd
        if not math.isclose(found[name], recorded[name], rel_tol=allowed)
    }
    best = min(same_data, key=lambda name: metric.as_loss(recorded[name]), default=None)
    if best in reasons:
        raise ValueError(
            f"The best run, {best}, is another model here: {reasons[best]}. Build the model with that trial's "
            "settings, such as its activation or LoRA's alpha, and make the soup again."
        )
    return {name: f"{reason}, so it was built with other settings" for name, reason in reasons.items()}
