"""Give a recording its folder: a new one, the checkpoint's own, or a branch of that. All of it is a collective."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from awa_torch._messages import warn
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._storage.format.ledger import Ledger
from awa_torch._storage.format.manifest import (
    MODELS,
    RESULT,
    new_run_name,
    shard_dir,
    shard_dirs,
    stale_lock_advice,
    try_lock,
)
from awa_torch._storage.format.tensors import open_if_whole
from awa_torch._storage.format.versions import NewerFormatError
from awa_torch._storage.recording import raw_weights, resume
from awa_torch._storage.remote.addresses import address, is_staged, local_path
from awa_torch._storage.remote.mirror import Mirror


def find_source(
    saved: Mapping[str, Any],
    kind: str,
    state: ModelState,
    ranks: Ranks,
    dirpath: Path,
    checkpoint: Path | None,
) -> tuple[Path, Ledger] | None:
    """The folder to resume from and the checkpoint's ledger, if they can be used."""
    holds_result = isinstance(saved, Mapping) and saved.get("holds_result") is True
    try:
        ledger = ranks.together(lambda: resume.read_state(saved))
        source = resume.locate(saved, dirpath, checkpoint, ranks)
        if source is None:
            raise ValueError(
                f"{saved['run_dir']} was not found; if it has moved, set dirpath to the folder that holds it"
            )
        if saved["shards"] != ranks.shards:
            raise ValueError("the model was split between ranks in another way")
        folder = shard_dir(source, ranks)
        ranks.together(lambda: resume.read_manifest(folder))
        if holds_result:
            raw_weights.replace_result(folder, ledger, state, ranks)
            holds_result = False
        if ledger.kind != kind:
            raise ValueError(f"they are {ledger.kind}, and this method records {kind}")
        ranks.together(lambda: _check_model(folder, ledger, state))
    except NewerFormatError:
        raise
    except Exception as error:
        problem = str(error).rstrip(".")
        warn(f"The checkpoint's snapshots cannot be used: {problem}. Recording starts afresh from here.")
        if holds_result:
            raw_weights.warn_of_result("its run cannot be used")
        return None
    return source, ledger


def _check_model(folder: Path, ledger: Ledger, state: ModelState) -> None:
    base = open_if_whole(folder, ledger.base, checked=True)
    if base and base.whole:
        trimmed = {name: tuple(shape) for name, shape in base.trimmed.items()}
        state.check_fits(base.shapes | trimmed, folder, base.fingerprints)
    elif base:
        state.check_base(base.fingerprints, folder)


def _drop_result(run_dir: Path) -> bool:
    """That of a paused run is about to be outdated. Its checkpoint stays until there is another."""
    with suppress(Exception):
        for path in [
            run_dir / RESULT,
            *(folder / model for folder in shard_dirs(run_dir) for model in MODELS),
        ]:
            path.unlink(missing_ok=True)
        if is_staged(run_dir):
            Mirror(run_dir).send(recording=True)
        return True
    return False


def claim_folder(
    source: tuple[Path, Ledger] | None, dirpath: Path, resuming: bool, ranks: Ranks, locks: ExitStack
) -> Path:
    """The run's folder. The leader holds its lock until `locks` closes."""

    def lock(run_dir: Path) -> bool:
        with suppress(OSError):
            if held := try_lock(run_dir):
                locks.callback(held.release)
                return True
        return False

    def claim() -> tuple[str, bool]:
        if source and lock(source[0]):
            stays = is_staged(source[0]) or not is_staged(dirpath)
            if stays and resume.can_continue(*source, ranks) and _drop_result(source[0]):
                return address(source[0]), True
        elif source and (advice := stale_lock_advice(source[0])):
            warn(f"{source[0]} is locked, so the run goes on in a new folder. {advice}")
        locks.close()
        run_dir = dirpath / new_run_name()
        try:
            run_dir.mkdir(parents=True)
        except OSError:
            if not resuming:
                raise
            return address(run_dir), False  # training goes on, and is told that nothing can be written
        lock(run_dir)
        return address(run_dir), True

    def make_shard() -> None:
        if is_staged(run_dir):
            run_dir.mkdir(parents=True, exist_ok=True)
        if not run_dir.is_dir():
            raise OSError(f"Rank {ranks.rank} cannot see {run_dir}. Put dirpath on a shared file system.")
        shard_dir(run_dir, ranks).mkdir(exist_ok=True)

    place, exists = ranks.from_leader(claim)
    run_dir = local_path(place)
    if exists:
        ranks.together(make_shard)
    return run_dir
