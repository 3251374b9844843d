"""Append many records to one of kafka-python's open batches at once.

KafkaProducer.send builds a future and several other objects per record, which costs more than scoring a sample.
Here the first record of each batch goes through send, and the rest are written behind it in the v2 record format
(https://kafka.apache.org/documentation/#record). A batch succeeds or fails whole, so that one future speaks for all.
"""

import time
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from kafka import TopicPartition
from kafka.record.util import encode_varint

_NULL = b"\x01"  # the length -1
_NO_ATTRIBUTES = _NO_HEADERS = b"\x00"
_MAX_VARINT_BYTES = 5


@lru_cache(maxsize=1 << 14)
def _varint(number: int) -> bytes:
    encoded = bytearray()
    encode_varint(number, encoded.append)
    return bytes(encoded)


def forbid_splitting(producer: Any) -> None:
    """Records without futures of their own would go unwatched if an oversized batch were split and sent again."""
    producer._sender._can_split = lambda batch, error: False


def extend_open_batch(
    producer: Any, topic: str, partition: int, keys: Sequence[bytes | None], values: Sequence[bytes | None], start: int
) -> int:
    """Append the records from `start` on, as far as they fit. Returns the index of the first one left over."""
    target = TopicPartition(topic, partition)
    with producer._accumulator._tp_lock(target):
        queue = producer._accumulator._batches[target]
        if not queue or queue[-1].records.is_full():
            return start
        records = queue[-1].records
        builder = records._builder
        now = int(time.time() * 1000)
        prefix = _NO_ATTRIBUTES + _varint(now - builder._first_timestamp)
        room = builder._batch_size - builder.size()
        count = records.next_offset()
        parts: list[bytes] = []
        for index in range(start, len(values)):
            key, value = keys[index], values[index]
            key_length = _NULL if key is None else _varint(len(key))
            value_length = _NULL if value is None else _varint(len(value))
            record = b"".join((prefix, _varint(count), key_length, key or b"", value_length, value or b"", _NO_HEADERS))
            room -= len(record) + _MAX_VARINT_BYTES
            if room < 0:
                break
            parts += (_varint(len(record)), record)
            count += 1
        if parts:
            builder._buffer += b"".join(parts)
            builder._max_timestamp = max(builder._max_timestamp, now)
            builder._num_records = records._next_offset = count
            builder._last_offset = count - 1
        return start + len(parts) // 2
