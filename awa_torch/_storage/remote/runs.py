"""Find, fetch and deliver whole runs. For a run on a local or mounted disk, there is nothing to move."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path

from natsort import natsorted
from tenacity import RetryCallState, Retrying, retry_if_exception, stop_after_delay, wait_fixed

from awa_torch._messages import describe, warn
from awa_torch._model.ranks import Ranks
from awa_torch._storage.format.atomic import SCRATCH_PREFIX, stamp
from awa_torch._storage.format.manifest import (
    AVERAGES,
    BEST_AVERAGE,
    MANIFEST,
    MODELS,
    RESULT,
    Manifest,
    shard_dir,
    shard_dirs,
)
from awa_torch._storage.format.soups import SOUP_PREFIX
from awa_torch._storage.remote import deadlines
from awa_torch._storage.remote.addresses import address, is_staged, is_url, local_path, superseded_path
from awa_torch._storage.remote.mirror import Mirror, TakenOverError
from awa_torch._storage.remote.store import RemoteFolder

_PAUSE_SECONDS = 5.0
_LASTING = (ImportError, PermissionError, TakenOverError)
_SNAPSHOTS = ("step-", "mean-", "sum-", "batch-", "state-", f"{AVERAGES}/")
_RESULTS = "result-"


def _patiently(work: Callable[[], object], run_dir: Path) -> None:
    def problem(state: RetryCallState) -> str:
        error = state.outcome.exception() if state.outcome else None
        assert error is not None
        return f"{address(run_dir)} cannot be reached ({describe(error)})"

    def warn_once(state: RetryCallState) -> None:
        if state.attempt_number == 1:
            warn(f"{problem(state)}. Trying again for up to {deadlines.PATIENCE_SECONDS:.0f} seconds.")

    def give_up(state: RetryCallState) -> None:
        raise OSError(problem(state))

    Retrying(
        retry=retry_if_exception(
            lambda error: isinstance(error, Exception) and not isinstance(error, _LASTING)
        ),
        stop=stop_after_delay(deadlines.PATIENCE_SECONDS),
        wait=wait_fixed(_PAUSE_SECONDS),
        before_sleep=warn_once,
        retry_error_callback=give_up,
    )(work)


def local_dirpath(dirpath: str | PathLike[str]) -> Path:
    """Where runs are written. A URL that fsspec cannot open is refused now."""
    if is_staged(path := local_path(dirpath)):
        RemoteFolder(address(path))
    return path


def _children(path: Path) -> list[str]:
    return RemoteFolder(address(path)).children()


def _is_stored_run(path: Path) -> bool:
    return any(name == MANIFEST or name.startswith("shard-") for name in _children(path))


def refresh(run_dir: Path) -> None:
    """Learn what the store holds now."""
    shards = [run_dir / name for name in _children(run_dir) if name.startswith("shard-")]
    for folder in (*shards, run_dir):
        Mirror(folder).refresh()


def find_run_dir(place: str | PathLike[str]) -> Path:
    """Accept a run's folder or URL, or one that holds exactly one run."""
    path = local_path(place)
    if not is_url(place) and shard_dirs(path):
        for folder in {path, *shard_dirs(path)} if is_staged(path) else ():
            Mirror(folder).hold()
        return path
    parents = [path, path / "awa", path / "_awa"]
    if not is_staged(path):
        runs = [run for parent in parents for run in parent.glob("run-*") if shard_dirs(run)]
    elif _is_stored_run(path):
        runs = [path]
    else:
        runs = [parent / name for parent in parents for name in _children(parent) if name.startswith("run-")]
        runs = list(filter(_is_stored_run, runs))
    if not runs:
        raise FileNotFoundError(
            f"{address(path)} holds no awa-torch run. Pass the run-* folder that training reported."
        )
    if len(runs) > 1:
        names = ", ".join(sorted(run.name for run in runs))
        raise ValueError(f"{address(path)} holds several runs ({names}). Pass one of them.")
    if is_staged(run_dir := runs[0]):
        refresh(run_dir)
    return run_dir


def runs_under(folder: Path) -> list[Path]:
    """At any depth, itself included. A soup within it is no run."""
    if is_staged(folder):
        names = RemoteFolder(address(folder)).versions()
        manifests = [folder / name for name in names if name.rpartition("/")[2] == MANIFEST]
    else:
        places_seen = (Path(place) for place, _, names in os.walk(folder) if MANIFEST in names)
        found = (place / MANIFEST for place in places_seen if not place.name.startswith(SCRATCH_PREFIX))
        manifests = [path for path in found if b'"awa-torch run"' in path.read_bytes()[:64]]
    places = {
        path.parent.parent if path.parent.name.startswith("shard-") else path.parent for path in manifests
    }
    return natsorted(place for place in places if place == folder or not place.name.startswith(SOUP_PREFIX))


def fetch_to_resume(places: list[Path], ranks: Ranks) -> None:
    """Bring the first of these runs that a store has. A collective."""

    def fetch() -> None:
        if run_dir := next((place for place in places if is_staged(place) and _is_stored_run(place)), None):
            for folder in {run_dir, shard_dir(run_dir, ranks)}:
                Mirror(folder).refresh()
                Mirror(folder).fetch(lambda name: not name.startswith(_RESULTS))

    if any(map(is_staged, places)):
        ranks.together(partial(_patiently, fetch, places[-1]))


def fetch_to_read(run_dir: Path, ranks: Ranks, final_only: bool) -> None:
    """Bring what this rank reads to finish a run or, with `final_only`, to load its models. A collective."""
    if not any(ranks.gather(is_staged(run_dir))):  # this also waits until the leader has written
        return
    mirror, whole = Mirror(folder := shard_dir(run_dir, ranks)), Mirror(run_dir)
    if len(set(ranks.gather((stamp(run_dir / MANIFEST), stamp(run_dir / RESULT))))) > 1:
        # Ranks on other machines get the leader's files through the store.
        ranks.from_leader(partial(_patiently, whole.send, run_dir))
        ranks.together(partial(_patiently, whole.refresh, run_dir))

    def fetch() -> None:
        if not (folder / MANIFEST).exists():  # the staging folder has been cleared
            _patiently(partial(refresh, run_dir), run_dir)
        ledger = Manifest.read(folder).ledger
        needless = _SNAPSHOTS if final_only and ledger.final else ()
        # The store may still have files that the run has dropped, and it may be down.
        wanted = {name for name in (*ledger.files, *MODELS, BEST_AVERAGE) if not name.startswith(needless)}
        _patiently(partial(mirror.fetch, wanted.__contains__), run_dir)

    ranks.together(fetch)


def fetch_checkpoint(run_dir: Path, name: str) -> None:
    """Bring a result's checkpoint, which may be a folder."""
    if is_staged(run_dir):
        Mirror(run_dir).fetch(lambda file: file.partition("/")[0] == name)


def deliver(run_dir: Path, ranks: Ranks) -> Path:
    """Send a finished run, and free the staging folder of its snapshots. A collective.

    Return where the run is now, which is another place if another job has taken over its URL.
    """
    if not is_staged(run_dir):
        return run_dir
    own, whole = Mirror(shard_dir(run_dir, ranks)), Mirror(run_dir)

    def is_superseded() -> bool:
        try:
            _patiently(own.send, run_dir)
        except TakenOverError:
            return True
        return False

    if any(ranks.gather(ranks.together(is_superseded))):
        aside = superseded_path(run_dir, ranks.gather(own.attempt)[0])
        ranks.together(partial(own.move_to, shard_dir(aside, ranks)))
        ranks.together(partial(whole.move_to, aside))
        return aside
    ranks.together(
        partial(_patiently, whole.send, run_dir)
    )  # each rank writes its part of a sharded checkpoint
    with suppress(OSError):
        own.evict(lambda name: name.startswith(_SNAPSHOTS))
    return run_dir
