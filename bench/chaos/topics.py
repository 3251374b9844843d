"""Whole topics, written and read as a `read_committed` consumer sees them."""

import time
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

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


def read_topic(client: Client, topic: str, timeout: float = 300) -> Iterator[Record]:
    """Up to the present end, waiting for open transactions. In order within each partition."""
    with closing(client.admin()) as admin:
        partitions = range(admin.partition_counts([topic])[topic])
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
