"""Sends a history file to a topic, such that the daemon scores it as `detect` scores the file."""

import time
from collections.abc import Callable

from lkis_stream.formats.history import History
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.records.encoder import Encoder
from lkis_stream.kafka.interface import Producer

_BATCHES_PER_SECOND = 50


def send_history(
    history: History,
    producer: Producer,
    topic: str,
    key: str | None = None,
    rate: float | None = None,
    *,
    settings: InputSettings | None = None,
    named: bool = False,
    clock: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], None] = time.sleep,
) -> int:
    """Returns the number of samples, once all are acknowledged.

    `settings` are those that the daemon reads with. `named` sends names even if the file has none.
    """
    encoder = Encoder(history.channels, settings or InputSettings(), history.has_times, named or history.has_header)
    sent, started = 0, None
    for block in history:
        keys = [(key or name).encode(errors="surrogateescape") for name in history.streams]
        size = max(int(rate / _BATCHES_PER_SECOND), 1) if rate else len(block)
        for start in range(0, len(block), size):
            rows = block[start : start + size]
            if rate and started is not None:
                sleep(max(started + sent / rate - clock(), 0))
            payloads = encoder.encode(rows.times, rows.values, history.status_columns, history.words)
            producer.send(topic, [keys[stream] for stream in rows.streams.tolist()], payloads)
            started = clock() if started is None else started  # connecting must not be made up for with a burst
            sent += len(rows)
        producer.flush()
    return sent
