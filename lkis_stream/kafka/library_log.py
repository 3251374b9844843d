"""The client libraries' log lines, without secrets and without the same line for every retry."""

import logging
import time
from collections.abc import Callable

log = logging.getLogger(__name__)

_QUIET_SECONDS = 60
_MAX_KINDS = 1000


class _Relay(logging.Handler):
    def __init__(self, redact: Callable[[object], str]) -> None:
        super().__init__()
        self._redact = redact
        self._quiet_until: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        kind, now = str(record.msg), time.monotonic()
        if now >= self._quiet_until.get(kind, now):
            if len(self._quiet_until) >= _MAX_KINDS:
                self._quiet_until.clear()
            self._quiet_until[kind] = now + _QUIET_SECONDS
            log.warning("client library: %s", self._redact(record.getMessage()))


def relay_library_log(redact: Callable[[object], str]) -> logging.Logger:
    """Take over the logger named "kafka", and return it."""
    library = logging.getLogger("kafka")
    # Its debug lines hold passwords, and its warnings are about things that it mends by itself.
    library.setLevel(logging.ERROR)
    library.handlers, library.propagate = [_Relay(redact)], False
    # A command that sets up no logging reports the error that it ends with, and nothing else.
    log.handlers = [logging.NullHandler()]
    return library
