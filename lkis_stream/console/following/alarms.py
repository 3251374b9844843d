"""Reads the alarms topic into the index."""

import logging
import time

import msgspec

from lkis_stream.console.following.tail import Tail
from lkis_stream.console.index import incidents
from lkis_stream.console.index.file import Database
from lkis_stream.kafka.compacted import UNREADABLE
from lkis_stream.kafka.interface import Admin
from lkis_stream.names import plural

logger = logging.getLogger(__name__)

# A step is one transaction. A long one writes each page of the index once for many incidents.
_RECORDS_PER_POLL, _RECORDS_PER_STEP, _STEP_SECONDS = 2_000, 20_000, 3.0
_LEAST_CHART_BYTES = 500  # of one record


class AlarmFeed:
    def __init__(self, tail: Tail, most_incidents: int, chart_bytes: float) -> None:
        self.tail, self._most_incidents, self._chart_bytes = tail, most_incidents, chart_bytes
        self._has_warned = False

    def begin(self, database: Database, admin: Admin, now: float) -> bool:
        """Returns whether the topic has lost something."""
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
        """Returns whether the index has changed."""
        count, deadline = 0, time.monotonic() + _STEP_SECONDS
        while self.tail.behind and count < _RECORDS_PER_STEP and time.monotonic() < deadline:
            alarms = self._poll(now)
            if self.tail.behind * _LEAST_CHART_BYTES > self._chart_bytes:
                _drop_traces_of_ended(alarms)
            incidents.add(database, alarms)
            count += len(alarms)
        incidents.trim(database, self._most_incidents, self._chart_bytes)
        return count > 0

    def _poll(self, now: float) -> list[tuple[incidents.Alarm, float]]:
        alarms, refused = [], []
        for batch in self.tail.poll(_RECORDS_PER_POLL):
            for offset, value, stamp in zip(batch.offsets, batch.values, batch.timestamps, strict=True):
                try:
                    alarms.append((incidents.decode_alarm(value or b""), stamp / 1000 if stamp > 0 else now))
                except UNREADABLE:
                    refused.append((batch.partition, offset))
        if refused and not self._has_warned:
            message = "topic %r: passed over %s that cannot be understood, the first in partition %d at offset %d"
            count, self._has_warned = plural(len(refused), "record"), True
            logger.warning(message, self.tail.topic, count, *refused[0], extra={"kind": "unreadable_entry"})
        return alarms


def _drop_traces_of_ended(alarms: list[tuple[incidents.Alarm, float]]) -> None:
    """Where so many records are still to come that their charts would push these out again."""
    ended = {alarm.id for alarm, _ in alarms if alarm.status == "resolved"}
    for alarm, _ in alarms:
        if alarm.id in ended:
            alarm.trace = msgspec.Raw()
