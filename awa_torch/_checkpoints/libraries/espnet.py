"""ESPnet: bare state dicts called 3epoch.pth and so on, beside links to the best and the latest."""

import re
from pathlib import Path
from typing import Any

from awa_torch._checkpoints.libraries.base import Library, Record

_EPOCH = re.compile(r"(\d+)epoch\.pth")


class Espnet(Library):
    series = _EPOCH

    def read_file(self, content: Any, path: Path, record: Record) -> None:
        if found := _EPOCH.fullmatch(path.resolve().name):
            record.counters.setdefault("epoch", int(found[1]))
