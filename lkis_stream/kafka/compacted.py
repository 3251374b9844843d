"""A small compacted topic that every process reads whole. Only its first partition is used, so all see one order."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

from lkis_stream.kafka.client_options import BATCH_BYTES
from lkis_stream.kafka.errors import BrokerError, BrokerUnavailable
from lkis_stream.kafka.interface import Client, Producer, Reader, TopicSpec
from lkis_stream.kafka.provisioning import complete_ranges, ensure_topics

_POLL_SECONDS, _POLL_RECORDS = 0.1, 10_000
_STALL_SECONDS = 15.0
_FRAME_BYTES = 32  # around each record of a batch


class Entry(NamedTuple):
    offset: int
    key: bytes
    value: bytes | None  # None deletes the key


def compacted_spec(name: str) -> TopicSpec:
    # Compaction never touches the segment being written, so segments are closed daily.
    return TopicSpec(name, 1, {"cleanup.policy": "compact"}, {"segment.ms": "86400000"})


def send_within(
    producer: Producer, topic: str, partition: int, records: Iterable[tuple[bytes, bytes | None]], most_bytes: int
) -> None:
    """A topic's size limit applies to whole batches. If a client's are larger, none gets more than `most_bytes`."""
    keys: list[bytes] = []
    values: list[bytes | None] = []
    queued = 0
    for key, value in records:
        size = len(key) + len(value or b"") + _FRAME_BYTES
        if most_bytes < BATCH_BYTES and (not keys or queued + size > most_bytes):
            producer.send(topic, keys, values, partition=partition)
            producer.flush()
            keys, values, queued = [], [], 0
        keys.append(key)
        values.append(value)
        queued += size
    producer.send(topic, keys, values, partition=partition)


class CompactedTopic:
    """Connects when it is first used, and again after an error."""

    def __init__(self, client: Client, name: str) -> None:
        self.name, self._client = name, client
        self._reader: Reader | None = None
        self._producer: Producer | None = None
        self._next, self._end, self._id = 0, 0, ""

    def exists(self) -> bool:
        with closing(self._client.admin()) as admin:
            return self.name in admin.partition_counts([self.name])

    def create(self, replication_factor: int | None) -> None:
        """Unless it exists."""
        with closing(self._client.admin()) as admin:
            ensure_topics(admin, [compacted_spec(self.name)], replication_factor)

    def news(self) -> Iterator[Entry | None]:
        """What was written since the last call. None first if the topic was made anew, so that all before is void."""
        try:
            first, end = complete_ranges(self.name, self._open().offset_ranges([0]))[0]
            if end == self._end:
                return
            identity = self._open().topic_id() or self._id
            if end < self._end or (self._id and identity != self._id):
                self.rewind()
                yield None
            self._id = identity
            for entry in self._read(max(first, self._next), end):
                self._next = entry.offset + 1
                yield entry
            self._next, self._end = max(self._next, end), end
        except BrokerError:
            self.close()
            raise

    def rewind(self) -> None:
        self._next = self._end = 0

    def between(self, first: int, last: int) -> list[Entry]:
        """Read these offsets again."""
        try:
            return [entry for entry in self._read(first, last + 1) if entry.offset <= last]
        except BrokerError:
            self.close()
            raise

    def write(self, entries: Iterable[tuple[bytes, bytes | None]], most_bytes: int) -> None:
        """In order, and in batches that a topic with a limit of `most_bytes` takes."""
        try:
            producer = self._producer = self._producer or self._client.producer()
            send_within(producer, self.name, 0, entries, most_bytes)
            producer.flush()
        except BrokerError:
            self.close()
            raise

    def message_bytes(self) -> int | None:
        """The topic's limit, where this client may read it."""
        try:
            with closing(self._client.admin()) as admin:
                return int(admin.topic_config(self.name).get("max.message.bytes", 0)) or None
        except BrokerError:
            return None

    def close(self) -> None:
        for connection in (self._reader, self._producer):
            if connection:
                connection.close()
        self._reader = self._producer = None

    def _open(self) -> Reader:
        self._reader = self._reader or self._client.reader(self.name)
        return self._reader

    def _read(self, start: int, stop: int) -> Iterator[Entry]:
        """It may go past `stop`, and must: Tansu reports an end inside the last batch."""
        reader, moved_at = self._open(), time.monotonic()
        reader.seek({0: start})
        while reader.positions().get(0, start) < stop:
            for batch in reader.poll(_POLL_SECONDS, _POLL_RECORDS):
                for offset, key, value in zip(batch.offsets, batch.keys, batch.values, strict=True):
                    yield Entry(int(offset), key or b"", value)
                moved_at = time.monotonic()
            if time.monotonic() - moved_at > _STALL_SECONDS:
                raise BrokerUnavailable(f"no record from topic {self.name!r} for {_STALL_SECONDS:g} s")
        reader.pause([0])
