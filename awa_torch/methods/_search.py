"""The search: score a few windows of the run, look around the best, and return whichever scored best."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from awa_torch._messages import the
from awa_torch.methods._base import Choice, Method, NothingUsableError, Scorer
from awa_torch.methods._windows import Window, default_windows, snapshots_in

# In 32nds of the run. The first is the final iterate.
_FIRST_WINDOWS = [(32, 32), (28, 32), (16, 32), (16, 24), (0, 32), (8, 16), (2, 6)]
_BLENDED = 3
_NEIGHBOURS = 3


def _distance(one: Window, other: Window) -> float:
    """On a log scale, since a model changes fastest early in its run."""
    return sum(abs(math.log((a + 4) / (b + 4))) for a, b in zip(one.edges, other.edges, strict=True))


def first_windows(scorer: Scorer) -> list[tuple[int, int]]:
    """Those that are scored whatever the scores, as `snapshots_in` gives them."""
    return list(dict.fromkeys(snapshots_in(scorer, *edges) for edges in _FIRST_WINDOWS))


class Search(Method):
    """The best of at most 11 models, the final iterate among them, by any metric. No guarantee.

    It scores seven windows of the run, three more near the best of them, and the mean of the best three.
    In a run, the paper's average and any rivals compete with those. A tie goes to the final iterate.
    """

    name = "search"
    snapshots = "means"
    report_fraction = 0.0
    _ranks_averages = _admits_rivals = True
    _remedy_if_worse = ""

    def _work(self, scorer: Scorer) -> int:
        windows = min(len(_FIRST_WINDOWS) + _NEIGHBOURS, len(default_windows(scorer)))
        return (windows + 1) * scorer.examples

    def choose(self, scorer: Scorer) -> Choice:
        windows = default_windows(scorer)
        losses = {key: scorer.loss(windows[key].weights) for key in first_windows(scorer)}

        def ranking() -> list[tuple[int, int]]:
            usable = [key for key, loss in losses.items() if math.isfinite(loss)]
            return sorted(usable, key=lambda key: (losses[key], -windows[key].mass))

        for _ in range(min(_NEIGHBOURS, len(windows) - len(losses))):
            # If all have failed, the run went wrong early, and only its start can be sound.
            leader = windows[ranking()[0] if ranking() else min(windows)]
            nearest = min(windows.keys() - losses, key=lambda key: (_distance(windows[key], leader), key))
            losses[nearest] = scorer.loss(windows[nearest].weights)

        scored = sorted(losses)
        models, values = [windows[key].weights for key in scored], [losses[key] for key in scored]
        preferred = [scored.index(key) for key in ranking()]
        if best := preferred[:_BLENDED]:
            blend = torch.stack([models[place] for place in best]).mean(0)
            if not any(torch.allclose(blend, model, rtol=1e-9, atol=0) for model in models):
                preferred.insert(0, len(models))
                models.append(blend)
                values.append(scorer.loss(blend))
        last_step = scored.index((len(scorer) - 1, len(scorer)))
        choice = best_of(scorer, models, values, [last_step, *preferred])

        sentence = best_of_sentence(len(models), scorer)
        return replace(choice, against=sentence, details=choice.details | {"own_sentence": True})


def best_of_sentence(count: int, scorer: Scorer) -> str:
    among = ", the final iterate among them" if scorer.ends_with_final else ""
    return (
        f"The search returned the best of {count} models{among}. That is a measurement on the held-out data, "
        "not a guarantee about new data."
    )


def best_of(
    scorer: Scorer, models: Sequence[Tensor], losses: Sequence[float], preferred: Sequence[int]
) -> Choice:
    """The model with the lowest finite loss. A tie goes to the one whose number comes first in `preferred`."""
    usable = [place for place in dict.fromkeys(preferred) if math.isfinite(losses[place])]
    if not usable:
        raise NothingUsableError(f"None of the {len(models)} models that were scored had a finite loss.")
    champion = min(usable, key=lambda place: losses[place])
    entries = [
        scorer._entry(weights) | {"loss": loss if math.isfinite(loss) else None}
        for weights, loss in zip(models, losses, strict=True)
    ]
    failed = [str(entry["label"]) for entry in entries if entry["loss"] is None]
    warning = f"{len(failed)} of the {len(models)} models scored had a NaN or infinite loss and were left out"
    tied = len(usable) > 1 and len({losses[place] for place in usable}) == 1
    return Choice(
        models[champion],
        as_scored=True,
        details={"candidates": entries, "champion": champion, "searched": True},
        warnings=[f"{warning}, such as {the(failed[-1])}."] if failed else [],
        notes=["All candidates tied: this metric cannot tell them apart."] if tied else [],
    )
