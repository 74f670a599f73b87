"""What each training library records in its checkpoints, and how it lays out a run. One file for each."""

from pathlib import Path
from typing import Any

from awa_torch._checkpoints.libraries.base import Library, Record
from awa_torch._checkpoints.libraries.espnet import Espnet
from awa_torch._checkpoints.libraries.fairseq import Fairseq
from awa_torch._checkpoints.libraries.lightning import Lightning
from awa_torch._checkpoints.libraries.mmengine import Mmengine
from awa_torch._checkpoints.libraries.stable_baselines3 import StableBaselines3
from awa_torch._checkpoints.libraries.timm import Timm
from awa_torch._checkpoints.libraries.transformers import Transformers
from awa_torch._checkpoints.libraries.ultralytics import Ultralytics
from awa_torch._storage.files.counters import counters

LIBRARIES: list[Library] = [
    Transformers(),
    Lightning(),
    Timm(),
    Ultralytics(),
    StableBaselines3(),
    Fairseq(),
    Espnet(),
    Mmengine(),
]


def record_of_file(content: Any, path: Path) -> Record:
    record = Record(counters(content))
    for library in LIBRARIES:
        library.read_file(content, path, record)
    return record
