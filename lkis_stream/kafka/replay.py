"""Sends a history file to a topic, such that the daemon scores it as `detect` scores the file."""

import math
import time
from collections.abc import Callable

import msgspec

from lkis_stream.formats.history import History, Rows
from lkis_stream.formats.records.samples import NO_TIME
from lkis_stream.kafka.interface import Producer

_BATCHES_PER_SECOND = 50


def send_history(
    history: History,
    producer: Producer,
    topic: str,
    key: str | None = None,
    rate: float | None = None,
    *,
    named: bool = False,
    clock: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], None] = time.sleep,
) -> int:
    """Returns the number of samples, once all are acknowledged. `named` sends names even if the file has none."""
    sent, started = 0, None
    for block in history:
        keys = [(key or name).encode(errors="surrogateescape") for name in history.streams]
        size = max(int(rate / _BATCHES_PER_SECOND), 1) if rate else len(block)
        for start in range(0, len(block), size):
            rows = block[start : start + size]
            if rate and started is not None:
                sleep(max(started + sent / rate - clock(), 0))
            producer.send(topic, [keys[stream] for stream in rows.streams.tolist()], _payloads(history, rows, named))
            started = clock() if started is None else started  # connecting must not be made up for with a burst
            sent += len(rows)
        producer.flush()
    return sent


def _payloads(history: History, rows: Rows, named: bool) -> list[bytes]:
    """NaN and infinity become null. Columns without names go as bare numbers, which fit a model by their order."""
    encode, values = msgspec.json.encode, rows.values.tolist()
    if not (named or history.has_header or history.has_times):
        return [encode(row if len(row) > 1 else row[0]) for row in values]
    if not history.has_times:
        return [encode(dict(zip(history.channels, row, strict=True))) for row in values]
    # Left out, a time that the file lacks would be filled from the broker's clock and look like a jump.
    stamps = [NO_TIME if math.isnan(seconds) else seconds for seconds in rows.times.tolist()]
    fields = ("timestamp", *history.channels)
    return [encode(dict(zip(fields, (stamp, *row), strict=True))) for stamp, row in zip(stamps, values, strict=True)]
