"""Runs the learner on Kafka. It is in no consumer group and keeps nothing but what it publishes."""

import logging
import math
import time
from contextlib import closing

from threadpoolctl import threadpool_limits

from lkis_stream.catalogue.mending import MendingCatalogue
from lkis_stream.control import Orders
from lkis_stream.formats.schemas.registry import SchemaUnavailable
from lkis_stream.kafka import connect
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.kafka.errors import BrokerError, BrokerRefused, BrokerUnavailable
from lkis_stream.kafka.interface import Client, Reader
from lkis_stream.kafka.provisioning import complete_ranges
from lkis_stream.kafka.schema_headers import with_schema_ids
from lkis_stream.learning.learner import Learner
from lkis_stream.learning.seeds import sow
from lkis_stream.service.config import ServeConfig

logger = logging.getLogger(__name__)

_POLL_SECONDS, _POLL_RECORDS = 0.5, 10_000
_ROUND_SECONDS, _LONGEST_READ_SECONDS = 2.0, 600.0
_BURST = 0.2  # of all that was read. So much in one round means that a backlog is still being written.
_RETRY_SECONDS, _COUNT_SECONDS = 3.0, 30.0


def run(config: ServeConfig) -> None:
    """Until the process is ended, which is harmless at any moment."""
    client = connect(config.kafka)
    models, control = (CompactedTopic(client, name) for name in (config.topics.models, config.topics.control))
    catalogue = MendingCatalogue(models, config.topics.input, config.kafka.replication_factor)
    learner = Learner(config, catalogue, Orders(control, time.time))
    source, is_sown, may_create_control = Input(client, config, learner), False, True
    logger.info("learning from %r; models go to %r", config.topics.input, models.name, extra={"kind": "learner"})
    threadpool_limits(1)
    while True:
        try:
            learner.refresh()
            if control.is_missing and may_create_control:
                try:
                    control.create(config.kafka.replication_factor)
                except BrokerRefused as error:
                    may_create_control = False
                    logger.warning("%s; learning goes on without orders", error, extra={"kind": "learner"})
            if not is_sown:
                sow(learner.fleet, config)
                is_sown = True
            source.catch_up()
            if not learner.work():
                learner.report()
                time.sleep(_ROUND_SECONDS)
        except BrokerRefused:
            raise
        except (BrokerError, SchemaUnavailable) as error:
            logger.warning("%s; trying again", error, extra={"kind": "learner"})
            source.close()
            time.sleep(_RETRY_SECONDS)


class Input:
    def __init__(self, client: Client, config: ServeConfig, learner: Learner) -> None:
        self._client, self._config, self._learner = client, config, learner
        self._topic = config.topics.input
        self._reader: Reader | None = None
        self._next: dict[int, int] = {}
        self._ends: dict[int, int] = {}
        self._id: str | None = None
        self._partitions, self._counted_at, self._records = 0, 0.0, 0

    def catch_up(self) -> None:
        """With all that the topic holds. A learner that cannot keep up still gets to train."""
        deadline = time.monotonic() + _LONGEST_READ_SECONDS
        while self.read(deadline) > _BURST * self._records and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def close(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader, self._partitions = None, 0

    def read(self, deadline: float = math.inf) -> int:
        """Up to the present end. Returns the number of records."""
        if not self._count_partitions():
            return 0
        reader = self._reader = self._reader or self._client.reader(self._topic)
        ranges, before = complete_ranges(self._topic, reader.offset_ranges(range(self._partitions))), self._records
        most = self._config.learn.backlog // self._partitions
        for number, (first, end) in ranges.items():
            has_lost_tail, self._ends[number] = end < self._ends.get(number, 0), end
            following = max(self._next.get(number, 0), first, end - most)
            self._next[number] = min(following, end) if has_lost_tail else following
        positions = reader.positions()
        if moved := {number: offset for number, offset in self._next.items() if positions.get(number) != offset}:
            reader.seek(moved)
        while any(self._next[number] < end for number, (_, end) in ranges.items()) and time.monotonic() < deadline:
            for batch in reader.poll(_POLL_SECONDS, _POLL_RECORDS):
                self._learner.fleet.read(with_schema_ids(batch) if self._config.input.schema_registry else batch)
                self._next[batch.partition] = int(batch.offsets[-1]) + 1
                self._records += len(batch.offsets)
            self._next |= reader.positions()
            self._learner.report()
        return self._records - before

    def _count_partitions(self) -> int:
        if not self._partitions or time.monotonic() - self._counted_at > _COUNT_SECONDS:
            with closing(self._client.admin()) as admin:
                self._partitions = admin.partition_counts([self._topic]).get(self._topic, 0)
                identity = admin.topic_id(self._topic) or self._id
            if self._next and not self._partitions:  # it must not pass for the end of the input
                raise BrokerUnavailable(f"no broker knows topic {self._topic!r} just now")
            if identity != self._id:  # the topic was made anew
                self._id, self._next, self._ends = identity, {}, {}
            self._counted_at = time.monotonic()
        return self._partitions
