"""Writing with kafka-python, with or without transactions."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from kafka import KafkaProducer, errors
from kafka.partitioner import murmur2

from lkis_stream.kafka import client_options
from lkis_stream.kafka.errors import BrokerUnavailable
from lkis_stream.kafka.interface import Commit, Headers, Member
from lkis_stream.kafka.kafka_python.bulk import extend_open_batch, forbid_splitting
from lkis_stream.kafka.kafka_python.connection import Connector
from lkis_stream.kafka.kafka_python.consumer import KafkaPythonMember

Column = Sequence[bytes | None]

_FUTURE_BYTES = 500


@lru_cache(maxsize=1 << 17)
def _key_hash(key: bytes) -> int:
    return murmur2(key) & 0x7FFFFFFF


def _size(column: Column) -> int:
    return sum(map(len, filter(None, column)))


class KafkaPythonProducer:
    def __init__(self, connector: Connector, transactional_id: str | None) -> None:
        self._connector = connector
        self._transactional = transactional_id is not None
        self._in_transaction = False
        self._unconfirmed: deque[tuple[Any, str, int]] = deque()  # future, topic, bytes
        self._queued_bytes = 0
        self._producer = connector.open(
            KafkaProducer,
            transactional_id=transactional_id,
            transaction_timeout_ms=client_options.milliseconds(connector.settings.transaction_timeout),
            enable_idempotence=True,
            delivery_timeout_ms=2 * connector.timeout_ms,
            max_block_ms=connector.timeout_ms,
            batch_size=client_options.BATCH_BYTES,
            max_request_size=client_options.MAX_RECORD_BYTES,
            linger_ms=5,
            metrics_enabled=True,  # for `throttled`
            # Slept whenever the previous transaction is still completing, which under load is every time.
            retry_backoff_ms=10,
        )
        forbid_splitting(self._producer)
        # The option bounds both a record and a request. The sender's copy bounds only how many batches share one.
        sender = self._producer._sender.config
        sender["max_request_size"] = min(sender["max_request_size"], client_options.MAX_REQUEST_BYTES)
        if self._transactional:
            self._start_transactions()

    def send(
        self, topic: str, keys: Column, values: Column, *, partition: int | None = None, headers: Headers | None = None
    ) -> None:
        if not len(values):
            return
        with self._connector.errors(f"writing to topic {topic!r}"):
            self._begin()
            groups = self._by_partition(topic, keys, values) if partition is None else {int(partition): (keys, values)}
            for target, (its_keys, its_values) in groups.items():
                self._send_to(topic, target, its_keys, its_values, headers)

    def flush(self) -> None:
        # The library's flush and commit both return normally after a record has failed.
        accumulator = self._producer._accumulator
        accumulator.begin_flush()
        try:
            self._producer._sender.wakeup()
            while self._unconfirmed:
                self._confirm_oldest()
        finally:
            accumulator._flushes_in_progress.decrement()

    def commit(self, member: Member | None = None, offsets: Mapping[int, Commit] | None = None) -> None:
        self.flush()
        transactions = self._producer._transaction_manager
        with self._connector.errors("committing"):
            if offsets:
                assert isinstance(member, KafkaPythonMember)
                if not self._transactional:
                    return member.commit(offsets)
                generation = member.membership.generation_for(offsets)
                self._begin()
                self._await(transactions.send_offsets_to_transaction(member.native_offsets(offsets), generation))
            if self._in_transaction:
                self._await(transactions.begin_commit())
                self._in_transaction = False

    def throttled(self) -> float:
        groups = (self._producer.metrics() or {}).values()
        return max([0.0, *(group.get("throttle-time-max", 0.0) / 1000 for group in groups)])

    def close(self) -> None:
        if self._in_transaction:
            self._in_transaction = False
            with suppress(Exception):
                self._await(self._producer._transaction_manager.begin_abort(), client_options.CLOSE_TIMEOUT)
        # The library's close raises while records are undeliverable, and leaves its thread running.
        with suppress(Exception):
            self._producer._sender.force_close()
            self._producer._sender.join(client_options.CLOSE_TIMEOUT)
            self._producer.close(timeout=0)
        self._producer._closed = True

    def _start_transactions(self) -> None:
        try:
            with self._connector.errors("starting transactions"):
                self._producer.init_transactions()
        except BaseException as error:
            self.close()
            if isinstance(error, BrokerUnavailable):
                raise client_options.no_transactions("timed out") from None
            raise

    def _begin(self) -> None:
        if self._transactional and not self._in_transaction:
            self._producer.begin_transaction()
            self._in_transaction = True

    def _await(self, request: Any, timeout: float | None = None) -> None:
        """The library's own transaction calls wait for ever while the broker is down."""
        timeout = timeout or 2 * self._connector.settings.request_timeout
        self._producer._sender.wakeup()
        if not request.wait(timeout * 1000):
            raise errors.KafkaTimeoutError(f"no answer within {timeout:g} s")

    def _by_partition(self, topic: str, keys: Column, values: Column) -> Mapping[int, tuple[Column, Column]]:
        count = len(self._producer.partitions_for(topic))
        if count == 1:
            return {0: (keys, values)}
        groups: dict[int, tuple[list[bytes | None], list[bytes | None]]] = defaultdict(lambda: ([], []))
        for key, value in zip(keys, values, strict=True):
            # Records without a key stay together, so that they keep their order.
            its_keys, its_values = groups[0 if key is None else _key_hash(key) % count]
            its_keys.append(key)
            its_values.append(value)
        return groups

    def _send_to(self, topic: str, partition: int, keys: Column, values: Column, headers: Headers | None) -> None:
        if partition not in self._producer.partitions_for(topic):
            self._producer._metadata.request_update()
            raise errors.UnknownTopicOrPartitionError(f"partition {partition}")
        pairs = [(name, value or b"") for name, value in headers or ()]  # the library refuses a null
        start = 0
        while start < len(values):
            key, value = keys[start], values[start]
            if key is None and value is None:
                value = b""  # the library refuses a record with neither
            try:
                future = self._producer.send(topic, value, key, pairs, partition)
            except errors.MessageSizeTooLargeError:
                raise client_options.too_large([topic]) from None
            stop = start + 1
            if not headers and not future.is_done:
                stop = extend_open_batch(self._producer, topic, partition, keys, values, stop)
            size = _size(keys[start:stop]) + _size(values[start:stop]) + _FUTURE_BYTES
            self._unconfirmed.append((future, topic, size))
            self._queued_bytes += size
            while self._queued_bytes > client_options.MAX_QUEUED_BYTES:
                self._confirm_oldest()
            start = stop

    def _confirm_oldest(self) -> None:
        """A failed record stays at the head of the queue, so no later commit can succeed."""
        future, topic, size = self._unconfirmed[0]
        with self._connector.errors(f"writing to topic {topic!r}"):
            try:
                future.get(timeout=2 * self._connector.settings.request_timeout + 1)
            except (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError):
                raise client_options.too_large([topic]) from None
        self._unconfirmed.popleft()
        self._queued_bytes -= size
