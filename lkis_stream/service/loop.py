"""The daemon's loop. Each turn polls, scores and commits, so nothing uncommitted ever meets a rebalance."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from lkis_stream.kafka.errors import BrokerError, BrokerRefused
from lkis_stream.kafka.interface import Batch, Member
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.durability.checkpoints import Checkpoints
from lkis_stream.service.durability.outbox import Outbox
from lkis_stream.service.durability.ownership import Ownership
from lkis_stream.service.ingest.hold_back import HoldBack
from lkis_stream.service.ingest.scorer import Scorer
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.pace import Pace
from lkis_stream.service.streams.idle import IdleWatch
from lkis_stream.service.streams.models import ModelLibrary
from lkis_stream.service.streams.operator import Operator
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
_DRAIN_SECONDS = 18.0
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
    hold_back: HoldBack
    scorer: Scorer
    checkpoints: Checkpoints
    rerouting: Rerouting
    idle: IdleWatch
    operator: Operator
    health: Health
    metrics: Metrics
    log: RateLimitedLog
    clock: Callable[[], float]

    _reload_at: float = 0.0
    _idle_check_at: float = 0.0
    _failures: int = 0  # in a row
    _fresh_records: int = 0  # of this turn, less those that a catch-up rereads

    def __post_init__(self) -> None:
        most, timeout = self.config.service.batch_size, self.config.kafka.transaction_timeout
        self._pace = Pace(most, timeout, self.outbox.throttled, self.log)

    def run(self, stopped: Callable[[float], bool]) -> None:
        """Work until `stopped(seconds)`, which waits that long for a request to stop, returns true."""
        while not stopped(self.step()):
            pass
        self.drain()

    def step(self) -> float:
        """One turn, or the way back from a failed one. Returns how long to pause before the next."""
        began = time.monotonic()
        try:
            with self._paced():
                hurry = self._turn()
        except BrokerRefused:
            raise
        except BrokerError as error:
            self._recover(error, time.monotonic() - began)
            return min(_MAX_RETRY_SECONDS, 0.05 * 2 ** min(self._failures, 10))
        took = time.monotonic() - began
        return 0.0 if hurry else max(0.0, _TURN_SECONDS[self.config.kafka.guarantee] - took)

    def drain(self) -> None:
        """Every event is committed by now. A last checkpoint spares the next owner the rereading."""
        self.health.not_ready("stopping")
        deadline = time.monotonic() + _DRAIN_SECONDS
        behind = [partition for partition in self.ownership.live if partition.position > partition.reread_from]
        try:
            self.checkpoints.begin(behind, self.clock())
            while any(partition.sweep for partition in behind) and time.monotonic() < deadline:
                with self._paced():
                    self.checkpoints.advance(behind, self._most_saves)
                    self._commit()
                self.health.progress()
            if any(partition.sweep for partition in behind):
                self.log.write("stopping", "the last checkpoint ran out of time, so the next start rereads more input")
        except BrokerError as error:
            self.log.write("stopping", "no last checkpoint, so the next start rereads more input: %s", error)

    def _turn(self) -> bool:
        """Returns whether more work is waiting."""
        if self.topics.input_replaced.is_set():
            self.topics.input_replaced.clear()
            raise BrokerError("the input topic was made anew")
        self.outbox.connect()
        batches = self._poll()
        now, records = self.clock(), sum(len(batch.offsets) for batch in batches)
        if now >= self._reload_at:
            self._reload_at = now + self.config.service.reload_interval
            self.models.refresh(now)
        self.operator.listen(now)
        if self.models.is_waiting(now):
            self.health.progress()
            self._say_ready(self.topics.problem)
            return False
        self.rerouting.advance(self.ownership.live, self._most_saves)
        work = [(self.ownership.partitions[batch.partition], batch) for batch in batches]
        self._fresh_records = sum(len(batch.offsets) - partition.reread(batch) for partition, batch in work)
        stamps = [self.scorer.process(partition, batch, now) for partition, batch in work]
        for number, position in self.member.positions().items():
            if partition := self.ownership.partitions.get(number):
                partition.position = max(partition.position, position)  # past transaction markers
        progressed = self.ownership.advance(now) or records > 0
        self._housekeep(now, records)
        progressed |= self._commit()
        if stamps and len(milliseconds := np.concatenate(stamps)):
            self.metrics.latency.observe(np.maximum(time.time() - milliseconds[milliseconds >= 0] / 1000, 0))
        self._report(progressed)
        return records >= self._pace.size or (
            self.ownership.why_not_ready == "restoring" and not self.hold_back.problem
        )

    def _recover(self, error: BrokerError, seconds: float) -> None:
        self._failures += 1
        self.health.not_ready("restoring")
        self.metrics.commits.labels("failed").inc()
        timeout = self.config.kafka.transaction_timeout
        late = self.config.kafka.guarantee == "exactly_once" and self.outbox.pending and seconds > timeout
        why = f" after {seconds:.0f} s, more than kafka.transaction_timeout ({timeout:g} s)" if late else ""
        self.log.write("recovering", "%s%s; going back to the last commit", error, why)
        self.outbox.abandon()
        self.ownership.forget()

    @contextmanager
    def _paced(self) -> Iterator[None]:
        began, saves, failed = time.monotonic(), self.outbox.saves, True
        self._fresh_records = 0
        try:
            yield
            failed = False
        finally:
            work, now = self._fresh_records + _RECORDS_PER_SAVE * (self.outbox.saves - saves), time.monotonic()
            self._pace.note(work, now - began, now, failed)

    @property
    def _most_saves(self) -> int:
        return math.ceil(self._pace.size / _RECORDS_PER_SAVE)

    def _poll(self) -> list[Batch]:
        busy = self.ownership.loading or any(each.sweep or each.unrouted for each in self.ownership.live)
        # Rereading publishes nothing, so it need not keep to the pace.
        to_reread = min((each.resume_at - each.position for each in self.ownership.partitions.values()), default=0)
        size = max(self._pace.size, min(to_reread, self.config.service.batch_size))
        batches = self.member.poll(_BUSY_POLL_SECONDS if busy else _IDLE_POLL_SECONDS, size)
        if (assignment := self.member.take_assignment()) is not None:
            self.ownership.rebalance(assignment)
            return []
        return self.hold_back.readable(batches, self.ownership.partitions)

    def _housekeep(self, now: float, records: int) -> None:
        live = self.ownership.live
        self.operator.obey(live, self.member.lag(), now, self._most_saves)
        if self.topics.problem:
            for partition in live:
                partition.listening_since = now  # producers cannot get through either
        elif live and now >= self._idle_check_at and not self.idle.check(live, now, self._most_saves):
            self._idle_check_at = now + max(0.25, len(self.streams) / _STREAMS_SCANNED_PER_SECOND)
        self.checkpoints.begin([partition for partition in live if self.checkpoints.due(partition, now)], now)
        self.checkpoints.advance(live, min(self._most_saves, max(_MIN_SAVES_PER_TURN, records // _RECORDS_PER_SAVE)))

    def _commit(self) -> bool:
        # Offsets go with every commit, also where they have not moved: they are what fences a zombie.
        offsets, partitions = self.ownership.offsets(), self.ownership.partitions
        if not self.outbox.pending and all(partitions[number].committed == offsets[number] for number in offsets):
            return False
        began = time.monotonic()
        for number, entry in offsets.items():
            if entry != partitions[number].committed:
                self.outbox.store_checkpoint(number, entry[1])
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
        unready = self.topics.problem or self.hold_back.problem or self.ownership.why_not_ready
        waiting_for_input = self.topics.input_missing and not self.topics.broker_unreachable
        if progressed or waiting_for_input or self.hold_back.problem or not (unready or self._has_backlog(lag)):
            self.health.progress()
        self._say_ready(unready)

    def _say_ready(self, unready: str | None) -> None:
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
