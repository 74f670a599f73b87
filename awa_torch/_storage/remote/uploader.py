"""Mirror a folder in the background while it is being recorded."""

import threading
from pathlib import Path

from awa_torch._messages import describe, warn
from awa_torch._storage.remote import deadlines
from awa_torch._storage.remote.addresses import address
from awa_torch._storage.remote.mirror import Mirror, TakenOverError

_RETRY_SECONDS = 10.0


class Uploader:
    """Nothing here raises. An outage costs one warning."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._mirror = folder, Mirror(folder)
        self._wanted, self._turn, self._closed = threading.Event(), threading.RLock(), False
        self._attempted = threading.Condition()
        self._asked = self._served = 0  # calls of `send`, and those of them that an attempt has followed
        self._problem: str | None = None
        self._reported = self._is_behind = False
        threading.Thread(target=self._run, name=deadlines.UPLOADER, daemon=True).start()

    def request(self) -> None:
        """Return at once."""
        self._wanted.set()

    def _run(self) -> None:
        while not self._closed:
            self._wanted.wait(_RETRY_SECONDS)
            self._wanted.clear()
            asked = self._asked
            with self._turn:
                if not self._closed:
                    self._attempt()
            with self._attempted:
                self._served = asked
                self._attempted.notify_all()

    def _attempt(self) -> None:
        try:
            self._mirror.send(recording=True)
            self._problem, self._reported, self._is_behind = None, False, False
        except TakenOverError as error:
            self._closed, self._reported = True, False
            self._problem = (
                f"Nothing more is uploaded, as {error}. This job's snapshots stay in {self._folder}."
            )
        except Exception as error:
            self._note_problem(describe(error))
            self._is_behind = isinstance(error, TimeoutError)

    def _note_problem(self, cause: str) -> None:
        self._problem = (
            f"Could not upload snapshots to {address(self._folder)} ({cause}). Training goes on, and "
            f"so do the attempts. Until one succeeds, the newer snapshots are only in {self._folder}."
        )

    def send(self) -> None:
        """Return once all that is in the folder has been sent, the attempt has failed, or time is up.

        A store that has already let a deadline pass gets only a few seconds.
        """

        def is_over() -> bool:
            return self._closed or self._served >= asked

        with self._attempted:
            asked = self._asked = self._asked + 1
            self._wanted.set()
            if self._attempted.wait_for(is_over, deadlines.NOTICE_SECONDS) or self._is_behind:
                return
            deadlines.say_waiting(address(self._folder))
            if not self._attempted.wait_for(lambda: is_over() or self._is_behind, deadlines.PATIENCE_SECONDS):
                self._note_problem(f"it was not done in {deadlines.PATIENCE_SECONDS:.0f} seconds")
                self._is_behind = True

    def report(self) -> None:
        """From the thread that trains."""
        if (problem := self._problem) and not self._reported:
            self._reported = True
            warn(problem)

    def close(self) -> None:
        self.send()
        self._closed = True
        self._wanted.set()
        self.report()
