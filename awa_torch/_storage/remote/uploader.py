"""Mirror a folder in the background while it is being recorded."""

import threading
from pathlib import Path

from awa_torch._messages import describe, warn
from awa_torch._storage.remote.addresses import address
from awa_torch._storage.remote.mirror import Mirror, TakenOverError

_RETRY_SECONDS = 10.0


class Uploader:
    """Nothing here raises. An outage costs one warning."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._mirror = folder, Mirror(folder)
        self._wanted, self._turn, self._closed = threading.Event(), threading.RLock(), False
        self._problem: str | None = None
        self._reported = False
        threading.Thread(target=self._run, name="awa-uploader", daemon=True).start()

    def request(self) -> None:
        """Return at once."""
        self._wanted.set()

    def _run(self) -> None:
        while not self._closed:
            self._wanted.wait(_RETRY_SECONDS)
            self._wanted.clear()
            self.send()

    def send(self) -> None:
        """Return once all that is in the folder has been sent, or the attempt has failed."""
        with self._turn:
            if self._closed:
                return
            try:
                self._mirror.send(recording=True)
                self._problem, self._reported = None, False
            except TakenOverError as error:
                self._closed, self._reported = True, False
                self._problem = (
                    f"Nothing more is uploaded, as {error}. This job's snapshots stay in {self._folder}."
                )
            except Exception as error:
                self._problem = (
                    f"Could not upload snapshots to {address(self._folder)} ({describe(error)}). Training goes on, and "
                    f"so do the attempts. Until one succeeds, the newer snapshots are only in {self._folder}."
                )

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
