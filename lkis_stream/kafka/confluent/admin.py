"""Topic administration on confluent-kafka."""

import struct
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, NewPartitions, NewTopic, OffsetSpec

from lkis_stream.kafka import client_options
from lkis_stream.kafka.confluent.connection import Connector
from lkis_stream.kafka.interface import TopicSpec
from lkis_stream.kafka.provisioning import complete_ranges, wait_for_partitions
from lkis_stream.kafka.retry import T, retry


class ConfluentAdmin:
    def __init__(self, connector: Connector) -> None:
        self._connector = connector
        self._timeout = connector.timeout
        self._failures: deque[Any] = deque(maxlen=20)
        self._admin = connector.open(AdminClient, {"error_cb": self._failures.append})
        self._connect()

    def partition_counts(self, topics: Iterable[str]) -> dict[str, int]:
        def count(name: str) -> int:
            topic = self._admin.list_topics(name, timeout=self._timeout).topics[name]
            if topic.error and topic.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise KafkaException(topic.error)
            return len(topic.partitions)

        counts = {name: self._request(f"looking up topic {name!r}", partial(count, name)) for name in topics}
        return {name: partitions for name, partitions in counts.items() if partitions}

    def create_topic(self, spec: TopicSpec, replication_factor: int | None = None, *, dry_run: bool = False) -> None:
        topic = NewTopic(spec.name, spec.partitions, replication_factor or -1, config=dict(spec.config))
        method = partial(self._admin.create_topics, validate_only=dry_run)
        create = partial(self._ask, method, topic, unless=KafkaError.TOPIC_ALREADY_EXISTS)
        self._request(f"creating topic {spec.name!r}", create)

    def topic_id(self, topic: str) -> str | None:
        def describe(names: list[str], **options: Any) -> Any:
            return self._admin.describe_topics(TopicCollection(names), **options)

        look_up = partial(self._ask, describe, topic, unless=KafkaError.UNKNOWN_TOPIC_OR_PART)
        if (described := self._request(f"looking up topic {topic!r}", look_up)) is None:
            return None
        halves = described.topic_id.get_most_significant_bits(), described.topic_id.get_least_significant_bits()
        return struct.pack(">qq", *halves).hex() if any(halves) else None

    def add_partitions(self, topic: str, total: int) -> None:
        # "Invalid" means that the topic has that many already: another daemon was quicker.
        wanted, done = NewPartitions(topic, total), KafkaError.INVALID_PARTITIONS
        add = partial(self._ask, self._admin.create_partitions, wanted, unless=done)
        self._request(f"adding partitions to topic {topic!r}", add)
        wait_for_partitions(self, {topic: total})

    def topic_config(self, topic: str) -> dict[str, str]:
        describe = partial(self._ask, self._admin.describe_configs, ConfigResource(ConfigResource.Type.TOPIC, topic))
        entries = self._request(f"reading the configuration of topic {topic!r}", describe)
        return {name: entry.value for name, entry in entries.items() if entry.value is not None}

    def offset_ranges(self, topic: str, partitions: Iterable[int], uncommitted: bool) -> dict[int, tuple[int, int]]:
        wanted = [TopicPartition(topic, partition) for partition in partitions]
        isolation = IsolationLevel.READ_UNCOMMITTED if uncommitted else IsolationLevel.READ_COMMITTED

        def look_up() -> dict[int, tuple[int, int]]:
            list_offsets = partial(self._admin.list_offsets, isolation_level=isolation, request_timeout=self._timeout)
            first, end = (
                list_offsets(dict.fromkeys(wanted, at)) for at in (OffsetSpec.earliest(), OffsetSpec.latest())
            )
            ranges = {each.partition: (first[each].result().offset, end[each].result().offset) for each in wanted}
            return complete_ranges(topic, ranges)

        return self._request(f"reading the offsets of topic {topic!r}", look_up) if wanted else {}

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
            self._connector.has_logged_in = True
            return
        self.close()
        causes = [each.str() for each in self._failures if each.code() != KafkaError._ALL_BROKERS_DOWN]
        raise client_options.unreachable(self._connector.settings, self._connector.redact(causes[-1] if causes else ""))

    def _request(self, doing: str, call: Callable[[], T]) -> T:
        def attempt() -> T:
            self._admin.poll(0)  # or its log lines pile up
            with self._connector.errors(doing):
                return call()

        return retry(attempt, self._timeout)

    def _ask(self, method: Any, subject: Any, unless: int | None = None) -> Any:
        (answer,) = method([subject], request_timeout=self._timeout).values()
        try:
            return answer.result()
        except KafkaException as exception:
            if exception.args[0].code() != unless:
                raise
            return None
