"""Pictures of a result. They avoid pyplot, whose global state belongs to the user."""

import numpy as np
from matplotlib.figure import Figure

from awa_torch._results.report import heading_of
from awa_torch._results.result import Result
from awa_torch.methods._plots import CHOSEN, OTHER


def losses_figure(result: Result) -> Figure:
    figure = Figure(figsize=(7, 1.6 + 0.35 * len(result.losses)), layout="constrained")
    axes = figure.subplots()
    for row, (name, loss) in enumerate(result.losses.items()):
        colour = CHOSEN if name == "adaptive" else OTHER
        axes.errorbar(loss, row, xerr=result.standard_errors[name], fmt="o", color=colour, capsize=4)
    labels = [f"{name}  {loss:.4g}" for name, loss in result.losses.items()]
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set_xlabel(
        f"{heading_of(result)}, with the standard error of its difference from final", parse_math=False
    )
    axes.set_ylim(len(labels) - 0.5, -0.5)
    figure.suptitle(f"Measured on {result.measured_on}", fontsize=10, wrap=True)
    return figure


def weights_figure(result: Result) -> Figure:
    """A snapshot that is a mean spreads its weight over its steps, so that a plain mean looks flat."""
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    sizes = np.array(result.details["sizes"])
    steps = np.column_stack([result.details["first_steps"], result.steps]).ravel()
    baseline, weights = ((values.numpy() / sizes).repeat(2) for values in (result.baseline, result.weights))
    axes.plot(steps, baseline, "--", color=OTHER, label="baseline")
    axes.plot(steps, weights, "o-", color=CHOSEN, markersize=3, label="adaptive")
    label = "weight per step" if sizes.max() > 1 else "weight of each snapshot"
    axes.set(xlabel="optimizer step", ylabel=label, ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.set_title(f"{result.method}: {result.summary}", parse_math=False, fontsize=10)
    axes.legend(frameon=False)
    return figure
