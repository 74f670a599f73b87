"""Start, step, resume and finish a run. These are the only private names that a framework's host imports."""

from awa_torch._checks import check_private_names
from awa_torch._directions import mode_of
from awa_torch._evaluation.data.loaders import unwrapped, with_fresh_workers
from awa_torch._evaluation.forward import Forward
from awa_torch._evaluation.interfaces import UnmeasurableError
from awa_torch._evaluation.validation import LoggedMetrics
from awa_torch._messages import warn
from awa_torch._model.sandbox import sandbox
from awa_torch._model.sandbox.saved_state import SavedState
from awa_torch._patches import Patches
from awa_torch._training.host import BestCheckpoint, Data, Handover, Host, Plan
from awa_torch._training.options import Options, Settings, show_options
from awa_torch._training.run import Run
