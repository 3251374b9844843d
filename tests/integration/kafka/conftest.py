import contextlib
import time

import pytest

from lkis_stream.kafka import connect
from lkis_stream.kafka.interface import TopicSpec
from lkis_stream.kafka.provisioning import ensure_topics
from lkis_stream.kafka.settings import KafkaSettings


class Kafka:
    """A client whose connections close with the test, and the polling loops that every test needs."""

    def __init__(self, stack, **settings):
        self.settings = KafkaSettings(**settings)
        self._client = connect(self.settings)
        self._stack = stack

    def __getattr__(self, kind):
        return lambda *args: self._stack.enter_context(contextlib.closing(getattr(self._client, kind)(*args)))

    def topic(self, suffix="in", partitions=1, config=None):
        name = f"{self.settings.group}.{suffix}"
        ensure_topics(self.admin(), [TopicSpec(name, partitions, config or {})])
        return name

    def write(self, topic, values, **options):
        producer = self.producer()
        producer.send(topic, [b"key"] * len(values), values, **options)
        producer.flush()

    def read_all(self, topic, partitions=(0,)):
        """Every committed record as (partition, key, value)."""
        reader = self.reader(topic)
        ranges = reader.offset_ranges(partitions, uncommitted=True)
        reader.seek({partition: first for partition, (first, _) in ranges.items()})
        records = []
        for _ in self.until(lambda: reader.positions() == {each: end for each, (_, end) in ranges.items()}):
            for batch in reader.poll(0.1, 10_000):
                records += [(batch.partition, *pair) for pair in zip(batch.keys, batch.values, strict=True)]
        return records

    def read(self, reader, count):
        values = []
        for _ in self.until(lambda: len(values) >= count):
            values.extend([value for batch in reader.poll(0.1, count - len(values)) for value in batch.values])
        return values

    def join(self, member):
        for _ in self.until(lambda: False):
            assert member.poll(0.05, 100) == []
            if assignment := member.take_assignment():
                return assignment

    @staticmethod
    def until(done, timeout=60):
        deadline = time.monotonic() + timeout
        while not done():
            assert time.monotonic() < deadline, "timed out"
            yield


@pytest.fixture(params=["kafka-python", "confluent"])
def client_name(request):
    return request.param


@pytest.fixture
def open_kafka(bootstrap_servers, client_name, unique):
    defaults = {"bootstrap_servers": bootstrap_servers, "client": client_name, "group": unique, "session_timeout": 6}
    with contextlib.ExitStack() as stack:
        yield lambda **settings: Kafka(stack, **(defaults | settings))


@pytest.fixture
def kafka(open_kafka):
    return open_kafka()
