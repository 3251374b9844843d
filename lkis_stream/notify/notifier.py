"""Reads alarms, plans messages, stores them and sends them, for as long as it is the one chosen to."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from lkis_stream.errors import ConfigError
from lkis_stream.kafka import connect
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.kafka.errors import BrokerError
from lkis_stream.kafka.interface import Client
from lkis_stream.notify.alarms import AlarmFeed
from lkis_stream.notify.backlog import DaemonProgress
from lkis_stream.notify.courier import Courier
from lkis_stream.notify.health import Health, ReceiverHealth, health_of, metrics_of
from lkis_stream.notify.ledger import Ledger
from lkis_stream.notify.planner import PeakScore, Planner
from lkis_stream.notify.receivers import receivers_of
from lkis_stream.service.config import ServeConfig

logger = logging.getLogger(__name__)

_TURN_SECONDS = 0.5
_RETRY_SECONDS = 3.0
_DRAIN_SECONDS = 3.0
_SESSION_SECONDS = 10.0
_STALL_SECONDS = 120.0
_STARTING = Health(True, "Notifications are starting.")
_STANDING_BY = Health(True, "Another console sends the messages.")


def ledger_topic(config: ServeConfig) -> str:
    name = config.notify.topic or f"{config.topics.alarms}.notify"
    if name in dict(config.topics).values():
        raise ConfigError(f"notify.topic must be a topic of its own, and {name!r} has another use")
    return name


class Shift:
    """One unbroken time as the sender. It starts from the ledger, and is given up at any error from Kafka."""

    def __init__(
        self,
        config: ServeConfig,
        client: Client,
        couriers: Sequence[Courier],
        peak_score: PeakScore | None,
        stack: ExitStack,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._config, self._couriers, self._clock = config, couriers, clock
        topic = stack.enter_context(closing(CompactedTopic(client, ledger_topic(config))))
        self._ledger = Ledger(topic, config.kafka.group)
        self._feed = AlarmFeed(client, config.topics.alarms, self._ledger.position, stack)
        self._daemons = DaemonProgress(client, config.topics.input, stack)
        keys = [courier.receiver.key for courier in couriers]
        self._planner = Planner(config.notify, self._ledger, keys, peak_score)

    def plan(self) -> None:
        read_until = self._daemons.read_until(self._planner.backlog_partitions, self._clock())
        self._feed.look()
        now = self._clock()
        # A topic that is read for the first time may hold alarms from before anybody asked to be told.
        since = -math.inf if self._feed.position.offsets else now - self._config.notify.max_age
        for alarm in self._feed.read_to_end():
            self._planner.note(alarm, now, since)
        self._planner.review(now, read_until)

    def deliver(self, begin_more: bool = True) -> None:
        for courier in self._couriers:
            courier.collect(self._ledger, self._clock())
        self._ledger.save(self._feed.position)
        for courier in self._couriers if begin_more else ():
            courier.dispatch(self._ledger, self._clock())

    def health(self) -> Health:
        if self._feed.is_missing:
            return Health(False, f"Nobody is notified until a daemon has made topic {self._config.topics.alarms!r}.")
        return health_of(
            tuple(
                ReceiverHealth(each.receiver.name, each.waiting(self._ledger), each.problem, each.sent, each.failed)
                for each in self._couriers
            )
        )


class Notifier(Collector):
    """Of all with one configuration, the sender is the one to which a consumer group gives the ledger's partition."""

    def __init__(self, config: ServeConfig, client: Client, link: str, peak_score: PeakScore | None = None) -> None:
        """`link` is the console's address. `peak_score` gives the highest score so far of an open incident."""
        self._config, self._client, self._peak_score = config, client, peak_score
        self._topic, self._finished = ledger_topic(config), threading.Event()
        self._couriers = [Courier(receiver, link, self._finished) for receiver in receivers_of(config.notify)]
        self._report(_STARTING)

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                self._take_part(stop)
            except BrokerError as error:
                self._fail(str(error))
            except Exception as error:  # a thread that died would notify nobody, and nobody would know
                self._fail(f"of an unexpected {type(error).__name__}", with_trace=True)
            stop.wait(_RETRY_SECONDS)

    def health(self) -> Health:
        """From any thread."""
        if self._health.ok and time.monotonic() - self._reported_at > _STALL_SECONDS:
            return Health(False, "Nobody is notified, as Kafka does not answer.")
        return self._health

    def collect(self) -> Iterator[Metric]:
        return metrics_of(self.health())

    def _take_part(self, stop: threading.Event) -> None:
        kafka = self._config.kafka
        CompactedTopic(self._client, self._topic).create(kafka.replication_factor)
        # Messages wait this long for a sender that was killed. One that was set may be what the brokers demand.
        timeout = kafka.session_timeout if "session_timeout" in kafka.model_fields_set else _SESSION_SECONDS
        election = connect(kafka.model_copy(update={"group": f"{kafka.group}-notify", "session_timeout": timeout}))
        with closing(election.member(self._topic)) as member, ExitStack() as stack:
            shift: Shift | None = None
            while not stop.is_set():
                member.poll(0.0 if shift else _TURN_SECONDS, 1)
                if (assignment := member.take_assignment()) is not None:
                    stack.close()
                    shift = self._begin_shift(stack) if 0 in assignment else None
                if shift:
                    self._turn(shift)
                elif not member.rebalancing:
                    self._report(_STANDING_BY)
            if shift:
                self._drain(shift)

    def _begin_shift(self, stack: ExitStack) -> Shift:
        names = ", ".join(courier.receiver.name for courier in self._couriers)
        logger.info("this console notifies %s", names, extra={"kind": "notify"})
        return Shift(self._config, self._client, self._couriers, self._peak_score, stack)

    def _turn(self, shift: Shift) -> None:
        shift.plan()
        deadline = time.monotonic() + _TURN_SECONDS
        while True:
            self._finished.clear()
            shift.deliver()
            if (left := deadline - time.monotonic()) <= 0 or not self._finished.wait(left):
                return self._report(shift.health())

    def _drain(self, shift: Shift) -> None:
        """Note what is being sent, so that the next start does not repeat it."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        while any(courier.is_sending for courier in self._couriers) and time.monotonic() < deadline:
            time.sleep(0.02)
            shift.deliver(begin_more=False)

    def _fail(self, why: str, with_trace: bool = False) -> None:
        health = Health(False, f"Nobody is notified, because {why.rstrip('.')}.")
        if health != self._health:
            logger.error("%s", health.sentence, exc_info=with_trace, extra={"kind": "notify"})
        self._report(health)

    def _report(self, health: Health) -> None:
        self._health, self._reported_at = health, time.monotonic()
