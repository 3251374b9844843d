"""A compacted topic that its reader can do without, and may have no right to create."""

import logging
import time
from collections.abc import Iterator

from lkis_stream.kafka.compacted import CompactedTopic, Entry
from lkis_stream.kafka.errors import MissingTopics

log = logging.getLogger(__name__)

_LOOK_SECONDS = 5.0


class OptionalTopic(CompactedTopic):
    """If it cannot be created, it is empty until someone else has done that."""

    _missed_at: float | None = None

    def create(self, replication_factor: int | None) -> None:
        try:
            super().create(replication_factor)
        except MissingTopics:
            log.info("topic %r does not exist and could not be created; it will be read once it does", self.name)
            self._missed_at = time.monotonic()

    def news(self) -> Iterator[Entry | None]:
        if self._missed_at is not None and time.monotonic() - self._missed_at > _LOOK_SECONDS:
            self._missed_at = None if self.exists() else time.monotonic()
        if self._missed_at is None:
            yield from super().news()
