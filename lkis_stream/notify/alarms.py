"""Reads the alarms topic, to which anyone may have written anything."""

import logging
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Annotated, Literal

import msgspec

from lkis_stream.formats.events import ChannelBlame, RecordAddress
from lkis_stream.kafka.compacted import UNREADABLE
from lkis_stream.kafka.errors import BrokerUnavailable, OffsetOutOfRange
from lkis_stream.kafka.interface import Client
from lkis_stream.kafka.provisioning import complete_ranges
from lkis_stream.names import plural

logger = logging.getLogger(__name__)

_MOST_CHANNELS, _LONGEST_NAME, _LONGEST_SENTENCE = 8, 200, 600
_POLL_SECONDS, _POLL_RECORDS = 0.1, 10_000
_STALL_SECONDS = 15.0
_REREAD_SECONDS = 600.0
_LOOK_SECONDS = 5.0  # for added partitions, and for a topic that was made anew

_Word = Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}\Z")]


class Alarm(msgspec.Struct, kw_only=True):
    """What a message needs of an alarm event. A later daemon may have causes and resolutions that are new."""

    id: _Word
    status: Literal["firing", "resolved"]
    cause: _Word
    stream: str
    resolution: _Word | None = None
    summary: str = ""
    started_at: float | None = None
    timestamp: float | None = None
    score: float | None = None
    peak_score: float | None = None
    channels: tuple[ChannelBlame, ...] = ()
    source: RecordAddress | None = None
    raised_at: float = 0.0  # by the daemon's clock: the record's timestamp


class Position(msgspec.Struct, frozen=True):
    topic_id: str | None = None
    offsets: dict[int, int] = {}


def parse_alarm(value: bytes, raised_at: float) -> Alarm:
    alarm = msgspec.json.decode(value, type=Alarm)
    alarm.raised_at, alarm.summary = raised_at, alarm.summary[:_LONGEST_SENTENCE]
    alarm.stream, alarm.channels = _shortened(alarm.stream), alarm.channels[:_MOST_CHANNELS]
    for channel in alarm.channels:
        channel.name, channel.kind = _shortened(channel.name), _shortened(channel.kind)
    return alarm


def _shortened(name: str) -> str:
    """Different names stay different."""
    return name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}…{zlib.crc32(name.encode()):08x}"


class AlarmFeed:
    """Reads every partition, as the incidents of one fault are spread over all of them."""

    def __init__(self, client: Client, topic: str, position: Position, stack: ExitStack) -> None:
        self._topic, self.position = topic, position
        self._admin = stack.enter_context(closing(client.admin()))
        self._reader = stack.enter_context(closing(client.reader(topic)))
        self._partitions, self._looked_at = 0, 0.0

    @property
    def is_missing(self) -> bool:
        return not self._partitions

    def read_to_end(self) -> Iterator[Alarm]:
        """All that was committed when it was called. `position` moves once they have all been taken."""
        if self.is_missing:
            return
        ranges = complete_ranges(self._topic, self._reader.offset_ranges(range(self._partitions)))
        if unsought := ranges.keys() - self._reader.positions().keys():
            self._reader.seek({partition: self._resume_at(partition, ranges[partition][0]) for partition in unsought})
        unreadable = 0
        for value, stamp in self._records_to(ranges):
            try:
                yield parse_alarm(value or b"", stamp / 1000 if stamp > 0 else time.time())
            except UNREADABLE:
                unreadable += 1
        if unreadable:
            logger.warning("topic %r: passed over %s that no daemon wrote", self._topic, plural(unreadable, "record"))
        self.position = Position(self.position.topic_id, self._reader.positions())

    def look(self) -> None:
        """Call it before each read."""
        if self._partitions and time.monotonic() - self._looked_at < _LOOK_SECONDS:
            return
        was_reading, self._looked_at = bool(self._partitions), time.monotonic()
        self._partitions = self._admin.partition_counts([self._topic]).get(self._topic, 0)
        topic_id = self._admin.topic_id(self._topic)
        if topic_id and topic_id != self.position.topic_id:
            if was_reading:  # the clients would go on asking for the topic that is gone
                raise BrokerUnavailable(f"topic {self._topic!r} was made anew")
            self.position = Position(topic_id)

    def _resume_at(self, partition: int, first: int) -> int:
        offset = self.position.offsets.get(partition, first)
        if offset < first:
            logger.error("topic %r has deleted alarms of partition %d before they were told", self._topic, partition)
        return max(offset, first)

    def _records_to(self, ranges: dict[int, tuple[int, int]]) -> Iterator[tuple[bytes | None, int]]:
        """It polls at least once, which is how a position beyond the end shows."""
        timeout, moved_at = 0.0, time.monotonic()
        while not timeout or any(self._reader.positions().get(each, 0) < end for each, (_, end) in ranges.items()):
            try:
                for batch in self._reader.poll(timeout, _POLL_RECORDS):
                    yield from zip(batch.values, batch.timestamps, strict=True)
                    moved_at = time.monotonic()
            except OffsetOutOfRange as error:
                logger.error("%s, so some alarms may not be told", error)
                self._reader.seek({each: self._find_again(each, *ranges[each]) for each in error.partitions})
            if time.monotonic() - moved_at > _STALL_SECONDS:
                raise BrokerUnavailable(f"no record from topic {self._topic!r} for {_STALL_SECONDS:g} s")
            timeout = _POLL_SECONDS

    def _find_again(self, partition: int, first: int, end: int) -> int:
        """A log that has lost its tail may have taken new alarms since. Its old ones must not be told again."""
        if self.position.offsets.get(partition, first) <= first:
            return first
        recent = self._reader.offsets_at([partition], int((time.time() - _REREAD_SECONDS) * 1000))[partition]
        return end if recent is None else recent
