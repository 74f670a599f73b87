"""Stable-Baselines3: a zip file with policy.pth, and the agent's attributes as JSON in 'data'."""

from pathlib import Path
from typing import Any

from awa_torch._checkpoints.libraries.base import Library, Record
from awa_torch._storage.files.contents import at
from awa_torch._storage.files.counters import whole_number

WEIGHTS, SETTINGS = "policy.pth", "data"


class StableBaselines3(Library):
    def read_file(self, content: Any, path: Path, record: Record) -> None:
        steps, first, started = (
            whole_number(at(content, (SETTINGS, name)))
            for name in ("num_timesteps", "_num_timesteps_at_start", "start_time")
        )
        if steps is not None:
            record.counters["step"] = steps
        if first == 0:  # a resumed run has a new time, but does not start at 0
            record.started = started
