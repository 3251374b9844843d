"""Topic administration on kafka-python."""

import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.protocol.consumer import IsolationLevel, OffsetSpec

from lkis_stream.kafka.errors import BrokerRefused, BrokerUnavailable
from lkis_stream.kafka.interface import TopicSpec
from lkis_stream.kafka.kafka_python.connection import Connector
from lkis_stream.kafka.provisioning import complete_ranges, wait_for_partitions
from lkis_stream.kafka.retry import T, retry


def _raise_for(result: Mapping[str, Any], unless: type[Exception]) -> None:
    kind = errors.for_code(result["error_code"])
    if kind not in (errors.NoError, unless):
        raise kind(result.get("error_message") or result["name"])


class KafkaPythonAdmin:
    def __init__(self, connector: Connector) -> None:
        self._connector = connector
        self._admin = connector.open(KafkaAdminClient)

    def partition_counts(self, topics: Iterable[str]) -> dict[str, int]:
        names = list(topics)

        def look_up() -> dict[str, int]:
            described = self._admin.describe_topics(names)
            for topic in described:
                _raise_for(topic, unless=errors.UnknownTopicOrPartitionError)
            return {topic["name"]: len(topic["partitions"]) for topic in described if topic["partitions"]}

        return self._request("looking up topics", look_up)

    def create_topic(self, spec: TopicSpec, replication_factor: int | None = None, *, dry_run: bool = False) -> None:
        shape = {"num_partitions": spec.partitions, "replication_factor": replication_factor or -1}

        def create() -> None:
            topics = {spec.name: {**shape, "configs": spec.config}}
            answer = self._admin.create_topics(topics, validate_only=dry_run, raise_errors=False)
            _raise_for(answer["topics"][0], unless=errors.TopicAlreadyExistsError)

        self._request(f"creating topic {spec.name!r}", create)

    def topic_id(self, topic: str) -> str | None:
        def look_up() -> str | None:
            (described,) = self._admin.describe_topics([topic])
            _raise_for(described, unless=errors.UnknownTopicOrPartitionError)
            identifier = uuid.UUID(str(described.get("topic_id") or uuid.UUID(int=0)))
            return identifier.hex if identifier.int else None

        return self._request(f"looking up topic {topic!r}", look_up)

    def add_partitions(self, topic: str, total: int) -> None:
        def add() -> None:
            answer = self._admin.create_partitions({topic: total}, raise_errors=False)
            # "Invalid" means that the topic has that many already: another daemon was quicker.
            _raise_for(answer.results[0].to_dict(), unless=errors.InvalidPartitionsError)

        self._request(f"adding partitions to topic {topic!r}", add)
        wait_for_partitions(self, {topic: total})

    def topic_config(self, topic: str) -> dict[str, str]:
        describe = partial(self._admin.describe_configs, [ConfigResource("topic", topic)], config_filter="all")
        entries = self._request(f"reading the configuration of topic {topic!r}", describe)["topic"][topic]
        if not entries:  # the library drops the error
            raise BrokerRefused(f"cannot read the configuration of topic {topic!r}: no such topic, or no authorization")
        return {name: entry["value"] for name, entry in entries.items() if entry["value"] is not None}

    def offset_ranges(self, topic: str, partitions: Iterable[int], uncommitted: bool) -> dict[int, tuple[int, int]]:
        wanted = [TopicPartition(topic, partition) for partition in partitions]
        isolation = IsolationLevel.READ_UNCOMMITTED if uncommitted else IsolationLevel.READ_COMMITTED

        def look_up() -> dict[int, tuple[int, int]]:
            first, end = (
                self._admin.list_partition_offsets(dict.fromkeys(wanted, spec), isolation, self._connector.timeout_ms)
                for spec in (OffsetSpec.EARLIEST, OffsetSpec.LATEST)
            )
            ranges = {each.partition: (first[each].offset, end[each].offset) for each in wanted}
            return complete_ranges(topic, ranges)

        return self._request(f"reading the offsets of topic {topic!r}", look_up) if wanted else {}

    def close(self) -> None:
        with suppress(Exception):
            self._admin.close()

    def _request(self, doing: str, call: Callable[[], T]) -> T:
        def attempt() -> T:
            self._admin._controller_id = None  # the library would keep asking one that has died
            with self._connector.errors(doing):
                return call()

        try:
            return retry(attempt, self._connector.settings.request_timeout)
        except BrokerUnavailable as error:
            # The commonest cause is a broker that advertises an address which only works inside its own network.
            advertised = ", ".join(f"{each.host}:{each.port}" for each in self._admin._manager.cluster.brokers())
            raise BrokerUnavailable(f"{error} (the cluster advertises {advertised})") from None
