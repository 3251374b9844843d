"""Topic administration on confluent-kafka."""

import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, NewPartitions, NewTopic, OffsetSpec

from lkis_stream.service.kafka import options
from lkis_stream.service.kafka.confluent.connection import Connector
from lkis_stream.service.kafka.interface import TopicSpec
from lkis_stream.service.kafka.topics import wait_for_partitions


def _result(futures: dict[Any, Any], unless: int | None = None) -> Any:
    (future,) = futures.values()
    try:
        return future.result()
    except KafkaException as exception:
        if exception.args[0].code() != unless:
            raise
        return None


class ConfluentAdmin:
    def __init__(self, connector: Connector) -> None:
        self._connector = connector
        self._timeout = connector.timeout
        self._failures: deque[Any] = deque(maxlen=20)
        self._admin = connector.open(AdminClient, {"error_cb": self._failures.append})
        self._connect()

    def partition_counts(self, topics: Iterable[str]) -> dict[str, int]:
        counts = {}
        for name in topics:
            with self._connector.errors(f"looking up topic {name!r}"):
                topic = self._admin.list_topics(name, timeout=self._timeout).topics[name]
                if topic.error and topic.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    raise KafkaException(topic.error)
            if topic.partitions:
                counts[name] = len(topic.partitions)
        self._admin.poll(0)  # or its log lines pile up
        return counts

    def create_topic(self, spec: TopicSpec, replication_factor: int | None = None) -> None:
        topic = NewTopic(spec.name, spec.partitions, replication_factor or -1, config=dict(spec.config))
        with self._connector.errors(f"creating topic {spec.name!r}"):
            _result(self._admin.create_topics([topic], request_timeout=self._timeout), KafkaError.TOPIC_ALREADY_EXISTS)

    def add_partitions(self, topic: str, total: int) -> None:
        with self._connector.errors(f"adding partitions to topic {topic!r}"):
            futures = self._admin.create_partitions([NewPartitions(topic, total)], request_timeout=self._timeout)
            # "Invalid" means that the topic has that many already: another daemon was quicker.
            _result(futures, KafkaError.INVALID_PARTITIONS)
        wait_for_partitions(self, {topic: total})

    def topic_config(self, topic: str) -> dict[str, str]:
        resource = ConfigResource(ConfigResource.Type.TOPIC, topic)
        with self._connector.errors(f"reading the configuration of topic {topic!r}"):
            entries = _result(self._admin.describe_configs([resource], request_timeout=self._timeout))
        return {name: entry.value for name, entry in entries.items() if entry.value is not None}

    def offset_ranges(self, topic: str, partitions: Iterable[int], uncommitted: bool) -> dict[int, tuple[int, int]]:
        wanted = [TopicPartition(topic, partition) for partition in partitions]
        if not wanted:
            return {}
        isolation = IsolationLevel.READ_UNCOMMITTED if uncommitted else IsolationLevel.READ_COMMITTED
        with self._connector.errors(f"reading the offsets of topic {topic!r}"):
            first, end = (
                self._admin.list_offsets(
                    dict.fromkeys(wanted, spec), isolation_level=isolation, request_timeout=self._timeout
                )
                for spec in (OffsetSpec.earliest(), OffsetSpec.latest())
            )
            return {each.partition: (first[each].result().offset, end[each].result().offset) for each in wanted}

    def close(self) -> None:
        self._admin = None  # the library closes it with the last reference

    def _connect(self) -> None:
        deadline = time.monotonic() + self._timeout
        request = self._admin.describe_cluster(request_timeout=self._timeout)
        while not request.done() and time.monotonic() < deadline:
            self._admin.poll(0.01)
            for failure in self._failures:
                if refusal := self._connector.refusal(failure):
                    self.close()
                    raise refusal
        with suppress(KafkaException, TimeoutError):
            request.result(timeout=0)
            return
        self.close()
        causes = [each.str() for each in self._failures if each.code() != KafkaError._ALL_BROKERS_DOWN]
        raise options.unreachable(self._connector.settings, self._connector.redact(causes[-1] if causes else ""))
