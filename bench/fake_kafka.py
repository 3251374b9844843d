"""Kafka in memory for one daemon at a time, which can fail at any step of a commit.

Real brokers cannot be made to fail at a chosen step. What they do promise is tested in tests/integration.
"""

from collections import defaultdict
from itertools import count

from bench.chaos.topics import Record
from lkis_stream.kafka.client_options import BATCH_BYTES, too_large
from lkis_stream.kafka.errors import BrokerError, BrokerUnavailable
from lkis_stream.kafka.interface import Batch

MESSAGE_BYTES = 1_048_588  # Kafka's default limit


class FakeKafka:
    def __init__(self, rng):
        self.rng = rng
        self.failure_rate = 0.0
        self.failures = 0
        self.logs = defaultdict(list)  # (topic, partition): [(key, value), or None once compacted]
        self.firsts = defaultdict(int)  # (topic, partition): the first offset that is left
        self.configs = defaultdict(dict)  # by topic
        self.leaderless = set()  # topics
        self.counts = {}
        self.offsets = {}
        self.ids = {}  # by topic
        self.stamps = defaultdict(int)  # (topic, partition, offset): the timestamp of the record written there last
        self.clock = count(1)

    def fails(self):
        failing = self.rng.random() < self.failure_rate
        self.failures += failing
        return failing

    def admin(self):
        return self

    def partition_counts(self, topics):
        return {topic: self.counts[topic] for topic in topics if topic in self.counts}

    def create_topic(self, spec, replication_factor=None, dry_run=False):
        if spec.name not in self.counts:
            self.counts[spec.name], self.configs[spec.name] = spec.partitions, dict(spec.config)
        self.ids.setdefault(spec.name, f"id-{next(self.clock)}")

    def delete_topic(self, topic):
        for partition in range(self.counts.pop(topic)):
            self.logs.pop((topic, partition), None)
            self.firsts.pop((topic, partition), None)
        del self.ids[topic]

    def compact(self, topic, partition=0):
        """As the broker has left it once delete.retention.ms has passed. The last record is still being written to."""
        log = self.logs[topic, partition]
        latest = {record[0]: offset for offset, record in enumerate(log) if record}
        for offset, record in enumerate(log[:-1]):
            if record and (latest[record[0]] != offset or record[1] is None):
                log[offset] = None

    def add_partitions(self, topic, total):
        self.counts[topic] = total

    def topic_id(self, topic):
        return self.ids.get(topic)

    def records(self, topic, partition):
        log, first = self.logs[topic, partition], self.firsts[topic, partition]
        return [Record(partition, offset, *pair) for offset, pair in enumerate(log[first:], first) if pair]

    def topic_config(self, topic):
        return self.configs[topic]

    def close(self):
        pass

    def reader(self, topic):
        return _Member(self, topic)

    member = reader

    def producer(self, transactional_id=None):
        return _Producer(self, transactional_id is not None)


class _Member:
    rebalancing = False

    def __init__(self, kafka, topic):
        self._kafka, self._topic = kafka, topic
        self.rebalance()

    def rebalance(self):
        self._positions, self._assignment = {}, frozenset(range(self._kafka.counts.get(self._topic, 0)))

    def poll(self, timeout, max_records):
        batches = []
        for partition, start in self._positions.items():
            records = self._kafka.logs[self._topic, partition][start : start + max_records]
            self._positions[partition] = start + len(records)
            if offsets := [offset for offset, record in enumerate(records, start) if record]:
                stamps = [self._kafka.stamps[self._topic, partition, offset] for offset in offsets]
                batches.append(Batch(partition, offsets, *zip(*filter(None, records), strict=True), stamps))
        return batches

    def seek(self, offsets):
        self._positions.update(offsets)

    def pause(self, partitions):
        for partition in list(partitions):
            self._positions.pop(partition, None)

    def positions(self):
        return dict(self._positions)

    def lag(self):
        return {each: len(self._kafka.logs[self._topic, each]) - at for each, at in self._positions.items()}

    def offset_ranges(self, partitions, uncommitted=False):
        if self._topic in self._kafka.leaderless:
            return dict.fromkeys(partitions, (-1001, -1001))  # as librdkafka answers
        if self._topic not in self._kafka.counts:
            raise BrokerUnavailable(f"there is no topic {self._topic!r}")
        firsts, logs = self._kafka.firsts, self._kafka.logs
        return {each: (firsts[self._topic, each], len(logs[self._topic, each])) for each in partitions}

    def offsets_at(self, partitions, timestamp_ms):
        def first(partition):
            offsets = range(len(self._kafka.logs[self._topic, partition]))
            return next((at for at in offsets if self._kafka.stamps[self._topic, partition, at] >= timestamp_ms), None)

        return {partition: first(partition) for partition in partitions}

    def topic_id(self):
        return self._kafka.topic_id(self._topic)

    def take_assignment(self):
        assignment, self._assignment = self._assignment, None
        return assignment

    def committed(self, partitions):
        return {partition: self._kafka.offsets.get(partition) for partition in partitions}

    def close(self):
        pass


class _Producer:
    def __init__(self, kafka, transactional):
        self._kafka, self._transactional = kafka, transactional
        self._queued = defaultdict(list)
        self._batch_bytes = defaultdict(int)

    def send(self, topic, keys, values, partition=None, headers=None):
        place, limit = (topic, partition or 0), int(self._kafka.configs[topic].get("max.message.bytes", MESSAGE_BYTES))
        for key, value in zip(keys, values, strict=True):
            size = len(key or b"") + len(value or b"")
            together = self._batch_bytes[place] + size
            self._batch_bytes[place] = together if together <= BATCH_BYTES else size
            if self._batch_bytes[place] > limit:
                raise too_large([topic])
            self._queued[place].append((key, value))

    def flush(self):
        """A failure lets any beginning of each partition's records through."""
        failing = self._kafka.fails()
        self._batch_bytes.clear()
        if not self._transactional:
            self._write(lambda count: self._kafka.rng.randint(0, count) if failing else count)
        if failing:
            raise BrokerError("a write failed")

    def commit(self, member=None, offsets=None):
        self.flush()
        if self._kafka.fails():
            raise BrokerError("the commit failed")
        self._write(lambda count: count)
        self._kafka.offsets.update(offsets or {})
        if self._kafka.fails():
            raise BrokerError("the commit succeeded, but its answer was lost")

    def throttled(self):
        return 0.0

    def close(self):
        self._queued.clear()

    def _write(self, how_many):
        for place, records in self._queued.items():
            for record in records[: how_many(len(records))]:
                self._kafka.stamps[*place, len(self._kafka.logs[place])] = next(self._kafka.clock)
                self._kafka.logs[place].append(record)
        self._queued.clear()
