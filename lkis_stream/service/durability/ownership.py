"""Which partitions this daemon holds, through rebalances and failures."""

import logging
import time

from lkis_stream.kafka.interface import Commit, Member
from lkis_stream.service.durability.partition import Partition
from lkis_stream.service.durability.recovery import Recovery
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.streams.table import Streams
from lkis_stream.service.topics import Topics


class Ownership:
    def __init__(
        self,
        owner: str,
        member: Member,
        topics: Topics,
        recovery: Recovery,
        streams: Streams,
        metrics: Metrics,
        log: RateLimitedLog,
    ) -> None:
        self._owner, self._member, self._topics, self._recovery = owner, member, topics, recovery
        self._streams, self._metrics, self._log = streams, metrics, log
        self.partitions: dict[int, Partition] = {}
        self.assignment: frozenset[int] | None = None
        self._claimed = True
        # A rebalance takes every partition away, and mostly hands the same ones back.
        self._parked: dict[int, Partition] = {}
        self._restore_began: float | None = None
        self._restored = 0

    @property
    def live(self) -> list[Partition]:
        return [partition for partition in self.partitions.values() if partition.live]

    @property
    def loading(self) -> bool:
        return bool(self._recovery.loading)

    @property
    def why_not_ready(self) -> str | None:
        if self.assignment is None or self._member.rebalancing:
            return "joining the consumer group"
        return "restoring" if not self._claimed or self._restore_began is not None else None

    def rebalance(self, assignment: frozenset[int]) -> None:
        if self._restore_began is not None:
            self._log.write("restore_interrupted", "the group rebalances during a restore", level=logging.INFO)
        self._recovery.cancel()
        self._parked, self.partitions = self._parked | self.partitions, {}
        self.assignment, self._claimed, self._restore_began = assignment, not assignment, None
        if assignment:
            self._metrics.rebalances.inc()
            self._log.write("assigned", "assigned partitions %s", sorted(assignment), level=logging.INFO)

    def forget(self) -> None:
        """After a failure memory may be ahead of Kafka, so everything is loaded again."""
        for number in [*self.partitions, *self._parked]:
            self._streams.remove_partition(number)
        self.partitions, self._parked, self._claimed = {}, {}, not self.assignment
        self._recovery.cancel()
        self._member.pause(self.assignment or ())

    def advance(self, now: float) -> bool:
        """One step towards having every assigned partition live. True if it made progress."""
        if not self._claimed:
            self._claim()
        elif not self._member.rebalancing:
            self._drop_parked()
        progressed = False
        if self.loading:
            loaded, progressed = self._recovery.step(now)
            self._restored += sum(len(self._streams.by_partition[partition.number]) for partition in loaded)
            self._read(loaded)
        elif self._restore_began is not None and len(self.live) == len(self.partitions):
            seconds, self._restore_began = time.monotonic() - self._restore_began, None
            self._metrics.restore_seconds.observe(seconds)
            self._metrics.restored_streams.inc(self._restored)
            self._log.write("restored", "restored %d streams in %.2f s", self._restored, seconds, level=logging.INFO)
        return progressed

    def offsets(self) -> dict[int, Commit]:
        held = self._streams.by_partition
        return {number: each.to_commit(self._owner, len(held[number])) for number, each in self.partitions.items()}

    def _claim(self) -> None:
        assert self.assignment
        self._restore_began, self._restored = time.monotonic(), 0
        self._topics.cover(max(self.assignment))
        committed = self._member.committed(self.assignment)
        # The checkpoint names its owner, so an unchanged one proves that nobody else has committed in between.
        unchanged = [
            n for n, parked in self._parked.items() if parked.committed and committed.get(n) == parked.committed
        ]
        self._read([self._parked.pop(number) for number in unchanged])
        self._drop_parked()
        self._recovery.begin({n: entry for n, entry in committed.items() if n not in unchanged})
        self._claimed = True

    def _read(self, partitions: list[Partition]) -> None:
        if partitions:
            self.partitions.update((partition.number, partition) for partition in partitions)
            self._member.seek({partition.number: partition.position for partition in partitions})

    def _drop_parked(self) -> None:
        for number in self._parked:
            self._streams.remove_partition(number)
        self._parked = {}
