"""All that an adapter needs beyond the public names. Adapters import no other private module."""

from awa_torch._checks import check_private_names
from awa_torch._choosing.interfaces import UnmeasurableError
from awa_torch._choosing.validation import LoggedMetrics
from awa_torch._data.loaders import unwrapped, with_fresh_workers
from awa_torch._directions import mode_of
from awa_torch._messages import warn
from awa_torch._patches import Patches
from awa_torch._run.conductor import Run
from awa_torch._run.host import BestCheckpoint, Data, Handover, Host, Plan
from awa_torch._run.options import Options, Settings, show_options
from awa_torch._sandbox import sandbox
from awa_torch._sandbox.saved_state import SavedState
from awa_torch._scoring.forward import Forward
