"""The place of the output: what may be written there, and how it gets there whole without costing another file."""

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from humanize import naturalsize
from safetensors import SafetensorError
from xxhash import xxh32_hexdigest

from awa_torch._checkpoints.files.archives import Archive
from awa_torch._checkpoints.files.checkpoint import MAIN, Checkpoint
from awa_torch._checkpoints.files.layout import SUFFIXES
from awa_torch._storage import SCRATCH_PREFIX, is_url, local_dirpath, runs_under
from awa_torch._storage.format.atomic import flush, stamp
from awa_torch._storage.format.manifest import try_lock


def local(place: str | PathLike[str]) -> Path:
    """A path as a user gives it."""
    if is_url(place):
        raise ValueError(
            f"{place}: must be on a local or mounted disk. Copy it with your storage's own tool."
        )
    return Path(os.path.expanduser(os.fspath(place).removeprefix("file://")))


def input_path(place: str | PathLike[str]) -> Path:
    """Runs of ours may also be at a URL, for which their staging folder stands."""
    if is_url(place) and runs_under(staged := local_dirpath(place)):
        return staged
    if is_url(place):
        raise ValueError(
            f"{place}: holds no run of awa-torch, and checkpoints must be on a local or mounted disk. "
            "Copy them with your storage's own tool."
        )
    return local(place)


def is_folder(output: Path, newest: Checkpoint) -> bool:
    """Whether an output of that name is one."""
    if newest.path.is_dir():
        of_archives = [file.path.suffix for file in newest.files if isinstance(file, Archive)]
        # Lightning calls a sharded checkpoint's folder .ckpt.
        return not output.name.endswith((*SUFFIXES, *of_archives)) or output.suffix == newest.path.suffix
    return not output.name.endswith(SUFFIXES) and output.suffix != newest.path.suffix


class Output:
    """It remembers what was at the `path` before any work was done."""

    def __init__(self, path: Path, force: bool) -> None:
        self.path, self._force, self._before = path, force, stamp(path)

    def check_free(self, as_folder: bool, inputs: Sequence[Path]) -> None:
        output, target = self.path, self.path.resolve()
        for path in inputs:
            source = path.resolve()
            is_nested = target.is_relative_to(source) or source.is_relative_to(target)
            if is_nested or (target.exists() and target.samefile(source)):
                raise ValueError(
                    f"{output}: would overwrite or alter the input {path}. Choose another --output."
                )
        if output.is_dir():
            if any(output.iterdir()) or not as_folder:
                raise ValueError(
                    f"{output}: this folder already exists. Choose another --output, or remove it."
                )
        elif output.exists() and (as_folder or not self._force):
            raise ValueError(
                f"{output}: already exists. Choose another --output, or pass --force to replace a file."
            )

    def check(self, checkpoints: Sequence[Checkpoint], others: Sequence[Path]) -> None:
        output, newest = self.path, checkpoints[-1]
        as_folder = is_folder(output, newest)
        own = [path for c in checkpoints for path in (c.path, *(file.path for file in c.files))]
        self.check_free(as_folder, [*others, *own])
        if as_folder and not all(checkpoint.path.is_dir() for checkpoint in checkpoints):
            raise ValueError(
                f"{output}: the inputs are files, so end the output as they end, or in .safetensors or .pt."
            )
        if output.suffix == ".ckpt" and ".ckpt" not in {
            newest.path.suffix,
            *(f.path.suffix for f in newest.files),
        }:
            raise ValueError(
                f"{output}: a .ckpt can only be made from .ckpt inputs. Use .pt or .safetensors."
            )
        needs_one_set = not as_folder and (newest.path.is_dir() or output.suffix == ".safetensors")
        if needs_one_set and MAIN not in newest.titles:
            remedy = "Name a folder as the output" if newest.path.is_dir() else "Choose one with --key"
            held = ", ".join(map(repr, newest.titles.values()))
            raise ValueError(f"{newest.path}: several state dicts ({held}). {remedy}.")

    @property
    def _scratch_prefix(self) -> str:
        return f"{SCRATCH_PREFIX}{xxh32_hexdigest(os.fsencode(self.path.name))}-"

    def _remove_abandoned_scratch(self) -> None:
        """A process holds a lock in its own for as long as it lives."""
        for folder in self.path.absolute().parent.glob(f"{self._scratch_prefix}*"):
            with suppress(OSError):
                if lock := try_lock(folder):
                    lock.release()
                    shutil.rmtree(folder)

    def spare_bytes(self, needed: int) -> int:
        """What is left beside the output. It is an error if that does not fit."""
        self._remove_abandoned_scratch()
        folder = next(folder for folder in self.path.absolute().parents if folder.exists())
        free = shutil.disk_usage(folder).free
        if free < needed:
            raise ValueError(
                f"{self.path}: needs about {naturalsize(needed)}, and its disk has {naturalsize(free)} free. "
                "Choose an --output on another."
            )
        return free - needed

    def _place(self, written: Path) -> None:
        if written.is_file():
            # Some libraries write private files. The new folder shows what the umask allows.
            with suppress(OSError):
                written.chmod(written.parent.stat().st_mode & 0o666)
            flush(written)
        is_taken = (
            any(self.path.iterdir()) if self.path.is_dir() else stamp(self.path) not in (None, self._before)
        )
        if not is_taken:
            os.replace(written, self.path)
            return
        aside = written.rename(self.path.with_name(f"awa-{uuid.uuid4().hex[:8]}-{self.path.name}"))
        raise ValueError(
            f"{self.path}: was written by something else meanwhile, and stays. The average is {aside}."
        )

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A place in a scratch folder beside the output. What is there in the end becomes the output."""
        scratch, lock = self.path.absolute().with_name(self._scratch_prefix + uuid.uuid4().hex[:8]), None
        try:
            (scratch / "work").mkdir(parents=True)
            with suppress(OSError):
                lock = try_lock(scratch)
            yield (written := scratch / "work" / self.path.name)
            self._place(written)
        except (OSError, RuntimeError, SafetensorError) as error:
            raise ValueError(f"{self.path}: could not be written ({error}).") from error
        finally:
            if lock:
                lock.release()
            shutil.rmtree(scratch, ignore_errors=True)
