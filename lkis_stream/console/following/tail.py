"""Follows all partitions of a topic, without a group, from positions that the index keeps."""

import math
import time
from collections.abc import Mapping
from typing import Literal

import msgspec

from lkis_stream.kafka.errors import BrokerUnavailable
from lkis_stream.kafka.interface import Admin, Batch, Client, Reader
from lkis_stream.kafka.provisioning import complete_ranges

_POLL_SECONDS, _STALL_SECONDS = 0.1, 15.0

Loss = Literal["replaced", "gap"]  # what was read is of another topic; records were deleted before they were read


class Place(msgspec.Struct):
    identity: str | None = None
    positions: dict[int, int] = {}  # the next offset to read, by partition


class Tail:
    """It reads in rounds. `begin` notes where the topic ends, and `poll` reads until there."""

    def __init__(self, client: Client, topic: str, place: Place | None, cluster: str) -> None:
        """`cluster` tells topics apart where the broker gives them no ids."""
        self.topic, self.place, self._client, self._cluster = topic, place or Place(), client, cluster
        self.ends: dict[int, int] = {}
        self.began_at = self.current_at = -math.inf  # of this round, and of the last that is done
        self._reader: Reader | None = None
        self._sought: set[int] = set()
        self._empty_seconds = 0.0  # of polling in vain

    @property
    def behind(self) -> int:
        return sum(max(end - self.place.positions.get(number, 0), 0) for number, end in list(self.ends.items()))

    @property
    def reader(self) -> Reader:
        self._reader = self._reader or self._client.reader(self.topic)
        return self._reader

    def begin(self, admin: Admin, now: float) -> Loss | None:
        """A missing topic is an empty one."""
        count = admin.partition_counts([self.topic]).get(self.topic, 0)
        identity = (admin.topic_id(self.topic) or self._cluster) if count else None
        if identity != self.place.identity:
            self.close()
        ranges = complete_ranges(self.topic, self.reader.offset_ranges(range(count))) if count else {}
        positions = self.place.positions
        loss: Loss | None = None
        is_shorter = any(at > ranges.get(number, (0, -1))[1] for number, at in positions.items())
        if identity != self.place.identity or (is_shorter and self._has_shrunk(count)):
            loss = "replaced" if positions else None
            self.place = Place(identity)
            self.close()
        elif any(positions.get(number, first) < first for number, (first, _) in ranges.items()):
            loss = "gap"
        for number, (first, _) in ranges.items():
            if self.place.positions.get(number, -1) < first:
                self.move({number: first})
        self.ends, self.began_at = {number: end for number, (_, end) in ranges.items()}, now
        return loss

    def move(self, positions: Mapping[int, int]) -> None:
        self.place.positions.update(positions)
        self._sought.difference_update(positions)

    def poll(self, most: int) -> list[Batch]:
        if not self.behind:
            return []
        # A partition that is done waits for the next round, so that a busy one cannot keep this one from ending.
        due = {number: at for number, at in self.place.positions.items() if at < self.ends.get(number, 0)}
        self.reader.pause(self._sought - due.keys())
        if unsought := {number: at for number, at in due.items() if number not in self._sought}:
            self.reader.seek(unsought)
        self._sought = set(due)
        began = time.monotonic()
        batches = self.reader.poll(_POLL_SECONDS, most)
        self.place.positions.update(self.reader.positions())
        if any(self.place.positions[number] != at for number, at in due.items()):
            self._empty_seconds = 0.0
        elif (waited := self._empty_seconds + time.monotonic() - began) > _STALL_SECONDS:
            raise BrokerUnavailable(f"no record from topic {self.topic!r} for {_STALL_SECONDS:g} s")
        else:
            self._empty_seconds = waited
        return batches

    def note_stored(self) -> None:
        if not self.behind:
            self.current_at = self.began_at

    def close(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader, self._sought, self._empty_seconds = None, set(), 0.0

    def _has_shrunk(self, count: int) -> bool:
        """An end that lies before the position may also be Tansu's, which reports one inside the last batch."""
        ends = complete_ranges(self.topic, self.reader.offset_ranges(range(count), uncommitted=True))
        beyond = {number: at for number, at in self.place.positions.items() if at > ends.get(number, (0, -1))[1]}
        return any(number not in self.ends or ends.get(number, (0, -1))[1] < self.ends[number] for number in beyond)
