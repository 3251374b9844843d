"""The daemon's loop. Each turn polls, scores and commits, so nothing uncommitted ever meets a rebalance."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lkis_stream.kafka.errors import BrokerError, BrokerRefused
from lkis_stream.kafka.interface import Batch, Member
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.durability.checkpoints import Checkpoints
from lkis_stream.service.durability.outbox import Outbox
from lkis_stream.service.durability.ownership import Ownership
from lkis_stream.service.ingest.scorer import Scorer
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.streams.idle import IdleWatch
from lkis_stream.service.streams.models import ModelLibrary
from lkis_stream.service.streams.rerouting import Rerouting
from lkis_stream.service.streams.table import Streams
from lkis_stream.service.topics import Topics

_IDLE_POLL_SECONDS = 0.2
_BUSY_POLL_SECONDS = 0.002
# A trickle of input is gathered for this long, so that it does not cost the broker a commit for every record.
_TURN_SECONDS = {"exactly_once": 0.04, "at_least_once": 0.004}
_MAX_RETRY_SECONDS = 3.0
_MIN_SAVES_PER_TURN = 128
_RECORDS_PER_SAVE = 2
_DRAIN_SAVES_PER_TURN = 5000
_DRAIN_SECONDS = 10.0
_STREAMS_SCANNED_PER_SECOND = 100_000


@dataclass(eq=False)
class Loop:
    config: ServeConfig
    member: Member
    topics: Topics
    models: ModelLibrary
    streams: Streams
    outbox: Outbox
    ownership: Ownership
    scorer: Scorer
    checkpoints: Checkpoints
    rerouting: Rerouting
    idle: IdleWatch
    health: Health
    metrics: Metrics
    log: RateLimitedLog
    clock: Callable[[], float]

    _reload_at: float = 0.0
    _idle_check_at: float = 0.0
    _failures: int = 0  # in a row

    def __post_init__(self) -> None:
        self._batch_size = self.config.service.batch_size

    def run(self, stopped: Callable[[float], bool]) -> None:
        """Work until `stopped(seconds)`, which waits that long for a request to stop, returns true."""
        while not stopped(self.step()):
            pass
        self.drain()

    def step(self) -> float:
        """One turn, or the way back from a failed one. Returns how long to pause before the next."""
        began = time.monotonic()
        try:
            hurry = self._turn()
        except BrokerRefused:
            raise
        except BrokerError as error:
            self._recover(error)
            return min(_MAX_RETRY_SECONDS, 0.05 * 2 ** min(self._failures, 10))
        finally:
            took = time.monotonic() - began
            self._fit_batch_size(took)
        return 0.0 if hurry else max(0.0, _TURN_SECONDS[self.config.kafka.guarantee] - took)

    def drain(self) -> None:
        """Every event is committed by now. A last checkpoint spares the next owner the rereading."""
        self.health.not_ready("stopping")
        deadline = time.monotonic() + _DRAIN_SECONDS
        behind = [partition for partition in self.ownership.live if partition.position > partition.reread_from]
        try:
            self.checkpoints.begin(behind, self.clock())
            while any(partition.sweep for partition in behind) and time.monotonic() < deadline:
                self.checkpoints.advance(behind, _DRAIN_SAVES_PER_TURN)
                self._commit()
                self.health.progress()
        except BrokerError as error:
            self.log.write("stopping", "no last checkpoint, so the next start rereads more input: %s", error)

    def _turn(self) -> bool:
        """Returns whether more work is waiting."""
        self.outbox.connect()
        batches = self._poll()
        now, records = self.clock(), sum(len(batch.offsets) for batch in batches)
        if now >= self._reload_at:
            self._reload_at = now + self.config.service.reload_interval
            self.models.refresh()
        self.rerouting.advance(self.ownership.live)
        stamps = [self.scorer.process(self.ownership.partitions[batch.partition], batch, now) for batch in batches]
        for number, position in self.member.positions().items():
            if partition := self.ownership.partitions.get(number):
                partition.position = max(partition.position, position)  # past transaction markers
        progressed = self.ownership.advance(now) or records > 0
        self._housekeep(now, records)
        progressed |= self._commit()
        if stamps and len(milliseconds := np.concatenate(stamps)):
            self.metrics.latency.observe(np.maximum(time.time() - milliseconds[milliseconds >= 0] / 1000, 0))
        self._report(progressed)
        return records >= self._batch_size or self.ownership.why_not_ready == "restoring"

    def _recover(self, error: BrokerError) -> None:
        self._failures += 1
        self.health.not_ready("restoring")
        self.metrics.commits.labels("failed").inc()
        self.log.write("recovering", "%s; going back to the last commit", error)
        self.outbox.abandon()
        self.ownership.forget()

    def _fit_batch_size(self, seconds: float) -> None:
        """Slow output must shrink the batches, or every transaction would time out and none would ever commit."""
        if seconds > self.config.kafka.transaction_timeout / 4:
            self._batch_size = max(1, self._batch_size // 2)
        elif seconds < self.config.kafka.transaction_timeout / 16:
            self._batch_size = min(self.config.service.batch_size, self._batch_size * 5 // 4 + 1)

    def _poll(self) -> list[Batch]:
        busy = self.ownership.loading or any(each.sweep or each.unrouted for each in self.ownership.live)
        batches = self.member.poll(_BUSY_POLL_SECONDS if busy else _IDLE_POLL_SECONDS, self._batch_size)
        if (assignment := self.member.take_assignment()) is not None:
            self.ownership.rebalance(assignment)
            return []
        return batches

    def _housekeep(self, now: float, records: int) -> None:
        live = self.ownership.live
        if self.topics.problem:
            for partition in live:
                partition.listening_since = now  # producers cannot get through either
        elif live and now >= self._idle_check_at and not self.idle.check(live, now):
            self._idle_check_at = now + max(0.25, len(self.streams) / _STREAMS_SCANNED_PER_SECOND)
        self.checkpoints.begin([partition for partition in live if self.checkpoints.due(partition, now)], now)
        self.checkpoints.advance(live, max(_MIN_SAVES_PER_TURN, records // _RECORDS_PER_SAVE))

    def _commit(self) -> bool:
        # Offsets go with every commit, also where they have not moved: they are what fences a zombie.
        offsets, partitions = self.ownership.offsets(), self.ownership.partitions
        if not self.outbox.pending and all(partitions[number].committed == offsets[number] for number in offsets):
            return False
        began = time.monotonic()
        self.outbox.commit(self.member, offsets)
        for number, entry in offsets.items():
            partitions[number].committed = entry
        self._failures = 0
        self.metrics.commits.labels("ok").inc()
        self.metrics.commit_seconds.observe(time.monotonic() - began)
        return True

    def _report(self, progressed: bool) -> None:
        lag = self.member.lag()
        self.metrics.lag.set(lag)
        unready = self.topics.problem or self.ownership.why_not_ready
        waiting_for_input = self.topics.input_missing and not self.topics.broker_unreachable
        if progressed or waiting_for_input or not (unready or self._has_backlog(lag)):
            self.health.progress()
        if unready:
            self.health.not_ready(unready)
        else:
            self.health.ready()

    def _has_backlog(self, lag: dict[int, int]) -> bool:
        """Lag includes a producer's open transaction, which nobody can read yet."""
        behind = {number: each for number, each in self.ownership.partitions.items() if lag.get(number)}
        if not behind or self.health.seconds_since_progress < self.config.service.stall_timeout / 4:
            return bool(behind)
        return any(end > behind[number].position for number, (_, end) in self.member.offset_ranges(behind).items())
