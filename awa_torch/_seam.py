"""All that an adapter needs beyond the public names. Adapters import no other private module."""

from awa_torch._checks import check_count
from awa_torch._messages import describe, warn
from awa_torch._model.batches import cloned, moved
from awa_torch._model.ranks import Ranks
from awa_torch._run.conductor import Run
from awa_torch._run.host import Data, Host, Plan
from awa_torch._run.options import OPTIONS, Options, Settings, show_options
from awa_torch._scoring.evaluator import LossFailedError
from awa_torch._scoring.isolation import Memento, own_randomness
from awa_torch._scoring.loaders import may_repeat_examples, sampler_of
from awa_torch._scoring.measure import (
    Batches,
    Measure,
    Mode,
    Sample,
    UnmeasurableError,
    mode_of,
    weighted_mean,
)
from awa_torch._scoring.wrapped_loaders import plain_loader
from awa_torch._store import atomically, find_run_dir, local_dirpath
