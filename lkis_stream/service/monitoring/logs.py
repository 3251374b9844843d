"""Log lines as text or JSON, and the counted, rate-limited lines on unusual situations."""

import json
import logging
import sys
import time
from collections.abc import Callable
from datetime import UTC, datetime

from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.settings import LogSettings

logger = logging.getLogger(__name__)

_LINES_PER_WINDOW = 20
_LIBRARY_LINES_PER_WINDOW = 5
_WINDOW_SECONDS = 60


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message, kind = record.getMessage(), getattr(record, "kind", None)
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            line = {"time": when, "level": record.levelname.lower(), "kind": kind, "message": message, "trace": trace}
            return json.dumps({name: value for name, value in line.items() if value is not None})
        # Text from a record must not forge a line or steer a terminal.
        if not message.isprintable():
            message = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in message)
        line_text = f"{when} {record.levelname:<7} {f'[{kind}] ' if kind else ''}{message}"
        return f"{line_text}\n{trace}" if trace else line_text


class _LineCounter:
    """Counts the lines of each kind within a minute."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._windows: dict[str, tuple[float, int]] = {}

    def count(self, kind: str) -> int:
        now = self._clock()
        began, lines = self._windows.get(kind, (now, 0))
        if now - began >= _WINDOW_SECONDS:
            began, lines = now, 0
        self._windows[kind] = began, lines + 1
        return lines + 1


def configure_logging(settings: LogSettings) -> None:
    handler, tally = logging.StreamHandler(sys.stderr), _LineCounter(time.monotonic)
    handler.setFormatter(_Formatter(as_json=settings.format == "json"))
    if settings.level != "debug":
        # A Kafka client reports every retry. What it cannot mend reaches the daemon, which logs it once.
        handler.addFilter(
            lambda record: record.name.startswith("lkis_stream") or tally.count("") <= _LIBRARY_LINES_PER_WINDOW
        )
    # Libraries never go below warnings: a Kafka client's debug lines can hold credentials.
    level = logging.ERROR if settings.level == "error" else logging.WARNING
    logging.basicConfig(handlers=[handler], level=level, force=True)
    logging.getLogger("lkis_stream").setLevel(settings.level.upper())
    logging.captureWarnings(True)


class RateLimitedLog:
    """A fault can hit every stream at once, so each kind of line is rationed. Counts are always complete."""

    def __init__(self, metrics: Metrics, clock: Callable[[], float] = time.monotonic) -> None:
        self._metrics = metrics
        self._tally = _LineCounter(clock)

    def outcome(self, kind: str, message: str, *args: object, count: int = 1, level: int = logging.WARNING) -> None:
        """Count in lkis_outcomes_total, and log."""
        self._metrics.outcomes.labels(kind).inc(count)
        self.write(kind, message, *args, level=level)

    def write(self, kind: str, message: str, *args: object, level: int = logging.WARNING) -> None:
        lines = self._tally.count(kind)
        if lines <= _LINES_PER_WINDOW:
            logger.log(level, message, *args, extra={"kind": kind})
        elif lines == _LINES_PER_WINDOW + 1:
            logger.log(level, "further lines of this kind are left out for up to a minute", extra={"kind": kind})
