"""The topics that the daemon needs: waiting for its input, creating its outputs, and noticing when either goes."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

from lkis_stream.kafka.compacted import compacted_spec
from lkis_stream.kafka.errors import BrokerError, BrokerRefused, BrokerUnavailable, MissingTopics, TooFewBrokers
from lkis_stream.kafka.interface import Admin, Client, TopicSpec
from lkis_stream.kafka.provisioning import ensure_topics, wait_for_partitions
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.logs import RateLimitedLog

STATE_CONFIG = {"cleanup.policy": "compact"}
# Small segments let compaction start early: it never touches the segment being written.
_STATE_TUNING = {"segment.bytes": str(64 * 2**20)}

_DEFAULT_MESSAGE_BYTES = 1_000_000
_ROOM_FOR_HEADERS = 8192
_WATCH_SECONDS = 2.0
_RETRY_SECONDS = 1.0


def output_specs(config: ServeConfig, partitions: int) -> list[TopicSpec]:
    topics = config.topics
    plain = [topics.alarms, topics.dead_letters, *([topics.scores] if config.scores.every else [])]
    state = TopicSpec(topics.state, partitions, STATE_CONFIG, _STATE_TUNING)
    optional = [topics.models] * config.uses_learner + [topics.control] * config.needs_control
    return [*(TopicSpec(name, partitions) for name in plain), state, *map(compacted_spec, optional)]


def topic_settings(admin: Admin, topic: str) -> dict[str, str]:
    """Empty if the daemon may not read them, which it can do without."""
    with suppress(BrokerError):
        return admin.topic_config(topic)
    return {}


def _message_bytes(admin: Admin, topic: str) -> int:
    largest = int(topic_settings(admin, topic).get("max.message.bytes", _DEFAULT_MESSAGE_BYTES))
    return min(largest, _DEFAULT_MESSAGE_BYTES)


def compaction_warning(admin: Admin, topic: str) -> str | None:
    policy = topic_settings(admin, topic).get("cleanup.policy", "compact")
    if policy == "compact":
        return None
    return f"topic {topic!r} has cleanup.policy={policy}, so its retention can delete state: set it to compact"


class Topics:
    def __init__(self, client: Client, config: ServeConfig, log: RateLimitedLog) -> None:
        self._client, self._config, self._log = client, config, log
        self._input = config.topics.input
        self._state_partitions = 0
        self.input_partitions = 0
        self.dead_letter_bytes = self.state_bytes = _DEFAULT_MESSAGE_BYTES
        self.broker_unreachable = False
        self.input_missing = False
        self.input_replaced = threading.Event()  # a consumer may read on in a new topic without noticing
        self._input_id: str | None = None
        self.has_control = config.needs_control
        self._may_look_for_control = [name for _, name in config.topics].count(config.topics.control) == 1

    @property
    def problem(self) -> str | None:
        if self.broker_unreachable:
            return "no broker answers"
        return f"the input topic {self._input} is missing" if self.input_missing else None

    def prepare(self, health: Health, stopped: Callable[[float], bool]) -> bool:
        """Wait for a broker and the input topic, then create the outputs. False if `stopped(seconds)` cut it short."""
        deadline = time.monotonic() + self._config.service.startup_timeout
        while True:
            try:
                with closing(self._client.admin()) as admin:
                    while not self._look(admin):
                        deadline = time.monotonic() + self._config.service.startup_timeout
                        health.progress()
                        health.not_ready(str(self.problem))
                        if stopped(_RETRY_SECONDS):
                            return False
                    self._create_outputs(admin)
                    return True
            except BrokerRefused:
                raise
            except BrokerError as error:
                self._lost_broker(error)
                if time.monotonic() >= deadline:
                    waited = self._config.service.startup_timeout
                    raise BrokerUnavailable(f"{error} (gave up after service.startup_timeout, {waited:g} s)") from None
            health.progress()
            health.not_ready(str(self.problem))
            if stopped(_RETRY_SECONDS):
                return False

    def cover(self, partition: int) -> None:
        """Make sure that the state topic has this partition."""
        if partition >= self._state_partitions:
            with closing(self._client.admin()) as admin:
                self._look(admin)
                self._grow_state(admin, max(partition + 1, self.input_partitions))

    @contextmanager
    def watch(self) -> Iterator[None]:
        """Keep `problem` current from another thread: an idle consumer notices neither fault."""
        finished = threading.Event()
        threading.Thread(target=self._watch, args=(finished,), name="topics", daemon=True).start()
        try:
            yield
        finally:
            finished.set()

    def _watch(self, finished: threading.Event) -> None:
        while not finished.wait(_RETRY_SECONDS):
            try:
                with closing(self._client.admin()) as admin:
                    self._look(admin)
                    while not finished.wait(_WATCH_SECONDS):
                        self._look(admin)
            except BrokerError as error:
                self._lost_broker(error)

    def _look(self, admin: Admin) -> int:
        count = admin.partition_counts([self._input]).get(self._input, 0)
        if not count and not self.input_missing:
            self._log.outcome("input_missing", "the input topic %r does not exist; waiting for it", self._input)
        if self.broker_unreachable:
            self._log.write("broker_reachable", "a broker answers again", level=logging.INFO)
        self.broker_unreachable, self.input_missing = False, not count
        self.input_partitions = count or self.input_partitions
        if count and (input_id := admin.topic_id(self._input)):
            if self._input_id not in (None, input_id):
                self.input_replaced.set()
            self._input_id = input_id
        self._look_for_control(admin)
        return count

    def _look_for_control(self, admin: Admin) -> None:
        """The first `mute` or `accept` creates it. A daemon without the right to see it asks only once."""
        if self._may_look_for_control and not self._config.needs_control:
            try:
                self.has_control = bool(admin.partition_counts([self._config.topics.control]))
            except BrokerRefused:
                self._may_look_for_control = self.has_control = False
                message = "topic %r may not be read, so `mute` and `accept` do not reach this daemon"
                self._log.write("no_control", message, self._config.topics.control, level=logging.INFO)

    def _lost_broker(self, error: BrokerError) -> None:
        self.broker_unreachable = True
        self._log.outcome("broker_unreachable", "%s; trying again", error)

    def _create_outputs(self, admin: Admin) -> None:
        topics = self._config.topics
        specs = output_specs(self._config, self.input_partitions)
        self._state_partitions = ensure_topics(admin, specs, self._config.kafka.replication_factor)[topics.state]
        self._grow_state(admin, self.input_partitions)
        for spec in specs:
            if spec.config and (warning := compaction_warning(admin, spec.name)):
                self._log.write("state_not_compacted", "%s", warning)
        self.dead_letter_bytes = max(0, _message_bytes(admin, topics.dead_letters) - _ROOM_FOR_HEADERS)
        largest = _message_bytes(admin, topics.state)
        self.state_bytes = max(largest // 2, largest - _ROOM_FOR_HEADERS)

    def _grow_state(self, admin: Admin, wanted: int) -> None:
        if wanted <= self._state_partitions:
            return
        topic = self._config.topics.state
        if admin.partition_counts([topic]).get(topic, 0) < wanted:
            try:
                admin.add_partitions(topic, wanted)
            except TooFewBrokers as error:  # the topic has had enough before, so one is only away
                raise BrokerUnavailable(str(error)) from None
            except BrokerRefused as error:
                if admin.partition_counts([topic]).get(topic, 0) < wanted:  # or another daemon was quicker
                    raise MissingTopics(f"topic {topic!r} needs {wanted} partitions, like the input. {error}") from None
        self._state_partitions = wait_for_partitions(admin, {topic: wanted})[topic]
        message = "the input has grown to %d partitions, and the state topic with it; keys that moved warm up again"
        self._log.outcome("partitions_added", message, wanted)
