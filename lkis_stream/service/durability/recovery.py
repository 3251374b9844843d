"""Takes over partitions: loads their streams from the state topic and says where to read the input from."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field

from lkis_stream.errors import StateError
from lkis_stream.kafka.interface import Member, Reader
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.durability.partition import Partition, log_ranges
from lkis_stream.service.durability.state_topic import Checkpoint, StateKeys
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.streams import progress
from lkis_stream.service.streams.lifecycle import Lifecycle
from lkis_stream.service.streams.models import ModelLibrary
from lkis_stream.service.streams.table import Streams

_RECORDS_PER_STEP = 5000
_POLL_SECONDS = 0.05


@dataclass
class _Load:
    partition: Partition
    checkpoint: Checkpoint | None
    state_end: int
    other_model: set[str] = field(default_factory=set)
    unreadable: dict[str, str] = field(default_factory=dict)  # stream: why


class Recovery:
    """Works in short steps, so that the loop keeps polling and scoring its other partitions."""

    def __init__(
        self,
        config: ServeConfig,
        member: Member,
        state: Reader,
        models: ModelLibrary,
        streams: Streams,
        lifecycle: Lifecycle,
        log: RateLimitedLog,
    ) -> None:
        self._member, self._state, self._models, self._streams = member, state, models, streams
        self._lifecycle, self._log = lifecycle, log
        self._keys = StateKeys(config.kafka.group, config.topics.input)
        self._from_latest = config.kafka.start_from == "latest"
        self.loading: dict[int, _Load] = {}

    def begin(self, committed: dict[int, tuple[int, str] | None], now: float) -> None:
        """`committed` must be fetched first: the state that belongs to it then lies before the end found here."""
        if not committed:
            return
        inputs = log_ranges(self._member, committed)
        # Past any open transaction of a dead daemon: committed state may lie behind it.
        states = log_ranges(self._state, committed)
        for number, entry in committed.items():
            first, end = inputs[number]
            resume_at, checkpoint = self._starting_point(number, entry, first, end)
            reread_from = max(first, min(checkpoint.reread_from, resume_at)) if checkpoint else resume_at
            state_first, state_end = states[number]
            known = checkpoint and checkpoint.state_from <= state_end
            state_from = max(state_first, checkpoint.state_from if checkpoint and known else 0)
            partition = Partition(number, reread_from, resume_at, reread_from, state_from, now)
            self.loading[number] = _Load(partition, checkpoint, state_end)
        self._state.seek({number: self.loading[number].partition.state_from for number in committed})

    def step(self, now: float) -> tuple[list[Partition], bool]:
        """The partitions that are loaded now, and whether there was any progress."""
        before = self._state.positions()
        if any(before.get(number, -1) < load.state_end for number, load in self.loading.items()):
            for batch in self._state.poll(_POLL_SECONDS, _RECORDS_PER_STEP):
                for key, value in zip(batch.keys, batch.values, strict=True):
                    if (name := self._keys.stream(key)) is not None:
                        self._load(self.loading[batch.partition], name, value)
        positions = self._state.positions()
        done = [number for number, load in self.loading.items() if positions.get(number, -1) >= load.state_end]
        self._state.pause(done)
        return [self._finish(self.loading.pop(number), now) for number in done], bool(done) or positions != before

    def cancel(self) -> None:
        numbers: Collection[int] = list(self.loading)
        self.loading.clear()
        for number in numbers:
            self._streams.remove_partition(number)
        self._state.pause(numbers)

    def _starting_point(
        self, number: int, entry: tuple[int, str] | None, first: int, end: int
    ) -> tuple[int, Checkpoint | None]:
        if entry is None:
            return end if self._from_latest else first, None
        offset, checkpoint = entry[0], Checkpoint.decode(entry[1])
        if offset > end:
            message = "partition %d ends at %d, before the committed offset %d: starting again at %d"
            self._log.outcome("offset_moved", message, number, end, offset, first)
            return first, None
        if checkpoint is None:
            self._log.outcome("offset_moved", "partition %d: its offset was set to %d from outside", number, offset)
        if offset < first:
            message = "partition %d: offsets %d to %d were deleted before they were read; going on after the gap"
            self._log.outcome("offset_expired", message, number, offset, first - 1)
        elif checkpoint and checkpoint.reread_from < first:
            message = "partition %d: offsets %d to %d were deleted and cannot be reread; streams see a gap"
            self._log.outcome("offset_expired", message, number, checkpoint.reread_from, first - 1)
        return max(offset, first), checkpoint

    def _load(self, load: _Load, name: str, value: bytes | None) -> None:
        streams, number = self._streams, load.partition.number
        earlier, snapshot = streams.by_partition[number].get(name), b""
        try:
            if value is not None:
                # A stream whose model is gone needs some engine, to resolve its incident.
                index, snapshot = streams.decode(number, name, self._models.route(name) or self._models.any(), value)
                if earlier is not None and progress.next_offset(streams, index) < progress.next_offset(
                    streams, earlier
                ):
                    # Written late by a daemon that had lost the partition, which only transactions prevent.
                    streams.remove(index)
                    return
                streams.enlist(index)
            elif earlier is not None:
                streams.remove(earlier)
            load.other_model.discard(name)
            load.unreadable.pop(name, None)
            if snapshot and not streams.pipeline.restore(index, snapshot):
                load.other_model.add(name)
        except StateError as error:
            load.unreadable[name] = str(error)

    def _finish(self, load: _Load, now: float) -> Partition:
        partition, streams, log = load.partition, self._streams, self._log
        number, held = partition.number, streams.by_partition[partition.number]
        if load.checkpoint and load.checkpoint.streams and not held and not load.unreadable:
            message = "partition %d: the state of %d streams is gone; they warm up again"
            log.outcome("state_missing", message, number, load.checkpoint.streams)
        if count := len(load.other_model):
            message = "partition %d: %d streams were saved under another model; incidents and fitting buffers are kept"
            log.outcome("state_other_model", message, number, count, count=count, level=logging.INFO)
        for name, why in load.unreadable.items():
            log.outcome("state_unreadable", "stream %r warms up again, as its state is unusable: %s", name, why)
            if name in held:
                self._lifecycle.retire(held[name], "reset")
        if load.checkpoint is None:
            ahead = [index for index in held.values() if progress.next_offset(streams, index) > partition.resume_at]
            for index in ahead:
                self._lifecycle.retire(index, "reset")
            if ahead:
                message = "partition %d starts at offset %d, before the state of %d streams; they start afresh"
                log.outcome("offset_moved", message, number, partition.resume_at, len(ahead))
        for index in [index for name, index in held.items() if self._models.route(name) is None]:
            self._lifecycle.retire(index, "evicted")
        partition.listening_since = now
        return partition
