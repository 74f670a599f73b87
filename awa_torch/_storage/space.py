"""The disk that a run takes: foretell it, measure it and free it."""

import math
import shutil
import tempfile
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

from humanize import naturalsize
from torch import nn

from awa_torch._model.mixing import is_averaged, summing_dtype
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._storage.format.atomic import flush, remove_scratch
from awa_torch._storage.format.ledger import Ledger
from awa_torch._storage.format.manifest import (
    AVERAGES,
    BEST_AVERAGE,
    MODELS,
    RESULT,
    Manifest,
    our_files_but,
    shard_dirs,
    stale_lock_advice,
    try_lock,
)
from awa_torch._storage.format.schedule import WINDOW_EDGES
from awa_torch._storage.format.tensors import READ_ERRORS, open_if_whole
from awa_torch._storage.remote.addresses import STAGING_VARIABLE, address, is_staged
from awa_torch._storage.remote.mirror import Mirror
from awa_torch._storage.remote.runs import find_run_dir, refresh
from awa_torch._storage.remote.store import RemoteFolder

_AVERAGES = 3  # the running one, the validated one and the best; a checkpoint also has its raw weights


def folder_size(run_dir: Path) -> int:
    """In bytes. Files that go while they are being counted are passed over."""
    size = 0
    for path in run_dir.rglob("*"):
        with suppress(OSError):
            size += path.stat().st_size if path.is_file() else 0
    return size


def count_batches(run_dir: Path) -> int:
    """The training batches that the run has stored, to score the paper's one-pass protocol on."""
    with suppress(OSError, ValueError):
        ledgers = (Manifest.read(folder).ledger for folder in shard_dirs(run_dir))
        return len({record.batch for ledger in ledgers for record in ledger.records} - {None})
    return 0


def check_disk(
    dirpath: Path,
    state: ModelState,
    ledger: Ledger,
    last_step: float,
    ranks: Ranks,
    checkpoints: float | None,
) -> str:
    """Return a sentence on the space that the run needs; raise if it is not there.

    Where a running average is validated, `checkpoints` is how many the user keeps.
    """
    means = ledger.kind == "means"
    count = math.ceil(min(ledger.limit, last_step / ledger.every))
    # Each of two checkpoints can hold a sum and the mean that it follows on from.
    pinned = 4 if means else 0
    if ledger.planned is None:
        pinned += count
    else:
        count = len(WINDOW_EDGES)
    variables, unstored = state.variables(), state.frozen_base()
    whole = each = 0
    for name, entry in state.entries().items():
        whole += 0 if name in unstored else entry.nbytes
        if not isinstance(variables[name], nn.Parameter) or variables[name].requires_grad:
            summed = means and is_averaged(name, entry)
            each += entry.numel() * (summing_dtype(entry.dtype) if summed else entry.dtype).itemsize
    shards = ranks.size if ranks.sharded else 1
    whole, each = whole * shards, each * shards
    # A snapshot is written before another is thinned. Means end with their running sum as well.
    in_passing = 2 if means else 1
    # Beside the snapshots: the base and the result's checkpoint; the final, uniform and adaptive models.
    needed = (count + in_passing + 3) * each + 2 * whole
    per_checkpoint = ""
    if checkpoints is not None:
        needed += _AVERAGES * each
        if math.isfinite(checkpoints):
            pinned += (_AVERAGES + 1) * int(checkpoints)
        else:
            per_checkpoint = (
                f" Each checkpoint that you keep may hold on to {naturalsize((_AVERAGES + 1) * each)}."
            )

    def free_space() -> int:
        if is_staged(dirpath):
            RemoteFolder(address(dirpath)).check_writable()
        try:
            dirpath.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=dirpath).close()
        except OSError as error:
            raise OSError(f"Cannot write snapshots to {dirpath} ({error}). Pass another dirpath.") from error
        return shutil.disk_usage(dirpath).free

    free = ranks.from_leader(free_space)
    needed = ranks.gather(needed)[0]
    if needed > free:
        elsewhere = (
            f"set {STAGING_VARIABLE} to a larger disk" if is_staged(dirpath) else "pass another dirpath"
        )
        raise OSError(
            f"{count} snapshots and the results need {naturalsize(needed)} of disk, but {dirpath} has "
            f"{naturalsize(free)} free. Lower max_snapshots, free some space, or {elsewhere}."
        )
    if state.uninitialised:
        return f"awa: up to {count} snapshots, of a size unknown until the lazy layers have run."
    return (
        f"awa: up to {count} snapshots of {naturalsize(each)}; with the results, about {naturalsize(needed)} "
        f"of disk (up to {naturalsize(pinned * each)} more while a checkpoint refers to older ones).{per_checkpoint}"
    )


def trim_base(folder: Path, ledger: Ledger, files: Collection[str]) -> None:
    """Once recording has stopped, the base need not keep an entry that all the other `files` have."""
    names = {name for name in (*files, BEST_AVERAGE) if not name.startswith(("base", "state", "layout"))}
    others = [file for name in names if (file := open_if_whole(folder, name))]
    if others and (base := open_if_whole(folder, ledger.base)):
        sizes = {name: math.prod(shape) for name, shape in base.shapes.items()}
        spare = {name for name in sizes if all(name in file.shapes for file in others)}
        if sum(sizes[name] for name in spare) > sum(sizes.values()) / 2:  # or it is not worth the writing
            with suppress(*READ_ERRORS):
                base.rewrite({}, dropped=spare)


def delete_snapshots(run_dir: str | PathLike[str]) -> None:
    """Free the disk that a run's snapshots take. Its final, uniform and adaptive models stay loadable.

    Only files that awa-torch wrote are removed. Afterwards the run cannot be finished again.
    """
    run_dir = find_run_dir(run_dir)
    if is_staged(run_dir):
        refresh(run_dir)
        stopped = all(Manifest.read(folder).ledger.final for folder in shard_dirs(run_dir))
        if not (stopped or (run_dir / RESULT).exists()):  # a store has no lock that would tell
            raise RuntimeError(
                f"{address(run_dir)} may belong to a run that is still training. Finish it first."
            )
    try:
        if (lock := try_lock(run_dir)) is None:
            advice = stale_lock_advice(run_dir) or "Finish it first."
            raise RuntimeError(f"{run_dir} belongs to a run that is still training. {advice}")
    except OSError:
        lock = None
    try:
        for folder in shard_dirs(run_dir):
            ledger = Manifest.read(folder).ledger
            # After a hard crash the newest snapshot is the nearest thing to final weights.
            newest = [] if ledger.final else ledger.snapshots[-2:]
            ledger.forget_snapshots()
            ledger.snapshots = [replace(one, batch=None) for one in newest if one.first == newest[-1].first]
            ledger.final = ledger.final and replace(ledger.final, batch=None)
            for model in MODELS:
                flush(folder / model)
            # Deleting comes first here, because the disk may be too full to write the manifest.
            for path in our_files_but(folder, ledger.files):
                path.unlink(missing_ok=True)
            remove_scratch(folder)
            shutil.rmtree(folder / AVERAGES, ignore_errors=True)
            Manifest(ledger, emptied=True).commit(folder)
            if is_staged(folder):
                Mirror(folder).send()
            else:
                trim_base(folder, ledger, ledger.files.union(MODELS))
    finally:
        if lock:
            lock.release()
