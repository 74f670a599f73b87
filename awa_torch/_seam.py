"""All that an adapter needs beyond the public names. Adapters import no other private module."""

from awa_torch._checks import check_count
from awa_torch._messages import warn
from awa_torch._model.ranks import Ranks
from awa_torch._run.conductor import Run
from awa_torch._run.host import Data, Host, Plan
from awa_torch._run.options import Options, Settings
from awa_torch._scoring.loaders import may_repeat_examples, sampler_of
from awa_torch._store.disk import local_dirpath
from awa_torch._store.folder import find_run_dir
