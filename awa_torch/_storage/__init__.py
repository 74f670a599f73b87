"""A run on disk: `recording` writes it, `format` defines it, `reading` mixes it and `remote` mirrors it."""

from awa_torch._storage.format.atomic import SCRATCH_PREFIX, atomically
from awa_torch._storage.format.ledger import GROWING, Ledger
from awa_torch._storage.format.manifest import NOT_REPLICAS, RESULT, is_live, shard_dir
from awa_torch._storage.format.tensors import READ_ERRORS, TensorFile, write_tensors
from awa_torch._storage.format.versions import NewerFormatError, read_json, write_json
from awa_torch._storage.reading.timeline import Timeline
from awa_torch._storage.recording.average_files import AverageFiles, best_average
from awa_torch._storage.recording.raw_weights import load_raw_weights
from awa_torch._storage.recording.recorder import Recording
from awa_torch._storage.recording.resume import fetch_run, finished_at, locate
from awa_torch._storage.recording.running_average import RunningAverage, share_up_to
from awa_torch._storage.recording.unsaved import store_if_unsaved
from awa_torch._storage.remote.addresses import address, is_staged, is_url
from awa_torch._storage.remote.runs import (
    deliver,
    fetch_checkpoint,
    fetch_to_read,
    find_run_dir,
    local_dirpath,
    runs_under,
)
from awa_torch._storage.remote.store import read_url
from awa_torch._storage.space import check_disk, count_batches, delete_snapshots, folder_size
