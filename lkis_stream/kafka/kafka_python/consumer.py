"""Reading with kafka-python, alone or in a group."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaConsumer, OffsetAndMetadata, TopicPartition, errors

from lkis_stream.kafka import client_options
from lkis_stream.kafka.errors import OffsetOutOfRange
from lkis_stream.kafka.interface import Batch, Commit
from lkis_stream.kafka.kafka_python.admin import KafkaPythonAdmin
from lkis_stream.kafka.kafka_python.connection import Connector
from lkis_stream.kafka.kafka_python.unpack import Record, unpack_headers, use_plain_records
from lkis_stream.kafka.membership import Membership

# confluent-kafka ends an offset's note with this, and reads past the end of a note that lacks it.
_END = "\0"


def _batch(partition: int, records: list[Record]) -> Batch:
    offsets, timestamps, keys, values, headers = zip(*records, strict=True)
    return Batch(
        partition, offsets, keys, values, timestamps, lambda at: unpack_headers(headers[bisect_left(offsets, at)])
    )


class KafkaPythonReader:
    def __init__(self, connector: Connector, topic: str, **group: Any) -> None:
        self._connector = connector
        self._topic = topic
        self._reading: set[int] = set()
        self._admin: KafkaPythonAdmin | None = None
        self._consumer = connector.open(
            KafkaConsumer,
            isolation_level="read_committed",
            enable_auto_commit=False,
            auto_offset_reset="none",
            fetch_max_wait_ms=100,
            fetch_max_bytes=16 << 20,
            max_partition_fetch_bytes=4 << 20,
            retry_backoff_ms=20,
            **group,
        )
        use_plain_records(self._consumer)

    def poll(self, timeout: float, max_records: int) -> list[Batch]:
        with self._connector.errors(f"reading topic {self._topic!r}"):
            try:
                fetched = self._consumer.poll(timeout * 1000, max_records)
            except errors.OffsetOutOfRangeError as error:
                raise self._out_of_range(error.args[0]) from None
            except errors.LogTruncationError as error:
                raise self._out_of_range(error.divergent_offsets) from None
        return [_batch(source.partition, records) for source, records in fetched.items()]

    def seek(self, offsets: Mapping[int, int]) -> None:
        self._claim(offsets)
        for partition, offset in offsets.items():
            self._consumer.seek(self._source(partition), int(offset))
            self._consumer.resume(self._source(partition))
        self._reading.update(offsets)

    def pause(self, partitions: Iterable[int]) -> None:
        for partition in self._reading.intersection(partitions):
            self._consumer.pause(self._source(partition))
            self._reading.discard(partition)

    def positions(self) -> dict[int, int]:
        return {partition: state.position.offset for partition, state in self._states()}

    def lag(self) -> dict[int, int]:
        known = ((partition, state) for partition, state in self._states() if state.highwater is not None)
        return {partition: max(0, state.highwater - state.position.offset) for partition, state in known}

    def offset_ranges(self, partitions: Iterable[int], *, uncommitted: bool = False) -> dict[int, tuple[int, int]]:
        self._admin = self._admin or KafkaPythonAdmin(self._connector)
        return self._admin.offset_ranges(self._topic, partitions, uncommitted)

    def topic_id(self) -> str | None:
        self._admin = self._admin or KafkaPythonAdmin(self._connector)
        return self._admin.topic_id(self._topic)

    def offsets_at(self, partitions: Iterable[int], timestamp_ms: int) -> dict[int, int | None]:
        with self._connector.errors(f"searching topic {self._topic!r} by time"):
            found = self._consumer.offsets_for_times({self._source(each): max(0, timestamp_ms) for each in partitions})
        return {source.partition: each.offset if each else None for source, each in found.items()}

    def close(self) -> None:
        with suppress(Exception):
            self._consumer.close(autocommit=False, timeout_ms=client_options.milliseconds(client_options.CLOSE_TIMEOUT))
        if self._admin:
            self._admin.close()

    def _claim(self, partitions: Iterable[int]) -> None:
        if sources := self._consumer.assignment() | set(map(self._source, partitions)):
            self._consumer.assign(list(sources))

    def _source(self, partition: int) -> Any:
        return TopicPartition(self._topic, int(partition))

    def _states(self) -> list[tuple[int, Any]]:
        # KafkaConsumer.position would send requests.
        states = self._consumer._subscription.assignment
        return [(each, state) for each in self._reading if (state := states.get(self._source(each)))]

    def _out_of_range(self, sources: Iterable[Any]) -> OffsetOutOfRange:
        error = OffsetOutOfRange(self._topic, (source.partition for source in sources))
        self.pause(error.partitions)
        return error


class _Join:
    """Keeps one join running across polls.

    The library gives a join up when a poll times out and discards it if it completes before the next poll,
    so a member that works between short polls would rebalance its group for ever.
    """

    def __init__(self, consumer: Any) -> None:
        self._manager, self._coordinator = consumer._manager, consumer._coordinator
        self._coordinator.ensure_active_group = self._start_and_wait
        self._outcome: Future[None] | None = None

    @property
    def running(self) -> bool:
        return self._outcome is not None

    def wait(self, timeout: float) -> bool:
        if self._outcome is None or not wait([self._outcome], timeout).done:
            return False
        outcome, self._outcome = self._outcome, None
        outcome.result()
        return True

    def _start_and_wait(self, timeout_ms: float) -> bool:
        if self._outcome is None:
            self._outcome = Future()
            self._coordinator.request_rejoin()
            self._manager.call_soon(self._join, self._outcome)
        return self.wait(timeout_ms / 1000)

    async def _join(self, outcome: Future[None]) -> None:
        try:
            await self._coordinator.ensure_active_group_async()
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)


class _Listener(ConsumerRebalanceListener):
    """Runs on the I/O thread, where requests are not allowed."""

    def __init__(self, member: "KafkaPythonMember") -> None:
        self._member = member

    def on_partitions_revoked(self, revoked: Iterable[Any]) -> None:
        self._member.on_revoked()

    def on_partitions_lost(self, lost: Iterable[Any]) -> None:
        self._member.on_revoked()

    def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        self._member.on_assigned(assigned)


class KafkaPythonMember(KafkaPythonReader):
    def __init__(self, connector: Connector, topic: str) -> None:
        settings = connector.settings
        super().__init__(
            connector,
            topic,
            group_id=settings.group,
            session_timeout_ms=client_options.milliseconds(settings.session_timeout),
            heartbeat_interval_ms=client_options.heartbeat_ms(settings),
        )
        self.membership = Membership()
        self._join = _Join(self._consumer)
        self._consumer.subscribe([topic], listener=_Listener(self))

    def poll(self, timeout: float, max_records: int) -> list[Batch]:
        if self._join.running:
            with self._connector.errors(f"joining group {self._connector.settings.group!r}"):
                self._join.wait(timeout)
            return []
        return super().poll(timeout, max_records)

    @property
    def rebalancing(self) -> bool:
        return self.membership.rebalancing

    def take_assignment(self) -> frozenset[int] | None:
        return self.membership.take()

    def committed(self, partitions: Iterable[int]) -> dict[int, Commit | None]:
        sources = [self._source(partition) for partition in partitions]
        # A dead member's transaction holds its offsets back until the broker aborts it.
        timeout_ms = self._connector.timeout_ms + client_options.milliseconds(
            self._connector.settings.transaction_timeout
        )
        with self._connector.errors("reading the group's offsets"):
            found = self._consumer._coordinator.fetch_committed_offsets(sources, timeout_ms)
        commits = {key.partition: (each.offset, (each.metadata or "").rstrip(_END)) for key, each in found.items()}
        return {source.partition: commits.get(source.partition) for source in sources}

    def native_offsets(self, offsets: Mapping[int, Commit]) -> dict[Any, Any]:
        return {
            self._source(each): OffsetAndMetadata(int(offset), note + _END, -1)
            for each, (offset, note) in offsets.items()
        }

    def commit(self, offsets: Mapping[int, Commit]) -> None:
        self.membership.generation_for(offsets)
        self._consumer.commit(self.native_offsets(offsets), self._connector.timeout_ms)

    def on_revoked(self) -> None:
        self._reading = set()
        self.membership.revoke()

    def on_assigned(self, assigned: Iterable[Any]) -> None:
        for source in assigned:
            self._consumer.pause(source)
            # Any position will do. Without one, poll would look for a committed offset and raise if there is none.
            self._consumer.seek(source, 0)
        self.membership.assign((source.partition for source in assigned), self._consumer.group_metadata())

    def _claim(self, partitions: Iterable[int]) -> None:
        self.membership.generation_for(partitions)
