"""Pictures of a result. They avoid pyplot, whose global state belongs to the user."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from awa_torch._run.result import Result

_CHOSEN, _OTHER = "#d95f02", "#7f8fa6"


def losses_figure(result: Result) -> Figure:
    figure = Figure(figsize=(7, 1.6 + 0.35 * len(result.losses)), layout="constrained")
    axes = figure.subplots()
    for row, (name, loss) in enumerate(result.losses.items()):
        colour = _CHOSEN if name == "adaptive" else _OTHER
        axes.errorbar(loss, row, xerr=result.standard_errors[name], fmt="o", color=colour, capsize=4)
    labels = [f"{name}  {loss:.4g}" for name, loss in result.losses.items()]
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set_xlabel(
        f"{result._heading}, with the standard error of its difference from final", parse_math=False
    )
    axes.set_ylim(len(labels) - 0.5, -0.5)
    figure.suptitle(f"Measured on {result.measured_on}", fontsize=10, wrap=True)
    return figure


def weights_figure(result: Result) -> Figure:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(result.steps, result.baseline.tolist(), "--", color=_OTHER, label="baseline")
    axes.plot(result.steps, result.weights.tolist(), "o-", color=_CHOSEN, markersize=4, label="adaptive")
    axes.set(xlabel="optimizer step", ylabel="weight", ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.set_title(f"{result.method}: {result.summary}", parse_math=False, fontsize=10)
    axes.legend(frameon=False)
    return figure


def _rows_of_candidates(details: dict[str, Any]) -> tuple[Figure, Any]:
    labels = [candidate["label"] for candidate in details["candidates"]]
    if details["alpha"] is not None:
        labels[-1] = f"incumbent: {labels[-1]}"
    figure = Figure(figsize=(8, min(1.2 + 0.22 * len(labels), 60)), layout="constrained")
    axes = figure.subplots()
    axes.set_yticks(range(len(labels)), labels, fontsize=8)
    axes.get_yticklabels()[details["champion"]].set(color=_CHOSEN, fontweight="bold")
    axes.set_ylim(len(labels) - 0.3, -0.7)
    return figure, axes


def _label_row(axes: Any, row: int, mass: float) -> None:
    axes.text(1.01, row, f"{mass:.1%}", transform=axes.get_yaxis_transform(), fontsize=8, va="center")


def windows_figure(details: dict[str, Any]) -> Figure:
    figure, axes = _rows_of_candidates(details)
    for row, candidate in enumerate(details["candidates"]):
        colour = _CHOSEN if row == details["champion"] else _OTHER
        axes.plot(
            [candidate["first_step"], candidate["last_step"]], [row, row], "|-", color=colour, lw=4, mew=2
        )
        _label_row(axes, row, candidate["mass"])
    axes.set(xlabel="optimizer step", title="Candidates, with their baseline mass")
    return figure


def bracket_figure(details: dict[str, Any]) -> Figure:
    figure, axes = _rows_of_candidates(details)
    # Where each contender's line has got to, as (round, height).
    places = {row: (0, float(row)) for row in range(len(details["candidates"]))}
    examples = {}
    for bout in details["bouts"]:
        column, pair = bout["round"] + 1, (bout["first"], bout["second"])
        middle = sum(places[contender][1] for contender in pair) / 2
        for contender in pair:
            start, height = places[contender]
            axes.plot(
                [start, column, column],
                [height, height, middle],
                color=_CHOSEN if contender == details["champion"] else _OTHER,
                linestyle="-" if contender == bout["winner"] else ":",
            )
        places[bout["winner"]] = column, middle
        examples[column] = bout["examples"]
    start, height = places[details["champion"]]
    axes.plot([start, start + 0.4], [height, height], "o-", color=_CHOSEN, markevery=[1])
    axes.set_xticks(list(examples), [f"{count:,}" for count in examples.values()])
    axes.set(xlabel="examples in each round", title="Bracket (dotted lines lost)", xlim=(0, None))
    return figure


def race_figure(details: dict[str, Any]) -> Figure:
    """A band for each candidate, which ends where the candidate went out."""
    figure, axes = _rows_of_candidates(details)
    examples = details["history"]["examples"]
    for row, masses in enumerate(np.array(details["history"]["masses"]).T):
        colour = _CHOSEN if row == details["champion"] else _OTHER
        # The square root keeps light candidates visible beside the leader.
        half = 0.48 * np.sqrt(masses)
        axes.fill_between(examples, row - half, row + half, color=colour, linewidth=0)
        if masses[-1]:
            _label_row(axes, row, masses[-1])
    axes.set(xlabel="held-out examples seen", xlim=(0, max(examples[-1], 1)))
    axes.set_title("Each candidate's mass (thickness is its square root)", fontsize=10)
    return figure


def contest_figures(details: dict[str, Any]) -> dict[str, Figure]:
    """The pictures of a race or a tournament by their tags, and none for another method's details."""
    if "champion" in details and "history" in details:
        return {"awa/windows": windows_figure(details), "awa/race": race_figure(details)}
    if "bouts" in details:
        return {"awa/windows": windows_figure(details), "awa/bracket": bracket_figure(details)}
    return {}
