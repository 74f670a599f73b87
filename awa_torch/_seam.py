"""All that an adapter needs beyond the public names. Adapters import no other private module."""

from awa_torch._checks import check_count, check_private_names
from awa_torch._choosing.interfaces import UnmeasurableError
from awa_torch._choosing.validation import LoggedMetrics
from awa_torch._data.loaders import unwrapped, with_fresh_workers
from awa_torch._directions import Mode, is_loss, mode_of
from awa_torch._engines import state_of
from awa_torch._messages import describe, warn
from awa_torch._model.batches import cloned, moved
from awa_torch._model.checksums import fingerprints_of
from awa_torch._patches import Patches, do_nothing
from awa_torch._results.logs import chart_together
from awa_torch._run.conductor import Run
from awa_torch._run.host import BestCheckpoint, Data, Handover, Host, Plan
from awa_torch._run.options import OPTIONS, Options, Settings, show_options
from awa_torch._sandbox import sandbox
from awa_torch._sandbox.saved_state import SavedState
from awa_torch._store import atomically, find_run_dir, local_dirpath
