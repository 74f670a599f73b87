"""The processes that train one model together."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from awa_torch._messages import describe
from awa_torch._model.rendezvous import wait_for_all_ranks

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """Every method here is a collective: all ranks must call it, in the same order."""

    rank: int = 0
    size: int = 1
    sharded: bool = False  # each rank holds a part of the model rather than a replica
    device: torch.device | None = None  # the model's

    @classmethod
    def of_process_group(cls, sharded: bool, device: torch.device | None = None) -> "Ranks":
        if dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size(), sharded, device)
        return cls()

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @property
    def writes(self) -> bool:
        return self.leads or self.sharded

    @property
    def shards(self) -> int:
        """How many parts the model is split into, or 0 if it is whole."""
        return self.size if self.sharded else 0

    def gather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        wait_for_all_ranks()  # one may be writing, for longer than a collective would wait
        values: list[Any] = [None] * self.size
        # NCCL sends objects through the current device, which is number 0 unless someone has set it.
        select = getattr(torch.get_device_module(self.device), "device", None) if self.device else None
        with select(self.device) if select else nullcontext():
            dist.all_gather_object(values, value)
        return values

    def together(self, work: Callable[[], T]) -> T:
        """Run local work. If it fails on any rank it fails on all, so that none is left waiting."""
        try:
            value = work()
        except Exception as error:
            self.gather(describe(error))
            raise
        for rank, failure in enumerate(self.gather(None)):
            if failure:
                raise RuntimeError(f"Rank {rank} failed with {failure}")
        return value

    def from_leader(self, work: Callable[[], T]) -> T:
        value: Any = self.together(lambda: work() if self.leads else None)
        shared: T = self.gather(value)[0]
        return shared

    def shared_failure(self) -> "SharedFailure":
        return SharedFailure(self)


class SharedFailure:
    """Lets one rank's failure reach the others before they enter a collective that it would miss.

    As a context it ends with a `check`, unless one has already raised.
    """

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._failure: Exception | None = None
        self._raised = False

    def attempt(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Among several ranks, a failure waits for the next `check`."""
        try:
            return step(*args, **kwargs)
        except Exception as error:
            if self._ranks.size == 1:
                raise
            self._failure = self._failure or error
            return None

    def check(self) -> None:
        def raise_own() -> None:
            if self._failure is not None:
                raise self._failure

        self._raised = True
        self._ranks.together(raise_own)
        self._raised = False

    def __enter__(self) -> "SharedFailure":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not self._raised and isinstance(error, Exception | None):
            self._failure = self._failure or error
            self.check()
