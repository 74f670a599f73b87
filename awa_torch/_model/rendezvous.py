"""Wait for the other ranks through the process group's store, where a collective would hang or time out."""

import os
import time
from collections import Counter
from typing import Any
from weakref import WeakKeyDictionary

import torch.distributed as dist

# Longer than any write. A rank that has died is the launcher's to notice.
_LONGEST_WAIT_SECONDS = 2 * 3600

_meetings: WeakKeyDictionary[Any, Counter[str]] = WeakKeyDictionary()


def _arrive(place: str) -> tuple[Any, str, int]:
    """The store, the place's key in it, and how often this rank has come there."""
    group: Any = dist.group.WORLD
    meetings = _meetings.setdefault(group, Counter())
    meetings[place] += 1
    # torchrun's store outlives the workers that it restarts.
    key = f"awa-torch/{os.environ.get('TORCHELASTIC_RESTART_COUNT', '0')}/{place}"
    return group.get_group_store(), key, meetings[place]


def _count_in(store: Any, key: str, expected: int, seconds: float) -> bool:
    began, count = time.monotonic(), store.add(key, 1)
    while count < expected and (waited := time.monotonic() - began) < seconds:
        time.sleep(min(waited / 10, 0.1))
        count = store.add(key, 0)
    return bool(count >= expected)


def wait_for_all_ranks() -> None:
    """A barrier that outlasts the group's timeout."""
    if dist.is_initialized():
        store, key, visits = _arrive("barrier")
        _count_in(store, key, visits * dist.get_world_size(), _LONGEST_WAIT_SECONDS)


def all_ranks_come(place: str, seconds: float) -> bool:
    """Every rank that asks gets the same answer, however late it is."""
    store, key, visit = _arrive(f"meeting/{place}")
    came = _count_in(store, f"{key}/{visit}", dist.get_world_size(), seconds)
    # The first verdict to be written stands.
    return bool(store.compare_set(f"{key}/{visit}/verdict", "", str(came)) == b"True")
