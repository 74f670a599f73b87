"""No wait for a store is silent or open-ended. Its client may retry for longer than other ranks wait for this one."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Generic, TypeVar

from fsspec.callbacks import Callback

from awa_torch._messages import warn

T = TypeVar("T")

NOTICE_SECONDS = 8.0
# For an answer, and for the next part of a large file, which clients send some 50 MB at a time.
ANSWER_SECONDS, PART_SECONDS = 30.0, 120.0
# For all the attempts at one job. NCCL gives up after 600.
PATIENCE_SECONDS = 180.0
UPLOADER = "awa-uploader"  # the thread that nobody waits for


def say_waiting(url: str) -> None:
    warn(f"Waiting for {url}. It is slow, or does not answer.")


class Request(Generic[T]):
    """Runs in a thread of its own, which is left behind if the store never answers."""

    def __init__(self, work: Callable[[Callback], T]) -> None:
        self._progress, self.outcome = Callback(), Future[T]()
        threading.Thread(target=self._run, args=(work,), name="awa-request", daemon=True).start()

    def _run(self, work: Callable[[Callback], T]) -> None:
        try:
            self.outcome.set_result(work(self._progress))
        except BaseException as error:
            self.outcome.set_exception(error)

    def wait(self, url: str, seconds: float) -> None:
        """Raise TimeoutError once it has gone that long without progress."""
        start = moved = time.monotonic()
        done, may_speak = self._progress.value, threading.current_thread().name != UPLOADER
        while not wait([self.outcome], min(seconds, NOTICE_SECONDS) / 8).done:
            now = time.monotonic()
            if self._progress.value != done:
                done, moved = self._progress.value, now
            if may_speak and now - start >= NOTICE_SECONDS:
                may_speak = False
                say_waiting(url)
            if now - moved >= seconds:
                raise TimeoutError(f"no answer in {seconds:.0f} seconds")
