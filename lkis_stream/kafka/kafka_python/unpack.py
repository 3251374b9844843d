"""Unpack fetched records into plain tuples, without the three objects per record that kafka-python would build.

Which transactions were aborted, checksums and decompression stay the library's business.
"""

from collections.abc import Iterator
from typing import Any

from kafka import errors
from kafka.consumer.fetcher import Fetcher
from kafka.record.util import decode_varint

from lkis_stream.kafka.interface import Headers

Record = tuple[int, int, bytes | None, bytes | None, bytes]  # offset, timestamp, key, value, packed headers


def use_plain_records(consumer: Any) -> None:
    """From now on the consumer's poll returns lists of Record."""
    consumer._fetcher.PartitionRecords = _PlainRecords


def unpack_headers(packed: bytes) -> Headers:
    count, position = decode_varint(packed, 0) if packed else (0, 0)
    headers = []
    for _ in range(count):
        size, position = decode_varint(packed, position)
        name = packed[position : (position := position + size)].decode(errors="replace")
        size, position = decode_varint(packed, position)
        headers.append((name, packed[position : (position := position + size)] if size >= 0 else None))
    return headers


class _PlainRecords(Fetcher.PartitionRecords):
    def __init__(self, fetch_offset: int, partition: Any, fetched: Any, **options: Any) -> None:
        super().__init__(fetch_offset, partition, fetched, **options)
        self._batches = self._committed_batches(fetched)
        self._left: list[Record] = []

    def take(self, count: int) -> list[Record]:
        """The rest of a batch or less. The fetcher calls again until it has enough."""
        if not self._left:
            self._left = next(self._batches, [])
        taken, self._left = self._left[:count], self._left[count:]
        if taken:
            self.next_fetch_offset = taken[-1][0] + 1
        else:
            self.drain()
        return taken

    def _committed_batches(self, fetched: Any) -> Iterator[list[Record]]:
        for batch in fetched:
            if self.check_crcs and not batch.validate_crc():
                raise errors.CorruptRecordError(f"the checksum fails after offset {self.next_fetch_offset}")
            self.bytes_read += batch.size_in_bytes
            if batch.magic < 2:
                records = [(old.offset, old.timestamp or -1, old.key, old.value, b"") for old in batch]
            else:
                self.leader_epoch = batch.leader_epoch
                records = _unpack(batch) if self._is_committed_data(batch) else []
            if records and records[0][0] < self.fetch_offset:
                records = [record for record in records if record[0] >= self.fetch_offset]
            if records:
                yield records
            if batch.magic >= 2:
                self.next_fetch_offset = max(self.next_fetch_offset, batch.next_offset)

    def _is_committed_data(self, batch: Any) -> bool:
        if batch.has_producer_id():
            self._consume_aborted_transactions_up_to(batch.last_offset)
            # Compaction can leave a marker's batch empty.
            if batch.records_count and self._contains_abort_marker(batch):
                self.aborted_producer_ids.discard(batch.producer_id)
        return not (batch.is_control_batch or self._is_batch_aborted(batch))


def _unpack(batch: Any) -> list[Record]:
    batch._maybe_uncompress()
    data, position = bytes(batch._buffer), batch._pos
    base_offset, first_timestamp = batch.base_offset, batch.first_timestamp
    broker_timestamp = batch.max_timestamp if batch.timestamp_type == batch.LOG_APPEND_TIME else None
    records = []
    try:
        for _ in range(batch.records_count):
            length, position = decode_varint(data, position)
            end = position + length
            delay, position = decode_varint(data, position + 1)
            step, position = decode_varint(data, position)
            size, position = decode_varint(data, position)
            key = data[position : (position := position + size)] if size >= 0 else None
            size, position = decode_varint(data, position)
            value = data[position : (position := position + size)] if size >= 0 else None
            timestamp = broker_timestamp or first_timestamp + delay
            records.append((base_offset + step, timestamp, key, value, data[position:end]))
            position = end
    except (IndexError, ValueError):
        position = -1
    if position != len(data):
        raise errors.CorruptRecordError(f"the batch at offset {base_offset} is malformed")
    return records
