"""A checkpoint may hold a result or an average. Training goes on from the raw weights. All of it is a collective."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from awa_torch._messages import describe, warn
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._storage.format.ledger import Ledger
from awa_torch._storage.format.manifest import Manifest
from awa_torch._storage.reading.timeline import Timeline
from awa_torch._storage.recording.average_files import AverageFiles


def _load_final(folder: Path, manifest: Manifest, state: ModelState, ranks: Ranks) -> None:
    timeline = Timeline(folder, ranks, state.variables(), manifest, final_only=True)
    if (final := timeline.final) is None:
        raise OSError(" ".join(timeline.warnings) or "they were not stored")
    ranks.together(lambda: state.check_fits(timeline.shapes(final), folder, timeline.fingerprints))
    ranks.together(lambda: state.load(timeline.whole(final)))
    state.adopt()


def replace_result(folder: Path, ledger: Ledger, state: ModelState, ranks: Ranks) -> None:
    """The checkpoint was saved after finishing."""
    try:
        _load_final(folder, Manifest(ledger), state, ranks)
    except Exception as error:
        warn_of_result(describe(error))


def warn_of_result(cause: str) -> None:
    warn(
        f"The checkpoint holds the result of its run, and the raw final weights cannot be put back ({cause}). "
        "Training goes on from the result, with the optimizer's state of the last step."
    )


def load_raw_weights(folder: Path, saved: Mapping[str, Any], state: ModelState, ranks: Ranks) -> None:
    """The checkpoint holds the running average. Training from that would go on without a sign of anything amiss."""

    def manifest_ending_there() -> Manifest:
        manifest, then = Manifest.read(folder), Ledger.from_dict(saved["ledger"])
        end = manifest.ledger
        if end.final_differs or (end.attempt, end.step) != (then.attempt, then.step):
            raise LookupError("the run ended elsewhere")
        return manifest

    try:
        ranks.together(partial(AverageFiles(folder, ranks).load, saved["average"]["raw"], state))
    except Exception as error:
        with suppress(Exception):  # those of the last step outlive the snapshots
            return _load_final(folder, ranks.together(manifest_ending_there), state, ranks)
        raise OSError(
            f"This checkpoint holds the running average, and its raw weights cannot be read ({describe(error)}). "
            "Resume from a raw checkpoint, such as the last; or set dirpath to the folder that holds its run."
        ) from error
