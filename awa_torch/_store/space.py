"""Say what a run will take on disk, and refuse one that cannot fit."""

import math
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from torch import nn

from awa_torch._model.mixing import is_averaged, summing_dtype
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._store.format.ledger import Ledger
from awa_torch._store.format.schedule import WINDOW_EDGES


def readable_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def folder_size(run_dir: Path) -> int:
    """In bytes. Files that go while they are being counted are passed over."""
    size = 0
    for path in run_dir.rglob("*"):
        with suppress(OSError):
            size += path.stat().st_size if path.is_file() else 0
    return size


def local_dirpath(dirpath: object) -> Path:
    if "://" in str(dirpath):
        raise ValueError(f"Snapshots need a local or mounted folder, not {dirpath}. Pass dirpath= with one.")
    return Path(str(dirpath)).expanduser().absolute()


def check_disk(dirpath: Path, state: ModelState, ledger: Ledger, last_step: float, ranks: Ranks) -> str:
    """Return a sentence on the space that the run needs; raise if it is not there."""
    means = ledger.kind == "means"
    count = math.ceil(min(ledger.limit, last_step / ledger.every))
    # Each of two checkpoints can hold a sum and the mean that it follows on from.
    pinned = 4 if means else 0
    if ledger.planned is None:
        pinned += count
    else:
        count = len(WINDOW_EDGES)
    variables = state.variables()
    whole = each = 0
    for name, entry in state.entries().items():
        whole += entry.nbytes
        if not isinstance(variables[name], nn.Parameter) or variables[name].requires_grad:
            summed = means and is_averaged(name, entry)
            each += entry.numel() * (summing_dtype(entry.dtype) if summed else entry.dtype).itemsize
    shards = ranks.size if ranks.sharded else 1
    whole, each = whole * shards, each * shards
    # A snapshot is written before another is thinned. Means end with their running sum as well.
    in_passing = 2 if means else 1
    # Beside the snapshots: the base and the result's checkpoint; the final, uniform and adaptive models.
    needed = (count + in_passing + 3) * each + 2 * whole

    def free_space() -> int:
        try:
            dirpath.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=dirpath).close()
        except OSError as error:
            raise OSError(f"Cannot write snapshots to {dirpath} ({error}). Pass another dirpath.") from error
        return shutil.disk_usage(dirpath).free

    free = ranks.from_leader(free_space)
    needed = ranks.gather(needed)[0]
    if needed > free:
        raise OSError(
            f"{count} snapshots and the results need {readable_size(needed)} of disk, but {dirpath} has "
            f"{readable_size(free)} free. Lower max_snapshots, free some space, or pass another dirpath."
        )
    if state.uninitialised:
        return f"awa: up to {count} snapshots, of a size unknown until the lazy layers have run."
    return (
        f"awa: up to {count} snapshots of {readable_size(each)}; with the results, about {readable_size(needed)} "
        f"of disk (up to {readable_size(pinned * each)} more while a checkpoint refers to older ones)."
    )
