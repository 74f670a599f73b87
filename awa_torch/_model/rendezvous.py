"""Find out whether all ranks have come to the same point, without a collective that could wait for ever."""

import time
from collections import Counter

import torch.distributed as dist

_meetings: Counter[str] = Counter()


def all_ranks_come(place: str, seconds: float) -> bool:
    """Every rank that asks gets the same answer, however late it is."""
    group = dist.group.WORLD
    if not hasattr(group, "get_group_store"):
        return False
    _meetings[place] += 1
    store, key = group.get_group_store(), f"awa-torch/{place}/{_meetings[place]}"  # type: ignore[union-attr]
    deadline, present = time.monotonic() + seconds, store.add(key, 1)
    while present < dist.get_world_size() and time.monotonic() < deadline:
        time.sleep(0.02)
        present = store.add(key, 0)
    # The first verdict to be written stands.
    return bool(store.compare_set(f"{key}/verdict", "", str(present == dist.get_world_size())) == b"True")
