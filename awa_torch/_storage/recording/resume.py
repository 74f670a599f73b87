"""Find a checkpoint's run again, and decide whether to go on in its folder or branch off it."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from awa_torch._messages import warn
from awa_torch._model.ranks import Ranks
from awa_torch._storage.format.atomic import link_or_copy, remove_scratch
from awa_torch._storage.format.ledger import Ledger
from awa_torch._storage.format.manifest import RESULT, Manifest, shard_dir
from awa_torch._storage.format.tensors import open_if_whole
from awa_torch._storage.format.versions import NewerFormatError, check_stamp
from awa_torch._storage.remote.addresses import address, is_staged, local_path
from awa_torch._storage.remote.runs import fetch_to_resume


def _locate(state: Mapping[str, Any], dirpath: Path, checkpoint: Path | None) -> Path | None:
    """Look in `dirpath` and near the checkpoint first, so that a copied run leaves its original alone."""
    recorded = local_path(state["run_dir"])
    endings = [Path(*recorded.parts[start:]) for start in range(len(recorded.parts) - 1, 0, -1)]
    ancestors = checkpoint.absolute().parents if checkpoint else ()
    places = [
        dirpath / recorded.name,
        *(folder / ending for folder in ancestors for ending in endings),
        recorded,
    ]
    return next((place for place in places if os.path.isdir(place)), None)


def locate(state: Mapping[str, Any], dirpath: Path, checkpoint: Path | None, ranks: Ranks) -> Path | None:
    """Where the leader finds the run. A collective. Each rank may stage a URL in another place."""
    found = ranks.from_leader(lambda: (place := _locate(state, dirpath, checkpoint)) and address(place))
    return local_path(found) if found else None


def fetch_run(state: Any, dirpath: Path, checkpoint: Path | None, ranks: Ranks) -> None:
    """Bring a checkpoint's run from object storage, if that is where it is. A collective."""
    if isinstance(state, Mapping) and isinstance(state.get("run_dir"), str):
        found = locate(state, dirpath, checkpoint, ranks)
        if found is None or is_staged(found):
            recorded = local_path(state["run_dir"])
            fetch_to_resume([dirpath / recorded.name, recorded], ranks)


def read_state(saved: Any) -> Ledger:
    """The ledger in a checkpoint's state. Raise ValueError if the state cannot be used."""
    check_stamp(saved, "state", "The averaging state in this checkpoint")
    kinds = {"run_dir": str, "shards": int, "holds_result": bool}
    if not all(isinstance(saved.get(key), kind) for key, kind in kinds.items()):
        raise ValueError("The averaging state in this checkpoint is damaged.")
    return Ledger.from_dict(saved.get("ledger"))


def read_manifest(folder: Path) -> Manifest | None:
    """A checkpoint names its own files, so resuming can do without the folder's manifest."""
    try:
        return Manifest.read(folder)
    except NewerFormatError:
        raise
    except (OSError, ValueError):
        return None


def can_continue(run_dir: Path, ledger: Ledger, ranks: Ranks) -> bool:
    """Only an unfinished or paused run is rewound in place, and only to a checkpoint that it kept files for."""
    if (manifest := read_manifest(shard_dir(run_dir, ranks))) is None or manifest.emptied:
        return False
    latest = manifest.ledger
    if latest.paused:
        return bool(manifest.pin_of(ledger)) or (latest.attempt, latest.step) == (ledger.attempt, ledger.step)
    return bool(manifest.pin_of(ledger)) and not (run_dir / RESULT).exists()


def finished_at(saved: Any, dirpath: Path, checkpoint: Path | None, ranks: Ranks) -> Path | None:
    """The checkpoint's run, if it ended for good at that very step and has a result."""
    with suppress(OSError, ValueError):
        ledger = read_state(saved)
        if (run_dir := _locate(saved, dirpath, checkpoint)) and (run_dir / RESULT).exists():
            manifest = Manifest.read(shard_dir(run_dir, ranks))
            end = manifest.ledger
            if (
                end.step == ledger.step
                and end.stage == "finished"
                and (end.attempt == ledger.attempt or manifest.pin_of(ledger))
            ):
                return run_dir
    return None


def rewind(
    source: Path, saved: Ledger, folder: Path, ranks: Ranks, settings: tuple[int, int, float, bool]
) -> Manifest:
    """The run in `source` as it was at a checkpoint, with its files in `folder` and the present `settings`."""
    source = shard_dir(source, ranks)
    later = read_manifest(source) if ranks.writes else None
    ledger = _as_pinned(saved, later).copy()
    final = [saved.final.file] if saved.final and source == folder else []
    ledger.ending, ledger.final, ledger.paused = None, None, False
    ledger.take_settings(*settings)
    if not ranks.writes:
        return Manifest(ledger)
    _recover(ledger, source, later)
    remove_scratch(folder)
    for name in ledger.files if source != folder else ():
        # A file that is gone is reported when the run finishes.
        with suppress(OSError):
            link_or_copy(source / name, folder / name)
    pin = ledger.pin()
    pin["files"] += final  # the raw weights of a checkpoint that holds a result
    ledger.attempt = max(ledger.attempt, later.ledger.attempt if later else 0) + 1
    return Manifest(ledger, [pin])


def _as_pinned(ledger: Ledger, manifest: Manifest | None) -> Ledger:
    """The folder's own record of a checkpoint, which is whole if the checkpoint interrupted a step.

    It also describes this shard, where the checkpoint's describes the leader's.
    """
    with suppress(ValueError):
        if manifest and (pin := manifest.pin_of(ledger)):
            pinned = Ledger.from_dict(pin.get("ledger"))
            if ledger.base in (None, pinned.base):
                return replace(pinned, facts=ledger.facts, final_differs=ledger.final_differs)
    return ledger


def _recover(ledger: Ledger, source: Path, manifest: Manifest | None) -> None:
    """Forget the files that are gone, and use the survivors from the same past."""
    later = manifest.ledger if manifest else ledger
    # Training goes on from these two. Finishing checks the others.
    needed = ledger.carry, ledger.partial
    lost = [
        r for r in dict.fromkeys(ledger.records) if not open_if_whole(source, r.file, checked=r in needed)
    ]
    if manifest and ledger.planned and ledger.planned == later.planned:
        # The same plan will thin these again, and must see the same edges to do so.
        thinned = set(ledger.passing())
        if pinned := manifest.pin_of(ledger):
            # After one resume the manifest names them too, although their files are gone.
            thinned.update(s for s in ledger.snapshots if s not in later.records)
        missed = [record for record in lost if record not in thinned or record == ledger.carry]
        lost = missed if pinned or not missed else lost
    if not lost:
        return
    kept = [snapshot for snapshot in ledger.snapshots if snapshot not in lost]
    survivors = [
        s
        for s in later.snapshots
        if s.last <= ledger.step
        and s.attempt <= ledger.attempt
        and s not in lost
        and open_if_whole(source, s.file)
    ]
    if later.base == ledger.base and survivors:
        # Version 1 merged its means as it thinned them, and a merged one replaces its parts.
        kept = [s for s in kept if not any(o.first < s.first and s.last <= o.last for o in survivors)]
        kept = sorted({s.last: s for s in (*kept, *survivors)}.values(), key=lambda snapshot: snapshot.last)
    if ledger.partial and (ledger.partial in lost or (kept and ledger.partial.first <= kept[-1].last)):
        ledger.partial = None
    if ledger.carry in lost:
        ledger.carry = None
    warn(
        f"{len(lost)} snapshots of this checkpoint are no longer in {source} ({lost[0].file} is one): the run "
        f"has thinned them since, or they were deleted or damaged. Going on with {len(kept)} from up to its step."
    )
    ledger.snapshots, ledger.joints = kept, [joint for joint in ledger.joints if joint not in lost]
