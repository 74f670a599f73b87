"""Zip files with a torch file of weights among other members, which are passed on as they are."""

import shutil
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from awa_torch._checkpoints.files.own_files import mark
from awa_torch._checkpoints.files.weight_files import TorchFile
from awa_torch._checkpoints.libraries.stable_baselines3 import SETTINGS, WEIGHTS
from awa_torch._storage.files.json_files import MOST_BYTES, parse_json
from awa_torch._storage.files.pickles import load_torch, save_torch
from awa_torch._storage.files.text_files import TooLargeError


def is_archive(path: Path) -> bool:
    """A torch file is a zip file too, but has all its members in one folder."""
    with (
        suppress(OSError, BadZipFile),
        ZipFile(path) as archive,
    ):  # whoever opens it in earnest says what is wrong
        return WEIGHTS in archive.namelist()
    return False


class Archive(TorchFile):
    def _load(self) -> Any:
        with ZipFile(self.path) as archive:
            return dict.fromkeys(archive.namelist()) | {WEIGHTS: load_torch(archive.read(WEIGHTS))}

    def _survey(self, content: Any, key: str | None) -> None:
        if SETTINGS in content:
            with ZipFile(self.path) as archive:
                if archive.getinfo(SETTINGS).file_size > MOST_BYTES:
                    raise TooLargeError(
                        f"{self.path}: its {SETTINGS} is over the limit of {MOST_BYTES // 2**20} MiB."
                    )
                content[SETTINGS] = parse_json(archive.read(SETTINGS).decode(), self.path)
        super()._survey(content, key)

    def _save(self, target: Path, content: Any) -> None:
        with ZipFile(self.path) as source, ZipFile(target, "w") as archive:
            for member in source.infolist():
                with (
                    source.open(member.filename) as old,
                    archive.open(copy(member), "w", force_zip64=True) as new,
                ):
                    if member.filename == WEIGHTS:
                        save_torch(content[WEIGHTS], new)
                    else:
                        shutil.copyfileobj(old, new)
        mark(target)
