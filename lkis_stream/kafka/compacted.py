"""A small compacted topic that every process reads whole. Only its first partition is used, so all see one order."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import Generic, NamedTuple, TypeVar

import msgspec

from lkis_stream.kafka.client_options import BATCH_BYTES
from lkis_stream.kafka.errors import BrokerError, BrokerUnavailable
from lkis_stream.kafka.interface import Admin, Client, Producer, Reader, TopicSpec
from lkis_stream.kafka.provisioning import complete_ranges, ensure_topics
from lkis_stream.names import plural

logger = logging.getLogger(__name__)

T = TypeVar("T")
# What decoding raises for a value that anyone may have written. The last is for JSON that is nested too deeply.
UNREADABLE = (msgspec.DecodeError, ValueError, RecursionError)

_POLL_SECONDS, _POLL_RECORDS = 0.1, 10_000
_STALL_SECONDS = 15.0
_CHECK_SECONDS = 300.0  # a log that was cut and filled to the same length again looks unchanged
_LOST_TAIL = "has lost its latest records"
_FRAME_BYTES = 32  # around each record of a batch


class Entry(NamedTuple):
    offset: int
    key: bytes
    value: bytes | None  # None deletes the key
    stamp: int  # Kafka's timestamp, in milliseconds


class News(NamedTuple, Generic[T]):
    values: dict[bytes, T | None]  # by key, in the order of the log; None for a key that was deleted
    is_whole: bool = False  # this is all that the topic holds, so any other key is gone
    has_lost: bool = False  # the topic was deleted or cut


class _Extent(NamedTuple):
    identity: str | None
    first: int
    end: int


_MISSING = _Extent(None, -1, -1)


class _Found(Generic[T]):
    def __init__(self, parse: Callable[[Entry], T | None], warned_until: int = -1) -> None:
        self._parse, self._warned_until = parse, warned_until
        self.values: dict[bytes, T | None] = {}
        self.last: Entry | None = None
        self.refused, self.first_refusal = 0, (0, "")

    def add(self, entry: Entry) -> None:
        value, self.last = None, entry
        try:
            value = None if entry.value is None else self._parse(entry)
        except UNREADABLE as error:
            if entry.offset > self._warned_until:
                why = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)[:200]
                self.first_refusal = self.first_refusal if self.refused else (entry.offset, why)
                self.refused += 1
        self.values.pop(entry.key, None)  # so that the order is the same before and after compaction
        self.values[entry.key] = value


def _loss(seen: _Extent, now: _Extent) -> str | None:
    if now is _MISSING or (seen.identity and now.identity and seen.identity != now.identity):
        return "was deleted"
    if now.first > seen.first:
        return f"has lost its records before offset {now.first}"
    return _LOST_TAIL if now.end < seen.end else None


def compacted_spec(name: str) -> TopicSpec:
    # Compaction never touches the segment being written, so segments are closed daily. A writer's clock may be off.
    tuning = {"segment.ms": "86400000", "message.timestamp.type": "LogAppendTime"}
    return TopicSpec(name, 1, {"cleanup.policy": "compact"}, tuning)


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
        self.is_missing = False  # as of the last `news`
        self._admin: Admin | None = None
        self._reader: Reader | None = None
        self._producer: Producer | None = None
        self._seen: _Extent | None = None
        self._last: Entry | None = None
        self._checked_at = 0.0

    def exists(self) -> bool:
        with closing(self._client.admin()) as admin:
            return self.name in admin.partition_counts([self.name])

    def create(self, replication_factor: int | None) -> None:
        """Unless it exists."""
        with closing(self._client.admin()) as admin:
            ensure_topics(admin, [compacted_spec(self.name)], replication_factor)

    def news(self, parse: Callable[[Entry], T | None]) -> News[T]:
        """What has changed since the last call that succeeded. A missing topic is an empty one.

        A value that `parse` refuses deletes its key, since compaction will let it replace the one before.
        """
        try:
            now, seen, found = self._look(), self._seen, _Found(parse)
            if now == seen and time.monotonic() - self._checked_at < _CHECK_SECONDS:
                return News({})
            loss = _loss(seen, now) if seen and self._last else None
            if self._last and not loss:
                loss = self._read_on(self._last, now.end, found)
            is_whole = bool(loss) or not found.last or found.last.offset + 1 < now.end
            if is_whole:
                found = _Found(parse, warned_until=self._last.offset if self._last and not loss else -1)
                for entry in self._read(now.first, now.end) if now.first < now.end else ():
                    found.add(entry)
        except BrokerError:
            self.close()
            raise
        if loss:
            logger.warning("topic %r %s; only what it holds now counts", self.name, loss, extra={"kind": "topic_lost"})
        if found.refused:
            message = "topic %r: passed over %s that cannot be understood, the first at offset %d: %s"
            count = plural(found.refused, "record")
            logger.warning(message, self.name, count, *found.first_refusal, extra={"kind": "unreadable_entry"})
        self._seen, self._last, self._checked_at = now, found.last, time.monotonic()
        return News(found.values, is_whole, bool(loss))

    def rewind(self) -> None:
        self._seen = self._last = None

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
        if self._admin:
            self._admin.close()
        self._admin = None
        self._disconnect()

    def _disconnect(self) -> None:
        for connection in (self._reader, self._producer):
            if connection:
                connection.close()
        self._reader = self._producer = None

    def _open(self) -> Reader:
        self._reader = self._reader or self._client.reader(self.name)
        return self._reader

    def _look(self) -> _Extent:
        admin = self._admin = self._admin or self._client.admin()
        identity = admin.topic_id(self.name)
        self.is_missing = identity is None and self.name not in admin.partition_counts([self.name])
        if self.is_missing or (self._seen and identity != self._seen.identity):
            self._disconnect()  # clients would go on asking for the topic that is gone
        if self.is_missing:
            return _MISSING
        return _Extent(identity, *complete_ranges(self.name, self._open().offset_ranges([0]))[0])

    def _read_on(self, last: Entry, end: int, found: _Found[T]) -> str | None:
        """Stops at a gap, where compaction may have removed a tombstone. Returns what is lost if `last` is."""
        for expected, entry in enumerate(self._read(last.offset, end), last.offset):
            if entry.offset != expected:
                found.last = None
                break
            if entry.offset > last.offset:
                found.add(entry)
            elif entry == last:
                found.last = last
            else:
                return _LOST_TAIL
        return None

    def _read(self, start: int, stop: int) -> Iterator[Entry]:
        """It may go past `stop`, and must: Tansu reports an end inside the last batch."""
        reader, moved_at = self._open(), time.monotonic()
        reader.seek({0: start})
        while reader.positions().get(0, start) < stop:
            for batch in reader.poll(_POLL_SECONDS, _POLL_RECORDS):
                columns = batch.offsets, batch.keys, batch.values, batch.timestamps
                for offset, key, value, stamp in zip(*columns, strict=True):
                    yield Entry(int(offset), key or b"", value, int(stamp))
                moved_at = time.monotonic()
            if time.monotonic() - moved_at > _STALL_SECONDS:
                raise BrokerUnavailable(f"no record from topic {self.name!r} for {_STALL_SECONDS:g} s")
        reader.pause([0])
