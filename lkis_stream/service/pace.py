"""How much one turn may publish, so that its transaction ends in time however slowly the brokers take it."""

import math
from collections.abc import Callable

from lkis_stream.service.monitoring.logs import RateLimitedLog

# A broker lets a burst through and throttles afterwards, so batches start small and grow by an eighth at most.
_FIRST_SIZE = 500
_LOOK_SECONDS = 1.0
_REPORT_SECONDS = 30.0
_CAUTION_SECONDS = 60.0  # longer than the window over which a broker measures its quotas


class Pace:
    """`size` counts input records. It grows only after a turn that published about that many in good time."""

    def __init__(self, most: int, timeout: float, throttled: Callable[[], float], log: RateLimitedLog) -> None:
        self._most, self._timeout, self._throttled, self._log = most, timeout, throttled, log
        self.size = min(most, _FIRST_SIZE)
        self._looked_at = self._throttled_at = self._reported_at = -math.inf

    def note(self, work: int, seconds: float, now: float, failed: bool = False) -> None:
        """A turn published, or failed to publish, the worth of `work` records in `seconds`."""
        if not work:
            return
        slow, full = seconds > self._timeout / 4, 4 * work >= 3 * self.size
        delay = 0.0
        if slow or full or now - self._looked_at >= _LOOK_SECONDS:
            self._looked_at, delay = now, self._throttled()
        if delay:
            self._throttled_at = now
        cautious = now - self._throttled_at < _CAUTION_SECONDS
        if slow and cautious:
            # A failed turn was cut short, so it would have taken longer still.
            self.size = max(1, int(min(self.size, work) * self._timeout / 8 / seconds / (2 if failed else 1)))
        elif slow:
            self.size = max(1, self.size // 2)
        elif full and not failed and seconds < self._timeout / 16:
            self.size = min(self._most, self.size + self.size // (32 if cautious else 8) + 1)
        if delay and now - self._reported_at >= _REPORT_SECONDS:
            self._reported_at = now
            message = (
                "a quota makes the brokers hold writes back for up to %.1f s; taking %d records a commit. "
                "Raise the quota, or publish less with scores.every or scores.forecast"
            )
            self._log.outcome("throttled", message, delay, self.size)
