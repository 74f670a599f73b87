"""Find a checkpoint's run again, and decide whether to go on in its folder or branch off it."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from awa_torch._messages import warn
from awa_torch._store.files import link_or_copy
from awa_torch._store.folder import RESULT, Manifest, remove_scratch
from awa_torch._store.ledger import Ledger


def locate(state: Mapping[str, Any], dirpath: Path, checkpoint: Path | None) -> Path | None:
    """Look in `dirpath` and near the checkpoint first, so that a copied run leaves its original alone."""
    recorded = Path(state["run_dir"])
    endings = [Path(*recorded.parts[start:]) for start in range(len(recorded.parts) - 1, 0, -1)]
    ancestors = checkpoint.absolute().parents if checkpoint else ()
    places = [
        dirpath / recorded.name,
        *(folder / ending for folder in ancestors for ending in endings),
        recorded,
    ]
    return next((place for place in places if place.is_dir()), None)


def can_continue(run_dir: Path, manifest: Manifest, ledger: Ledger) -> bool:
    """Only an unfinished run is rewound in place, and only to a checkpoint that it kept files for."""
    pinned = any((pin["attempt"], pin["step"]) == (ledger.attempt, ledger.step) for pin in manifest.pins)
    return pinned and not (run_dir / RESULT).exists()


def recover(ledger: Ledger, source: Path, later: Ledger) -> None:
    """Replace snapshots thinned away since the checkpoint by the survivors from the same past."""
    lost = [s for s in (*ledger.snapshots, ledger.partial) if s and not (source / s.file).is_file()]
    if not lost:
        return
    kept = [snapshot for snapshot in ledger.snapshots if snapshot not in lost]
    survivors = [s for s in later.snapshots if s.last <= ledger.step and s.attempt <= ledger.attempt]
    if later.base == ledger.base and survivors:
        if ledger.kind == "means":
            kept = [snapshot for snapshot in kept if snapshot.first > survivors[-1].last]
        kept = sorted({s.last: s for s in (*kept, *survivors)}.values(), key=lambda snapshot: snapshot.last)
    if ledger.partial and (ledger.partial in lost or (kept and ledger.partial.first <= kept[-1].last)):
        ledger.partial = None
    warn(
        f"{len(lost)} snapshots of this checkpoint are no longer in {source} ({lost[0].file} is one): the run "
        f"has thinned them since, or they were deleted. Going on with {len(kept)} from up to its step."
    )
    ledger.snapshots = kept


def carry_over(ledger: Ledger, source: Path, target: Path) -> None:
    if source == target:
        remove_scratch(target)
        return
    for name in ledger.files:
        # A file that is gone is reported when the run finishes.
        with suppress(FileNotFoundError):
            link_or_copy(source / name, target / name)
