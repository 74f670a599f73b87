"""transformers: a folder for each checkpoint, whose trainer_state.json has the run's history so far."""

from itertools import islice
from pathlib import Path

from natsort import natsorted

from awa_torch._checkpoints.libraries.base import Library, LogRecords, Record, file_name, finite_number
from awa_torch._storage.files.contents import at, children
from awa_torch._storage.files.counters import whole_number
from awa_torch._storage.files.json_files import read_json
from awa_torch._storage.files.pickles import blaming
from awa_torch._storage.files.text_files import TooLargeError

_STATE = "trainer_state.json"
# Two runs differ from the start, while a resumed one inherits its history.
_COMPARED_ROWS = 8


class Transformers(Library):
    def read_folder(self, folder: Path, record: Record) -> None:
        if not (folder / _STATE).is_file():
            return
        if (named := whole_number(folder.name.removeprefix("checkpoint-"))) is not None:
            record.counters.setdefault("global_step", named)
        try:
            with blaming(folder / _STATE):
                state = read_json(folder / _STATE)
        except TooLargeError:
            return  # a long run's history can outgrow the limits
        if (step := whole_number(at(state, ("global_step",)))) is not None:
            record.counters["global_step"] = step
        if best := at(state, ("best_model_checkpoint",)):
            record.best.append(file_name(best))
        for number, row in islice(children(at(state, ("log_history",))).items(), _COMPARED_ROWS):
            names = [name for name in children(row) if str(name).endswith(("step", "loss"))]
            record.facts["log_history", number] = {name: finite_number(row[name]) for name in names}

    def checkpoints_in(self, run: Path) -> list[Path]:
        return [folder for folder in natsorted(run.glob("checkpoint-*")) if folder.is_dir()]

    def logs(self, checkpoint: Path) -> list[Path]:
        return [checkpoint / _STATE]

    def mend_log(self, records: LogRecords) -> LogRecords:
        """What a Trainer evaluates after its closing summary may be the best model, logged under the last step."""
        last_trained = max((number for number, record in records.items() if "loss" in record), default=0)
        mended = {}
        for number, record in records.items():
            if "train_runtime" not in record:
                mended[number] = record
            elif number >= last_trained:
                break
        return mended
