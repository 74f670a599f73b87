"""Lightning: each .ckpt holds the state of every ModelCheckpoint, with the files and scores that it kept."""

import re
import sys
from pathlib import Path
from typing import Any

from awa_torch._checkpoints.libraries.base import (
    OWN_RESULT,
    Library,
    Record,
    Score,
    file_name,
    finite_number,
    run_of,
)
from awa_torch._directions import Mode
from awa_torch._storage.files.contents import at, children

# A ModelCheckpoint's mode is only in the key of its state.
_MODE = re.compile(r"'mode': '(min|max)'")


def _logged_step(content: Any, global_step: int) -> int:
    """Lightning's loggers count batches from 0, while global_step counts the steps of every optimizer."""
    loop = at(content, ("loops", "fit_loop"))
    batches = at(loop, ("epoch_loop.state_dict", "_batches_that_stepped"))
    epochs = children(at(loop, ("epoch_progress", "current")))
    has_several = len(children(at(content, ("optimizer_states",)))) > 1
    if not isinstance(batches, int) or not (has_several or global_step > batches + 1):
        return global_step - 1
    # Within an epoch the last batch is not yet counted.
    return batches - 1 if epochs.get("started") == epochs.get("processed") else batches


def _read_saver(key: str, state: Any, name: str, record: Record) -> None:
    monitor = at(state, ("monitor",))
    # Every file of a run lists the same names, so they are interned.
    kept = {
        sys.intern(file_name(path)): score for path, score in children(at(state, ("best_k_models",))).items()
    }
    if not isinstance(monitor, str) or not kept:
        return
    record.best.append(file_name(at(state, ("best_model_path",))))
    found = _MODE.search(key)
    mode: Mode | None = None if found is None else "min" if found[1] == "min" else "max"
    record.monitors[monitor] = mode
    # Its current_score will not do: in last.ckpt that is the score of an earlier file.
    if name in kept:
        record.kept[key] = frozenset(kept)
        if (value := finite_number(kept[name])) is not None:
            record.scores[monitor] = Score(value, mode)


class Lightning(Library):
    def read_file(self, content: Any, path: Path, record: Record) -> None:
        if "pytorch-lightning_version" in children(content) and "global_step" in record.counters:
            record.counters["logged_step"] = _logged_step(content, record.counters["global_step"])
        # A sharded checkpoint is a folder, with all but the weights and the optimizer in meta.pt.
        name = path.absolute().parent.name if path.name == "meta.pt" else path.name
        for key, state in children(at(content, ("callbacks",))).items():
            _read_saver(str(key), state, name, record)
            if at(state, ("holds_result",)) is True:  # the state of our own callback
                record.made_by = OWN_RESULT

    def checkpoint_folder(self, run: Path) -> Path | None:
        if (run / "checkpoints").is_dir():
            return run / "checkpoints"
        versions = [folder for folder in sorted(run.glob("version_*")) if (folder / "checkpoints").is_dir()]
        if len(versions) > 1:
            raise ValueError(
                f"{run}: holds {len(versions)} runs. Name one, such as {versions[-1]}, or make a soup."
            )
        return versions[0] if versions else None

    def logs(self, checkpoint: Path) -> list[Path]:
        return [run_of(checkpoint) / "metrics.csv"]
