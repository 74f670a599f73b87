"""Two ranks whose collectives time out sooner than the leader writes: python slow_leader.py FOLDER"""

import sys
import time
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from awa_torch._model.ranks import Ranks
from processes import PATIENCE_SECONDS

TIMEOUT = 0.2


def main(folder):
    seen, gather = [], dist.all_gather_object

    def done():
        return folder / f"done-{len(seen)}"

    def slowly(outcome):
        time.sleep(4 * TIMEOUT)
        done().touch()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def gather_impatiently(*arguments):
        """Once the slow work is done, any delay is a busy machine's, and must not fail the test."""
        seconds = PATIENCE_SECONDS if done().exists() else TIMEOUT
        dist.distributed_c10d._set_pg_timeout(timedelta(seconds=seconds))
        gather(*arguments)

    dist.init_process_group("gloo")
    dist.barrier()
    dist.all_gather_object = gather_impatiently
    ranks = Ranks.of_process_group(sharded=False)
    seen.append(ranks.from_leader(lambda: slowly("written")))
    seen.append(ranks.gather(slowly("late") if ranks.leads else "early"))
    try:
        ranks.together(lambda: ranks.leads or slowly(OSError("disk full")))
    except Exception as error:
        seen.append(str(error))
    torch.save(seen, folder / f"rank-{ranks.rank}.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
