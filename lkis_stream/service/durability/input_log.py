"""What has become of the input since a checkpoint: is it the same topic, and does it still hold what was read?"""

import time
from collections.abc import Callable, Iterator
from contextlib import closing

from lkis_stream.kafka.errors import BrokerRefused, BrokerUnavailable
from lkis_stream.kafka.interface import Reader
from lkis_stream.service.durability.state_topic import LastRead

_POLL_SECONDS = 0.1
_POLL_RECORDS = 1000


class InputLog:
    def __init__(self, member: Reader, open_reader: Callable[[], Reader], timeout: float) -> None:
        self._member, self._open_reader, self._timeout = member, open_reader, timeout

    def intact_until(self, partition: int, offset: int, last: LastRead | None, first: int, end: int) -> int:
        """`offset` if the log still holds what was read before it, or else where its tail was cut.

        Producers may have filled a cut log past `offset` again. Their records are stamped later than any that was read.
        """
        limit = min(offset, end)
        if last is None or last.offset < first:
            return limit
        try:
            newer = self._member.offsets_at([partition], last.newest + 1)[partition]
        except BrokerRefused:  # a broker that cannot search by time
            return limit
        if newer is None or newer >= limit:
            return limit
        # The search also finds transaction markers, aborted records and input that was skipped on purpose.
        with closing(self._open_reader()) as reader:
            if (last.offset, last.timestamp) in self._stamps(reader, partition, last.offset, last.offset + 1):
                # Only markers followed it, so a record there has taken a marker's place.
                return next((at for at, _ in self._stamps(reader, partition, last.offset + 1, limit)), limit)
            return next((at for at, ms in self._stamps(reader, partition, newer, limit) if ms > last.newest), limit)

    def _stamps(self, reader: Reader, partition: int, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """The offset and the timestamp of each committed record in the range."""
        stop = min(stop, reader.offset_ranges([partition])[partition][1])
        if start >= stop:
            return
        reader.seek({partition: start})
        moved_at = time.monotonic()
        while (position := reader.positions()[partition]) < stop:
            for batch in reader.poll(_POLL_SECONDS, _POLL_RECORDS):
                yield from (each for each in zip(batch.offsets, batch.timestamps, strict=True) if each[0] < stop)
            if reader.positions()[partition] > position:
                moved_at = time.monotonic()
            elif time.monotonic() - moved_at > self._timeout:
                raise BrokerUnavailable(f"no record came from partition {partition} of the input at offset {position}")
