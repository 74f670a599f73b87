"""Two ranks whose collectives time out sooner than the leader writes: python slow_leader.py FOLDER"""

import sys
import time
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from awa_torch._model.ranks import Ranks

TIMEOUT = 1.0


def slowly(outcome):
    time.sleep(1.5 * TIMEOUT)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def main(folder):
    dist.init_process_group("gloo")
    dist.barrier()
    dist.distributed_c10d._set_pg_timeout(timedelta(seconds=TIMEOUT))  # only now, as starting takes longer
    ranks = Ranks.of_process_group(sharded=False)
    seen = [ranks.from_leader(lambda: slowly("written"))]
    seen.append(ranks.gather(slowly("late") if ranks.leads else "early"))
    try:
        ranks.together(lambda: ranks.leads or slowly(OSError("disk full")))
    except Exception as error:
        seen.append(str(error))
    torch.save(seen, folder / f"rank-{ranks.rank}.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
