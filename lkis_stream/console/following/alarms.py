"""Reads the alarms topic into the index."""

import logging

from lkis_stream.console.following.tail import Tail
from lkis_stream.console.index import incidents
from lkis_stream.console.index.file import Database
from lkis_stream.kafka.compacted import UNREADABLE
from lkis_stream.kafka.interface import Admin
from lkis_stream.names import plural

logger = logging.getLogger(__name__)

_RECORDS_PER_STEP = 2_000


class AlarmFeed:
    def __init__(self, tail: Tail, most_incidents: int, chart_bytes: float) -> None:
        self.tail, self._limits = tail, (most_incidents, chart_bytes)
        self._has_warned = False

    def begin(self, database: Database, admin: Admin, now: float) -> bool:
        """Returns whether the index has changed, as `step` does."""
        loss = self.tail.begin(admin, now)
        if loss == "replaced":
            logger.warning("topic %r is not the one that was read, so the incidents are read again", self.tail.topic)
            for table in ("incidents", "weeks"):
                database.execute(f"DELETE FROM {table}")
        elif loss == "gap":
            logger.warning("topic %r has lost records that the console had not read", self.tail.topic)
            incidents.doubt_open(database)
        return bool(loss)

    def step(self, database: Database, now: float) -> bool:
        alarms, refused = [], []
        for batch in self.tail.poll(_RECORDS_PER_STEP):
            for offset, value, stamp in zip(batch.offsets, batch.values, batch.timestamps, strict=True):
                try:
                    alarms.append((incidents.decode_alarm(value or b""), stamp / 1000 if stamp > 0 else now))
                except UNREADABLE:
                    refused.append((batch.partition, offset))
        if refused and not self._has_warned:
            message = "topic %r: passed over %s that is no alarm, the first in partition %d at offset %d"
            count, self._has_warned = plural(len(refused), "record"), True
            logger.warning(message, self.tail.topic, count, *refused[0], extra={"kind": "unreadable_entry"})
        incidents.add(database, alarms)
        incidents.trim(database, *self._limits)
        return bool(alarms)
