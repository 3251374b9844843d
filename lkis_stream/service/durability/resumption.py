"""Decides where a partition goes on, once its streams are loaded. Saved state outranks the group's offsets."""

from dataclasses import dataclass

import numpy as np

from lkis_stream.kafka.interface import Commit, Member
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.durability.input_log import InputLog
from lkis_stream.service.durability.partition import Partition
from lkis_stream.service.durability.state_topic import Checkpoint
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.streams import progress
from lkis_stream.service.streams.lifecycle import Lifecycle
from lkis_stream.service.streams.table import Streams
from lkis_stream.service.topics import Topics


@dataclass
class Found:
    """What Kafka holds for one partition."""

    number: int
    topic_id: str | None
    first: int  # of the input
    end: int
    committed: Commit | None
    checkpoint: Checkpoint | None  # beside the committed offset, unless that was set from outside
    state_from: int
    saved: Checkpoint | None = None  # its copy in the state topic


class Resumption:
    def __init__(
        self,
        config: ServeConfig,
        member: Member,
        topics: Topics,
        input_log: InputLog,
        streams: Streams,
        lifecycle: Lifecycle,
        log: RateLimitedLog,
    ) -> None:
        self._member, self._topics = member, topics
        self._input, self._streams, self._lifecycle, self._log = input_log, streams, lifecycle, log
        self._from_latest = config.kafka.start_from == "latest"
        self._transactional = config.kafka.guarantee == "exactly_once"

    def decide(self, found: Found, now: float) -> Partition:
        number, known = found.number, found.checkpoint or found.saved
        partition = Partition(number, 0, 0, 0, found.state_from, now, found.topic_id)
        partition.first_partitions = (known and known.first_partitions) or self._topics.input_partitions
        moved_to = found.committed[0] if found.committed and not found.checkpoint else None
        if known and known.topic_id and found.topic_id and known.topic_id != found.topic_id:
            self._log.outcome("offset_moved", "partition %d: the input topic was made anew", number)
            return self._start_at(partition, found, found.first if moved_to is None else moved_to, keep_until=-1)
        if moved_to is not None:
            self._log.outcome("offset_moved", "partition %d: its offset was set to %d from outside", number, moved_to)
            return self._start_at(partition, found, moved_to, keep_until=min(moved_to, found.end))
        if checkpoint := self._latest_checkpoint(found):
            return self._go_on(partition, found, checkpoint)
        if self._streams.by_partition[number]:
            return self._follow_streams(partition, found)
        skip = self._from_latest and not self._was_added(number)
        return self._start_at(partition, found, found.end if skip else found.first, keep_until=-1)

    def _was_added(self, number: int) -> bool:
        """All of a partition that is younger than the group is news to it."""
        entry = self._member.committed([0])[0]
        oldest = Checkpoint.beside(*entry) if entry else None
        return oldest is not None and 0 < oldest.first_partitions <= number

    def _latest_checkpoint(self, found: Found) -> Checkpoint | None:
        committed, saved = found.checkpoint, found.saved
        # Without transactions the copy is written first, so it may be ahead although nothing was lost.
        if saved and (committed is None or (self._transactional and saved.offset > committed.offset)):
            self._offset_lost(found.number, saved.offset)
            return saved
        return committed

    def _follow_streams(self, partition: Partition, found: Found) -> Partition:
        """State of format 1 has no copy of the checkpoint and no topic id, but each stream knows its own offset."""
        offsets = progress.next_offset(self._streams, np.array(self._streams.of(found.number)))
        if offsets.max() > found.end:
            self._log.outcome("offset_moved", "partition %d: the input topic was made anew", found.number)
            return self._start_at(partition, found, found.first, keep_until=-1)
        self._offset_lost(found.number, offset := int(offsets.max()))
        reread_from = max(found.first, int(offsets.min()))
        made_up = Checkpoint(owner="", offset=offset, reread_from=reread_from, state_from=found.state_from, streams=0)
        return self._go_on(partition, found, made_up)

    def _go_on(self, partition: Partition, found: Found, checkpoint: Checkpoint) -> Partition:
        number, first = found.number, found.first
        offset = self._input.intact_until(number, checkpoint.offset, checkpoint.last_read, first, found.end)
        if offset < checkpoint.offset:
            message = "partition %d has lost offsets %d to %d, which were scored; going on with what takes their place"
            self._log.outcome("input_truncated", message, number, offset, checkpoint.offset - 1)
            self._lifecycle.rewind(number, offset)
        elif offset >= first > checkpoint.reread_from:
            message = "partition %d: offsets %d to %d were deleted and cannot be reread; streams see a gap"
            self._log.outcome("offset_expired", message, number, checkpoint.reread_from, first - 1)
        partition.resume_at = self._retained(found, offset)
        partition.position = partition.reread_from = max(first, min(checkpoint.reread_from, offset))
        partition.last_read = checkpoint.last_read
        if checkpoint is found.saved:
            partition.state_from = max(found.state_from, checkpoint.state_from)
        return partition

    def _start_at(self, partition: Partition, found: Found, offset: int, keep_until: int) -> Partition:
        """Without a catch-up. Streams that have read past `keep_until` start afresh."""
        offset = self._retained(found, min(offset, found.end))
        partition.position = partition.resume_at = partition.reread_from = offset
        held = self._streams.of(found.number)
        ahead = [index for index in held if progress.next_offset(self._streams, index) > keep_until]
        for index in ahead:
            self._lifecycle.retire(index, "reset")
        if ahead:
            message = "partition %d starts at offset %d, before the state of %d streams; they start afresh"
            self._log.outcome("offset_moved", message, found.number, offset, len(ahead))
        return partition

    def _retained(self, found: Found, offset: int) -> int:
        if offset < found.first:
            message = "partition %d: offsets %d to %d were deleted before they were read; going on after the gap"
            self._log.outcome("offset_expired", message, found.number, offset, found.first - 1)
        return max(offset, found.first)

    def _offset_lost(self, number: int, offset: int) -> None:
        message = "partition %d: the group has lost its offset; going on at %d, where the saved state ends"
        self._log.outcome("offset_lost", message, number, offset)
