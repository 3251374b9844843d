"""Reads the state topic into the index. Only each stream's latest record counts, so it skips what it safely can."""

import time
from collections import defaultdict
from contextlib import suppress

import msgspec

from lkis_stream.console.following.tail import Tail
from lkis_stream.console.index import streams
from lkis_stream.console.index.file import Database, read_note, write_note
from lkis_stream.errors import StateError
from lkis_stream.globs import Globs
from lkis_stream.kafka.interface import Admin, Batch
from lkis_stream.service.durability.parts import Parts
from lkis_stream.service.durability.saved_stream import StateReader
from lkis_stream.service.durability.state_topic import Checkpoint, StateKeys

_RECORDS_PER_STEP = 500
_WORTH_SKIPPING = 500  # records
_LAST_RECORDS, _LAST_SECONDS = 8, 3.0  # in which the latest checkpoint is looked for
_MOST_OTHERS = 10


class Commit(msgspec.Struct, frozen=True):
    """A daemon's latest in one partition."""

    offset: int  # the next in the input
    time: float
    state_from: int


class StateFeed:
    def __init__(self, tail: Tail, keys: StateKeys, database: Database, room: float) -> None:
        """`room` is the bytes for the streams' rows."""
        self.tail, self._keys, self._room = tail, keys, room
        self.commits = read_note(database, "commits", dict[int, Commit]) or {}
        self.others: frozenset[tuple[str, str]] = frozenset()  # the group and input of services that share the topic
        self.muted = Globs(())
        self._reader = StateReader()
        self._parts: defaultdict[int, Parts] = defaultdict(lambda: Parts(keys))

    def begin(self, database: Database, admin: Admin, now: float) -> bool:
        """Returns whether the topic has lost something."""
        if is_replaced := self.tail.begin(admin, now) == "replaced":
            database.execute("DELETE FROM streams WHERE partition != ?", (streams.LEARNING,))
            self.commits = {}
            self._parts.clear()
            write_note(database, "commits", self.commits)
        self._skip()
        return is_replaced

    def step(self, database: Database, now: float) -> bool:
        """Returns whether the index has changed."""
        commits, batches = dict(self.commits), self.tail.poll(_RECORDS_PER_STEP)
        changes = [self._take(database, batch, commits) for batch in batches]
        for number, commit in commits.items():
            if number not in self.commits or commit.state_from != self.commits[number].state_from:
                streams.remove_before(database, number, commit.state_from)
                changes.append(True)
        if commits != self.commits:
            write_note(database, "commits", commits)
            self.commits = commits
        return any(changes)

    def _take(self, database: Database, batch: Batch, commits: dict[int, Commit]) -> bool:
        number, has_changed = batch.partition, False
        for offset, key, value, stamp in zip(batch.offsets, batch.keys, batch.values, batch.timestamps, strict=True):
            if (name := self._keys.stream(key)) is not None:
                has_changed = True
                if value is None:
                    streams.remove(database, name, number)
                    continue
                with suppress(StateError):  # the daemon reports it, and saves the stream again
                    saved = self._reader.read(name, number, value, self._parts[number])
                    streams.put(database, saved, int(offset), bool(self.muted.matching(name)), self._room)
            elif key == self._keys.checkpoint:
                if (checkpoint := Checkpoint.decode(value or b"")) and 0 <= checkpoint.state_from <= offset:
                    commits[number] = Commit(checkpoint.offset, stamp / 1000, checkpoint.state_from)
            elif key and (name := self._keys.stream_of_part(key)) is not None:
                self._parts[number].add(name, key, value)
            elif (service := StateKeys.service(key)) and len(self.others) < _MOST_OTHERS:
                self.others |= {service}
        return has_changed

    def _skip(self) -> None:
        """To where the latest checkpoint says that every stream has a record to come."""
        tail, deadline = self.tail, time.monotonic() + _LAST_SECONDS
        at = dict(tail.place.positions)
        far = [number for number, end in tail.ends.items() if end - at[number] > _WORTH_SKIPPING]
        if not far:
            return
        tail.move({number: tail.ends[number] - _LAST_RECORDS for number in far})
        ends, tail.ends, wanted = tail.ends, {number: tail.ends[number] for number in far}, {}
        try:
            while tail.behind and time.monotonic() < deadline:
                for batch in tail.poll(_RECORDS_PER_STEP):
                    for key, value in zip(batch.keys, batch.values, strict=True):
                        if key == self._keys.checkpoint and (checkpoint := Checkpoint.decode(value or b"")):
                            wanted[batch.partition] = checkpoint.state_from
        finally:
            tail.ends = ends
            tail.move({number: at[number] for number in far})
        for number, state_from in wanted.items():
            if at[number] + _WORTH_SKIPPING < state_from < ends[number]:
                tail.move({number: state_from})
                self._parts.pop(number, None)
