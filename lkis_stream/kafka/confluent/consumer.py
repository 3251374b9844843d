"""Reading with confluent-kafka, alone or in a group."""

import time
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from lkis_stream.kafka import client_options
from lkis_stream.kafka.confluent.admin import ConfluentAdmin
from lkis_stream.kafka.confluent.bounded import BoundedCalls
from lkis_stream.kafka.confluent.connection import Connector
from lkis_stream.kafka.errors import BrokerError, BrokerRefused, BrokerUnavailable, OffsetOutOfRange
from lkis_stream.kafka.interface import Batch, Commit, Headers
from lkis_stream.kafka.membership import Membership

_OUT_OF_RANGE = {KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION, KafkaError.OFFSET_OUT_OF_RANGE}
_UNREADABLE = {KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._FATAL, KafkaError._NOT_IMPLEMENTED}
_partition_of: Any = Message.partition


def _batch(partition: int, messages: list[Any]) -> Batch:
    fields: tuple[Any, ...] = (Message.offset, Message.key, Message.value)
    offsets, keys, values = (list(map(field, messages)) for field in fields)
    timestamps = list(map(itemgetter(1), map(Message.timestamp, messages)))
    return Batch(partition, offsets, keys, values, timestamps, lambda at: _headers(messages[bisect_left(offsets, at)]))


def _headers(message: Any) -> Headers:
    try:
        return message.headers() or ()
    except (UnicodeDecodeError, SystemError):  # a name that is not UTF-8
        return ()


class ConfluentReader:
    """Seeks and pauses by assigning anew: librdkafka's own seek fails until a partition has begun to fetch."""

    def __init__(self, connector: Connector, topic: str, group: dict[str, Any] | None = None) -> None:
        self._connector = connector
        self._topic, self._is_member = topic, group is not None
        self._positions: dict[int, int] = {}
        self._out_of_range: set[int] = set()
        self._failure: BrokerError | None = None
        self._admin: ConfluentAdmin | None = None
        self._calls = BoundedCalls()
        config = {
            "group.id": connector.settings.group,  # required, but unused until it subscribes
            "isolation.level": "read_committed",
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "auto.offset.reset": "error",
            "fetch.wait.max.ms": 100,
            "fetch.max.bytes": 16 << 20,
            "max.partition.fetch.bytes": 4 << 20,
            "queued.max.messages.kbytes": client_options.MAX_QUEUED_BYTES >> 10,
            "queued.min.messages": 50_000,
            # By default a full queue stops fetching for a second, far longer than it takes to empty.
            "fetch.queue.backoff.ms": 10,
            "fetch.error.backoff.ms": 100,
            "error_cb": self._note,
        }
        self._consumer = connector.open(Consumer, config | (group or {}))

    def poll(self, timeout: float, max_records: int) -> list[Batch]:
        self._raise_deferred()
        with self._connector.errors(f"reading topic {self._topic!r}"):
            messages = self._consume(timeout, max_records)
            for each in self._consumer.position(self._sources(self._positions)):
                self._positions[each.partition] = max(each.offset, self._positions[each.partition])
        if any(map(Message.error, messages)):
            messages = [message for message in messages if not self._is_error(message)]
        messages.sort(key=_partition_of)
        groups = groupby(messages, _partition_of)
        batches = [_batch(partition, list(group)) for partition, group in groups if partition in self._positions]
        if not batches:
            self._raise_deferred()
        return batches

    def seek(self, offsets: Mapping[int, int]) -> None:
        self._positions.update({int(partition): int(offset) for partition, offset in offsets.items()})
        self._out_of_range.difference_update(offsets)
        self._assign()

    def pause(self, partitions: Iterable[int]) -> None:
        if paused := self._positions.keys() & set(partitions):
            self._positions = {each: offset for each, offset in self._positions.items() if each not in paused}
            self._assign()

    def positions(self) -> dict[int, int]:
        return dict(self._positions)

    def lag(self) -> dict[int, int]:
        with self._connector.errors("reading the lag"):
            ranges = [
                self._consumer.get_watermark_offsets(each, cached=True) for each in self._sources(self._positions)
            ]
        positions = zip(self._positions.items(), ranges, strict=True)
        return {partition: max(0, end - position) for (partition, position), (_, end) in positions if end >= 0}

    def offset_ranges(self, partitions: Iterable[int], *, uncommitted: bool = False) -> dict[int, tuple[int, int]]:
        self._admin = self._admin or ConfluentAdmin(self._connector)
        return self._admin.offset_ranges(self._topic, partitions, uncommitted)

    def topic_id(self) -> str | None:
        self._admin = self._admin or ConfluentAdmin(self._connector)
        return self._admin.topic_id(self._topic)

    def offsets_at(self, partitions: Iterable[int], timestamp_ms: int) -> dict[int, int | None]:
        wanted = [TopicPartition(self._topic, each, max(0, int(timestamp_ms))) for each in partitions]
        with self._connector.errors(f"searching topic {self._topic!r} by time"):
            found = _checked(self._consumer.offsets_for_times(wanted, self._connector.timeout))
        return {each.partition: each.offset if each.offset >= 0 else None for each in found}

    def close(self) -> None:
        with suppress(Exception):
            self._calls.run(self._consumer.close, client_options.CLOSE_TIMEOUT)
        if self._admin:
            self._admin.close()

    def _consume(self, timeout: float, max_records: int) -> list[Any]:
        # consume alone would wait out the timeout for a full batch.
        first = self._consumer.poll(timeout)
        if first is None:
            return []
        return [first, *self._consumer.consume(min(max_records - 1, 1_000_000), 0)] if max_records > 1 else [first]

    def _sources(self, partitions: Iterable[int]) -> list[Any]:
        return [TopicPartition(self._topic, partition) for partition in partitions]

    def _assign(self) -> None:
        with self._connector.errors(f"seeking in topic {self._topic!r}"):
            self._stop_fetching()
            self._consumer.assign([TopicPartition(self._topic, *position) for position in self._positions.items()])

    def _stop_fetching(self) -> None:
        """Until its own thread has stopped a partition, librdkafka reports the position from before the seek."""
        self._consumer.assign([])
        deadline = time.monotonic() + self._connector.timeout
        while any(each.offset >= 0 for each in self._consumer.position(self._sources(self._positions))):
            if time.monotonic() > deadline:
                self._positions = {}
                raise BrokerError(f"the Kafka client did not stop reading topic {self._topic!r} in order to seek")
            time.sleep(0.001)

    def _is_error(self, message: Any) -> bool:
        if error := message.error():
            if error.code() in _OUT_OF_RANGE:
                self._out_of_range.add(message.partition())
            else:
                self._note(error)
        return bool(error)

    def _note(self, error: Any) -> None:
        """librdkafka recovers from all other errors by itself."""
        if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED and not self._is_member:
            return  # it looks for the group's coordinator even where it needs none
        failure = self._connector.translate(error, f"reading topic {self._topic!r}")
        if error.fatal() or error.code() in _UNREADABLE or isinstance(failure, BrokerRefused):
            self._failure = failure

    def _raise_deferred(self) -> None:
        """Errors wait for the next poll when they arrive together with records."""
        if self._failure:
            failure, self._failure = self._failure, None
            raise failure
        expired, self._out_of_range = self._out_of_range & self._positions.keys(), set()
        if expired:
            self.pause(expired)
            raise OffsetOutOfRange(self._topic, expired)


class ConfluentMember(ConfluentReader):
    def __init__(self, connector: Connector, topic: str) -> None:
        session_ms = client_options.milliseconds(connector.settings.session_timeout)
        group = {
            "session.timeout.ms": session_ms,
            "max.poll.interval.ms": max(300_000, session_ms),
            "heartbeat.interval.ms": client_options.heartbeat_ms(connector.settings),
        }
        super().__init__(connector, topic, group)
        self.membership = Membership()
        self._subscribed = False

    def poll(self, timeout: float, max_records: int) -> list[Batch]:
        if not self._subscribed:  # librdkafka joins the group at once
            self._consumer.subscribe([self._topic], on_assign=self._on_assign, on_revoke=self._on_revoke)
            self._subscribed = True
        return super().poll(timeout, max_records)

    def seek(self, offsets: Mapping[int, int]) -> None:
        self.membership.generation_for(offsets)
        super().seek(offsets)

    @property
    def rebalancing(self) -> bool:
        return self.membership.rebalancing

    def take_assignment(self) -> frozenset[int] | None:
        return self.membership.take()

    def committed(self, partitions: Iterable[int]) -> dict[int, Commit | None]:
        if not (sources := self._sources(partitions)):
            return {}
        # A dead member's transaction holds its offsets back until the broker aborts it.
        timeout = self._connector.timeout + self._connector.settings.transaction_timeout
        with self._connector.errors("reading the group's offsets"):
            found = _checked(self._consumer.committed(sources, timeout))
        return {each.partition: (each.offset, _note_of(each)) if each.offset >= 0 else None for each in found}

    def native_offsets(self, offsets: Mapping[int, Commit]) -> list[Any]:
        return [TopicPartition(self._topic, int(each), int(offset), note) for each, (offset, note) in offsets.items()]

    def commit(self, offsets: Mapping[int, Commit]) -> None:
        self.membership.generation_for(offsets)
        commit = partial(self._consumer.commit, offsets=self.native_offsets(offsets), asynchronous=False)
        try:
            _checked(self._calls.run(commit, 2 * self._connector.timeout))
        except TimeoutError:
            raise BrokerUnavailable("Kafka did not confirm the offsets in time") from None

    def _on_assign(self, consumer: Any, assigned: list[Any]) -> None:
        self._positions = {}
        consumer.assign([])
        self.membership.assign((each.partition for each in assigned), consumer.consumer_group_metadata())

    def _on_revoke(self, consumer: Any, revoked: list[Any]) -> None:
        self._positions = {}
        self.membership.revoke()


def _note_of(committed: Any) -> str:
    try:
        return committed.metadata or ""
    except UnicodeDecodeError:  # left by another program that used this group
        return ""


def _checked(partitions: list[Any]) -> list[Any]:
    for each in partitions:
        if each.error:
            raise KafkaException(each.error)
    return partitions
