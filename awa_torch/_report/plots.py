"""Pictures of a result. They avoid pyplot, whose global state belongs to the user."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from awa_torch._report.candidate_plots import CHOSEN, OTHER
from awa_torch._report.result import PAPER, Result, heading_of


def losses_figure(result: Result) -> Figure:
    figure = Figure(figsize=(7, min(1.6 + 0.35 * len(result.losses), 60)), layout="constrained")
    axes = figure.subplots()
    for row, (name, loss) in enumerate(result.losses.items()):
        colour = CHOSEN if name in ("adaptive", *result.details.get("soup", {}).get("members", ())) else OTHER
        axes.errorbar(loss, row, xerr=result.standard_errors[name], fmt="o", color=colour, capsize=4)
    labels = [f"{name}  {loss:.4g}" for name, loss in result.losses.items()]
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set_xlabel(
        f"{heading_of(result)}, with the standard error of its difference from {result._reference}",
        parse_math=False,
    )
    axes.set_ylim(len(labels) - 0.5, -0.5)
    figure.suptitle(f"Measured on {result.measured_on}", fontsize=10, wrap=True)
    return figure


def _edges(result: Result) -> Any:
    """The first and the last step of each snapshot."""
    return np.column_stack([result.details["first_steps"], result.steps]).ravel()


def _draw_weights(axes: Any, result: Result, weights: list[float], label: str) -> None:
    """A snapshot that is a mean spreads its weight over its steps, so that a plain mean looks flat."""
    sizes = np.array(result.details["sizes"])
    baseline, own = ((np.array(values) / sizes).repeat(2) for values in (result.baseline.tolist(), weights))
    axes.plot(_edges(result), baseline, "--", color=OTHER, label="baseline")
    axes.plot(_edges(result), own, "o-", color=CHOSEN, markersize=3, label=label)
    unit = "weight per step" if sizes.max() > 1 else "weight of each snapshot"
    axes.set(xlabel="optimizer step", ylabel=unit, ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.legend(frameon=False)


def weights_figure(result: Result) -> Figure:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    _draw_weights(axes := figure.subplots(), result, result.weights.tolist(), "adaptive")
    axes.set_title(f"{result.method}: {result.summary}", parse_math=False, fontsize=10)
    return figure


def papers_figure(result: Result) -> Figure:
    """The scores of the paper's rule, above the weights that it made of them."""
    figure, paper = Figure(figsize=(7, 5), layout="constrained"), result.details[PAPER]
    scores, weights = figure.subplots(2, sharex=True)
    scores.plot(_edges(result), result.scores.numpy().repeat(2), "o-", color=CHOSEN, markersize=3)
    scores.set(ylabel="score y", ylim=(-0.03, 1.03))
    scores.set_title(f"The paper's rule, by {paper['scored_by']}", parse_math=False, fontsize=10)
    _draw_weights(weights, result, paper["weights"], PAPER)
    return figure
