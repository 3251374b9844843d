"""Holds a partition back at a record whose schema cannot be had, so that a registry's outage loses nothing."""

import threading
import time
from collections.abc import Mapping

from lkis_stream.formats.codecs.with_schema import frame_of
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.schemas.registry import Registry, SchemaUnavailable, registry_for
from lkis_stream.kafka.interface import Batch, Member
from lkis_stream.kafka.schema_headers import with_schema_ids
from lkis_stream.service.durability.partition import Partition
from lkis_stream.service.ingest.intake import select
from lkis_stream.service.monitoring.logs import RateLimitedLog

_WAIT_SECONDS = 0.5  # in one turn, for a registry that answers at once
_RETRY_SECONDS = 1.0


class _Fetch(threading.Thread):
    """In a thread of its own, since a registry that hangs must not keep the other partitions waiting."""

    def __init__(self, registry: Registry, frame: bytes, error: str | None = None) -> None:
        super().__init__(daemon=True)
        self._registry, self.frame, self.error, self.began = registry, frame, error, time.monotonic()
        self.start()

    def run(self) -> None:
        try:
            self._registry.fetch(self.frame)
        except SchemaUnavailable as error:
            self.error = str(error)


class HoldBack:
    def __init__(self, settings: InputSettings, member: Member, log: RateLimitedLog) -> None:
        self._registry = registry_for(settings.schema_registry) if settings.schema_registry else None
        self._member, self._log = member, log
        self._held: dict[int, _Fetch] = {}
        self.problem: str | None = None  # for readiness

    def readable(self, batches: list[Batch], partitions: Mapping[int, Partition]) -> list[Batch]:
        """Each batch up to its first record without a schema. The rest is polled again once that has come."""
        if (registry := self._registry) is None:
            return batches
        registry.tidy()
        self._release(registry, partitions, {batch.partition for batch in batches})
        deadline = time.monotonic() + _WAIT_SECONDS
        batches = [part for batch in batches if len((part := self._cut(registry, batch, deadline)).offsets)]
        problems = {number: fetch.error for number, fetch in sorted(self._held.items()) if fetch.error}
        problem = f"partitions {list(problems)} are held back: {next(iter(problems.values()))}" if problems else None
        if problem and not self.problem:
            self._log.outcome("schema_unavailable", "%s", problem)
        self.problem = problem
        return batches

    def _release(self, registry: Registry, partitions: Mapping[int, Partition], being_read: set[int]) -> None:
        for number, fetch in list(self._held.items()):
            if number not in partitions or number in being_read:  # a rebalance or a restore has moved it
                del self._held[number]
            elif registry.has(fetch.frame):
                del self._held[number]
                self._member.seek({number: partitions[number].position})
            elif time.monotonic() - fetch.began > _RETRY_SECONDS:
                if fetch.is_alive():
                    fetch.error = fetch.error or "the schema registry is slow to answer"
                else:
                    self._held[number] = _Fetch(registry, fetch.frame, fetch.error)

    def _cut(self, registry: Registry, batch: Batch, deadline: float) -> Batch:
        framed = with_schema_ids(batch)
        for record, pair in enumerate(zip(framed.keys, framed.values, strict=True)):
            for frame in map(frame_of, pair):
                if frame is None or registry.has(frame):
                    continue
                fetch = _Fetch(registry, frame)
                fetch.join(max(deadline - time.monotonic(), 0))
                if not registry.has(frame):
                    self._held[batch.partition] = fetch
                    self._member.seek({batch.partition: int(batch.offsets[record])})
                    self._member.pause([batch.partition])
                    return select(batch, slice(record))
        return batch
