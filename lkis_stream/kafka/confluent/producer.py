"""Writing with confluent-kafka, with or without transactions."""

from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from lkis_stream.kafka import client_options
from lkis_stream.kafka.confluent.bounded import BoundedCalls
from lkis_stream.kafka.confluent.connection import Connector
from lkis_stream.kafka.confluent.consumer import ConfluentMember
from lkis_stream.kafka.errors import BrokerError, BrokerUnavailable
from lkis_stream.kafka.interface import Commit, Headers, Member

Column = Sequence[bytes | None]

_BY_KEY = -1


class _FirstFailure:
    """Apart from the producer, so that librdkafka's callbacks do not keep that alive."""

    def __init__(self, connector: Connector) -> None:
        self._connector = connector
        self._error: BrokerError | None = None

    def on_delivery(self, error: Any, message: Any) -> None:
        self._error = self._error or self.translate(error, message.topic())

    def on_error(self, error: Any) -> None:
        self._error = self._error or self._connector.refusal(error)

    def translate(self, error: Any, topic: str) -> BrokerError:
        if error.code() in (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE):
            return client_options.too_large([topic])
        return self._connector.translate(error, f"writing to topic {topic!r}")

    def check(self) -> None:
        if self._error:
            raise self._error


class ConfluentProducer:
    def __init__(self, connector: Connector, transactional_id: str | None) -> None:
        self._connector = connector
        self._transactional = transactional_id is not None
        self._in_transaction = self._closed = False
        self._timeout = 2 * connector.timeout
        self._failure = _FirstFailure(connector)
        self._throttles: deque[Any] = deque(maxlen=100)
        config: dict[str, Any] = {
            "enable.idempotence": True,
            "partitioner": "murmur2",
            "sticky.partitioning.linger.ms": 0,
            "linger.ms": 5,
            "batch.size": client_options.BATCH_BYTES,
            "message.max.bytes": client_options.MAX_RECORD_BYTES,
            "queue.buffering.max.kbytes": client_options.MAX_QUEUED_BYTES >> 10,
            "message.timeout.ms": client_options.milliseconds(self._timeout),
            "retry.backoff.ms": 10,
            "delivery.report.only.error": True,
            "on_delivery": self._failure.on_delivery,
            "error_cb": self._failure.on_error,
            "throttle_cb": self._throttles.append,
        }
        if self._transactional:
            timeout_ms = client_options.milliseconds(connector.settings.transaction_timeout)
            config |= {"transactional.id": transactional_id, "transaction.timeout.ms": timeout_ms}
            config["message.timeout.ms"] = min(config["message.timeout.ms"], timeout_ms)
        self._producer = connector.open(Producer, config)
        if self._transactional:
            self._start_transactions()

    def send(
        self, topic: str, keys: Column, values: Column, *, partition: int | None = None, headers: Headers | None = None
    ) -> None:
        if not len(values):
            return
        target = _BY_KEY if partition is None else int(partition)
        extra = {"headers": list(headers)} if headers else {}
        produce = self._producer.produce
        try:
            self._begin()
            for key, value in zip(keys, values, strict=True):
                while True:
                    try:
                        produce(topic, value, key, target, **extra)
                        break
                    except BufferError:
                        self._serve_callbacks(0.01)
            self._serve_callbacks(0)
        except KafkaException as exception:
            self._serve_callbacks(0)
            raise self._failure.translate(exception.args[0], topic) from None

    def flush(self) -> None:
        with self._connector.errors("writing"):
            left = self._producer.flush(self._timeout + 1)
        self._failure.check()
        if left:
            raise BrokerUnavailable(f"Kafka did not acknowledge {left} records within {self._timeout:g} s")

    def commit(self, member: Member | None = None, offsets: Mapping[int, Commit] | None = None) -> None:
        self.flush()
        with self._connector.errors("committing"):
            if offsets:
                assert isinstance(member, ConfluentMember)
                if not self._transactional:
                    return member.commit(offsets)
                generation = member.membership.generation_for(offsets)
                self._begin()
                self._producer.send_offsets_to_transaction(member.native_offsets(offsets), generation, self._timeout)
            if self._in_transaction:
                self._producer.commit_transaction(self._timeout)
                self._in_transaction = False

    def throttled(self) -> float:
        longest = max((event.throttle_time for event in self._throttles), default=0.0)
        self._throttles.clear()
        return longest

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        if self._in_transaction:
            with suppress(Exception):
                self._producer.abort_transaction(client_options.CLOSE_TIMEOUT)
        with suppress(Exception):
            self._producer.purge(blocking=False)
            self._producer.poll(0)
        with suppress(Exception):
            BoundedCalls().run(self._producer.close, client_options.CLOSE_TIMEOUT)

    def _start_transactions(self) -> None:
        try:
            with self._connector.errors("starting transactions"):
                self._producer.init_transactions(self._connector.timeout)
        except BrokerError as error:
            self.close()
            self._failure.check()
            if isinstance(error, BrokerUnavailable):
                raise client_options.no_transactions("timed out") from None
            raise

    def _begin(self) -> None:
        if self._transactional and not self._in_transaction:
            self._producer.begin_transaction()
            self._in_transaction = True

    def _serve_callbacks(self, timeout: float) -> None:
        with self._connector.errors("writing"):
            self._producer.poll(timeout)
        self._failure.check()
