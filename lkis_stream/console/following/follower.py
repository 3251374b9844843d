"""Keeps the index current. A topic that is missing or may not be read holds up no other."""

import logging
import math
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.console.following.alarms import AlarmFeed
from lkis_stream.console.following.state import StateFeed
from lkis_stream.console.following.tail import Place, Tail
from lkis_stream.console.index import incidents, streams
from lkis_stream.console.index.file import Index, is_damage, read_note, write_note
from lkis_stream.console.views.overview import Overview, overview
from lkis_stream.control import Orders
from lkis_stream.globs import Globs
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.kafka.errors import BrokerError, BrokerRefused, BrokerUnavailable
from lkis_stream.kafka.interface import Admin, Client
from lkis_stream.kafka.provisioning import complete_ranges
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.durability.state_topic import StateKeys

logger = logging.getLogger(__name__)

KAFKA, INDEX = "the brokers", "the index"  # what may have a problem beside the topics, whose names have no spaces
GRACE_SECONDS = 30.0  # for which input may wait, and nobody is told
_LOOK_SECONDS, _INPUT_SECONDS, _RETRY_SECONDS, _REFUSED_SECONDS = 1.0, 5.0, 2.0, 60.0
_REST, _LONGEST_REST = 3, 60.0  # after work that grows with the fleet, it rests so many times as long


class Follower:
    """One thread calls `step`. Others may read the public attributes, which are replaced and not changed."""

    def __init__(self, config: ServeConfig, client: Client, index: Index, clock: Callable[[], float]) -> None:
        self.config, self.index, self.clock, self._client = config, index, clock, client
        self.orders, self.orders_lock = Orders(CompactedTopic(client, config.topics.control)), threading.Lock()
        self.catalogue = Catalogue(CompactedTopic(client, config.topics.models), config.topics.input)
        self.problems: dict[str, str] = {}
        self.unscored = 0  # input records that no daemon has taken in time
        self.overview = Overview()
        self._input = Tail(client, config.topics.input, None, "")
        self._admin: Admin | None = None
        # An older configuration may use the default name of the control or the models topic for another.
        topics, names = config.topics, [name for _, name in config.topics]
        self.has_control = names.count(topics.control) == 1
        # Each returns when it is due again. The alarms follow the state, so that they are never the older.
        self._jobs: dict[str, Callable[[float], float]] = {
            KAFKA: self._connect,
            **({topics.control: self._read_orders} if self.has_control else {}),
            topics.state: self._read_state,
            topics.alarms: self._read_alarms,
            INDEX: self._sum_up,
            **({topics.models: self._read_models} if names.count(topics.models) == 1 else {}),
            topics.input: self._measure_input,
        }
        self._due: dict[str, float] = {}
        self._load()

    def step(self) -> bool:
        """Returns whether more is waiting."""
        if self.index.is_damaged:
            self._rebuild("is damaged")
        for topic, job in self._jobs.items():
            if self.clock() >= self._due.get(topic, -math.inf) and (self._admin or topic in (KAFKA, INDEX)):
                with self._guarded(topic):
                    self._due[topic] = job(self.clock())
        tails = (self.alarms.tail, self.state.tail) if self._admin else ()
        return any(tail.behind and tail.topic not in self.problems for tail in tails)

    def catch_up(self) -> None:
        """Read all that the topics hold now, or until they fail."""
        self._due.clear()
        while self.step():
            pass
        if self._admin:  # once more, for the alarms that the state may tell of
            self._due = {self.config.topics.state: math.inf} if math.isfinite(self.state.tail.current_at) else {}
            while self.step():
                pass
        self._due.clear()
        with self._guarded(INDEX):
            self._sum_up(self.clock())

    def close(self) -> None:
        for connection in (self.alarms.tail, self.state.tail, self._input, self.orders.topic, self.catalogue.topic):
            connection.close()
        if self._admin:
            self._admin.close()

    def _load(self) -> None:
        """Go on from where the index stands."""
        database, config = self.index.database, self.config
        topics, kafka, console = config.topics, config.kafka, config.console
        alarms, state = (
            Tail(self._client, topic, read_note(database, f"place of {topic}", Place), kafka.bootstrap_servers)
            for topic in (topics.alarms, topics.state)
        )
        room = console.chart_megabytes * 1e6 / 2
        self.alarms = AlarmFeed(alarms, console.max_incidents, room)
        self.state = StateFeed(state, StateKeys(kafka.group, topics.input), database, room)
        self._has_changed, self._is_checked = True, False
        self._muted: list[str] | None = None
        self._learned: object = None
        self._state_read_at = -math.inf
        self._due.clear()

    def _rebuild(self, why: str) -> None:
        self.index.make_anew(why)
        self._reload()

    def _reload(self) -> None:
        self.alarms.tail.close()
        self.state.tail.close()
        self._load()

    @contextmanager
    def _guarded(self, topic: str) -> Iterator[None]:
        """One transaction of the index."""
        problem, pause = None, _RETRY_SECONDS
        try:
            with self.index.database:
                yield
        except BrokerError as error:
            problem, pause = str(error), _REFUSED_SECONDS if isinstance(error, BrokerRefused) else pause
            for feed in (self.alarms, self.state):
                if feed.tail.topic == topic:  # what `begin` found was rolled back too
                    feed.tail.close()
                    feed.tail.ends = {}
                    feed.tail.place = read_note(self.index.database, f"place of {topic}", Place) or Place()
            if isinstance(error, BrokerUnavailable) and self._admin:  # it is no use to wait for each topic in turn
                self._admin.close()
                self._admin, self._due[KAFKA] = None, -math.inf
        except sqlite3.Error as error:
            if is_damage(error):
                return self._rebuild(f"is damaged ({error})")
            self._reload()
            problem = f"the index {self.index.path} cannot be written: {error}"
        if problem:
            self._due[topic] = self.clock() + pause
            if topic not in self.problems:
                logger.warning("%s; the console tries again", problem, extra={"kind": "console_unavailable"})
        if problem != self.problems.get(topic):
            self.problems = {key: text for key, text in (self.problems | {topic: problem}).items() if text}

    def _connect(self, now: float) -> float:
        self._admin = self._admin or self._client.admin()
        return math.inf

    def _read_feed(self, feed: AlarmFeed | StateFeed, now: float) -> bool:
        """Returns whether its round is done."""
        database, tail = self.index.database, feed.tail
        before = tail.place.identity, dict(tail.place.positions)
        if self._admin and not tail.behind and feed.begin(database, self._admin, now):
            self._has_changed, self._is_checked = True, False
        self._has_changed |= feed.step(database, now)
        if (tail.place.identity, tail.place.positions) != before:
            write_note(database, f"place of {tail.topic}", tail.place)
        database.commit()
        tail.note_stored()
        return not tail.behind

    def _read_alarms(self, now: float) -> float:
        if not self._read_feed(self.alarms, now):
            return now
        if not self._is_checked and not self.state.tail.behind and self.alarms.tail.began_at >= self._state_read_at:
            incidents.check_against_state(self.index.database)
            self._has_changed = self._is_checked = True
        return now + _LOOK_SECONDS

    def _read_state(self, now: float) -> float:
        positions = dict(self.state.tail.place.positions)
        is_done = self._read_feed(self.state, now)
        if positions != self.state.tail.place.positions:
            self._is_checked, self._state_read_at = False, self.clock()
        return self._rested(self.state.tail.began_at) if is_done else now

    def _read_orders(self, now: float) -> float:
        # Whoever else holds the lock reads them too.
        if self.orders_lock.acquire(blocking=False):
            try:
                self.orders.refresh()
            finally:
                self.orders_lock.release()
        if (patterns := sorted(mute.pattern for mute in self.orders.active(now))) != self._muted:
            self.state.muted = Globs(patterns)
            streams.mark_muted(self.index.database, self.state.muted)
            self._muted, self._has_changed = patterns, True
        return now + _LOOK_SECONDS

    def _read_models(self, now: float) -> float:
        self.catalogue.refresh()
        if (learned := (self.catalogue.revision, self.catalogue.status)) != self._learned:
            streams.put_learning(self.index.database, self.catalogue)
            self._learned, self._has_changed = learned, True
        return self._rested(now) + _LOOK_SECONDS

    def _measure_input(self, now: float) -> float:
        commits, as_of = self.state.commits, self.state.tail.current_at
        if commits and math.isfinite(as_of) and self._admin:
            topic, reader = self._input.topic, self._input.reader
            numbers = commits.keys() & range(self._admin.partition_counts([topic]).get(topic, 0))
            ranges = complete_ranges(topic, reader.offset_ranges(numbers)) if numbers else {}
            ends = {number: end for number, (_, end) in ranges.items() if end > commits[number].offset}
            due = reader.offsets_at(ends, int(1000 * (as_of - GRACE_SECONDS))) if ends else {}
            ends |= {number: min(ends[number], offset) for number, offset in due.items() if offset is not None}
            self.unscored = sum(max(end - commits[number].offset, 0) for number, end in ends.items())
        return now + _INPUT_SECONDS * math.isfinite(as_of)

    def _sum_up(self, now: float) -> float:
        if not self._has_changed:
            return now
        self.overview, self._has_changed = overview(self.index.database), False
        return self.clock() + _REST * (self.clock() - now)

    def _rested(self, since: float) -> float:
        now = self.clock()
        return now + min(max(_REST * (now - since), _LOOK_SECONDS), _LONGEST_REST)
