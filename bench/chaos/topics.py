"""Whole topics, written and read as a `read_committed` consumer sees them."""

import time
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from bench.chaos.processes import wait_for
from lkis_stream.kafka.interface import Client, TopicSpec
from lkis_stream.kafka.provisioning import ensure_topics


class Record(NamedTuple):
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None


def create_topic(client: Client, topic: str, partitions: int, config: dict[str, str] | None = None) -> None:
    with closing(client.admin()) as admin:
        ensure_topics(admin, [TopicSpec(topic, partitions, config or {})])


def partition_count(client: Client, topic: str) -> int:
    with closing(client.admin()) as admin:
        return admin.partition_counts([topic])[topic]


def delete_group(servers: str, group: str) -> None:
    """As the expiry of its offsets does. Waits until the group has no members."""
    admin = AdminClient({"bootstrap.servers": servers})

    def deleted() -> bool:
        try:
            admin.delete_consumer_groups([group])[group].result()
        except KafkaException as error:
            return error.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND
        return True

    wait_for(deleted, f"the deletion of group {group}", step=0.3)


def read_topic(client: Client, topic: str, timeout: float = 300) -> Iterator[Record]:
    """Up to the present end, waiting for open transactions. In order within each partition."""
    partitions = range(partition_count(client, topic))
    with closing(client.reader(topic)) as reader:
        ranges = reader.offset_ranges(partitions, uncommitted=True)
        ends = {number: end for number, (first, end) in ranges.items() if end > first}
        reader.seek({number: ranges[number][0] for number in ends})
        deadline = time.monotonic() + timeout
        while any(reader.positions().get(number, -1) < end for number, end in ends.items()):
            if time.monotonic() > deadline:
                raise TimeoutError(f"topic {topic}: read to {reader.positions()} of {ends}")
            for batch in reader.poll(0.05, 10_000):
                for offset, key, value in zip(batch.offsets, batch.keys, batch.values, strict=True):
                    yield Record(batch.partition, offset, key, value)
