"""mmengine: epoch_3.pth or iter_3000.pth, beside best files and a folder of logs for each start."""

import re
from pathlib import Path
from typing import Any

from awa_torch._checkpoints.libraries.base import Library, LogRecords, Record
from awa_torch._storage.files.contents import at, children
from awa_torch._storage.files.counters import whole_number


def _validates_by_epoch(records: LogRecords) -> bool:
    """A row cannot be of an earlier iteration than the training that was logged before it."""
    trained = 0
    for record in records.values():
        step = whole_number(record.get("step"))
        if "iter" in record:
            if step is None or step != whole_number(record["iter"]):
                return False  # not mmengine's
            trained = step
        elif step is not None and step < trained:
            return True
    return False


class Mmengine(Library):
    series = re.compile(
        r"(best_.+_)?(epoch|iter)_\d+(-[0-9a-f]{8})?\.pth"
    )  # a published file ends in its hash

    def read_file(self, content: Any, path: Path, record: Record) -> None:
        meta = children(at(content, ("meta",)))
        if "mmengine_version" not in meta:
            return
        record.facts["seed"] = whole_number(meta.get("seed"))  # resuming restores it
        if started := re.search(r"\d{8}_\d{6}$", str(meta.get("experiment_name"))):
            record.log = f"{started[0]}/vis_data/scalars.json"

    def mend_log(self, records: LogRecords) -> LogRecords:
        """Training rows have their iteration under 'step', while validation rows may have their epoch there."""
        if _validates_by_epoch(records):
            for record in records.values():
                if "iter" not in record and "step" in record:
                    record["epoch"] = record.pop("step")
        return records
