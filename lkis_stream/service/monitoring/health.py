"""Liveness and readiness. The loop reports; the HTTP server and the watchdog read."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Health:
    """A daemon is live while it makes progress, and ready while it is also able to score."""

    def __init__(
        self,
        stall_seconds: float,
        clock: Callable[[], float] = time.monotonic,
        seconds_since_compiling: Callable[[], float] = lambda: math.inf,
    ) -> None:
        """Compiling is no stall: a restart would only begin it again."""
        self._seconds_since_compiling = seconds_since_compiling
        self._stall_seconds = stall_seconds
        self._clock = clock
        self._progressed_at = clock()
        self._unready: str | None = "starting"

    def progress(self) -> None:
        """Note a commit, a step of a restore, or a poll that found nothing left to do."""
        self._progressed_at = self._clock()

    def ready(self) -> None:
        self._unready = None

    def not_ready(self, reason: str) -> None:
        self._unready = reason

    @property
    def seconds_since_progress(self) -> float:
        return self._clock() - self._progressed_at

    def why_not_live(self) -> str | None:
        waited = self.seconds_since_progress
        is_stalled = min(waited, self._seconds_since_compiling()) > self._stall_seconds
        return f"no progress for {waited:.0f} s" if is_stalled else None

    def why_not_ready(self) -> str | None:
        return self.why_not_live() or self._unready

    @contextmanager
    def watchdog(self, on_stall: Callable[[str], None]) -> Iterator[None]:
        """Call `on_stall` once, from another thread: a loop stuck inside a client cannot notice by itself."""
        finished = threading.Event()

        def watch() -> None:
            while not finished.wait(min(1.0, self._stall_seconds / 4)):
                if reason := self.why_not_live():
                    on_stall(reason)
                    return

        threading.Thread(target=watch, name="watchdog", daemon=True).start()
        try:
            yield
        finally:
            finished.set()
