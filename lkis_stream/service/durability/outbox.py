"""Everything that one commit publishes, in the order that makes a crash at any point harmless."""

import logging
from collections import defaultdict
from collections.abc import Collection, Container, Mapping, Sequence

from lkis_stream.formats.events import AlarmEvent, RecordAddress, dead_letter, encode_alarm, header_bytes
from lkis_stream.kafka.compacted import send_within
from lkis_stream.kafka.interface import Batch, Client, Member, Producer
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.durability.parts import cut
from lkis_stream.service.durability.state_topic import StateKeys
from lkis_stream.service.durability.weights import SAVE_BYTES
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics

_Records = defaultdict[int, list[tuple[bytes, bytes | None]]]  # by partition


def transactional_id(config: ServeConfig, owner: str) -> str | None:
    return f"{config.kafka.group}-{owner}" if config.kafka.guarantee == "exactly_once" else None


class Outbox:
    def __init__(
        self,
        client: Client,
        config: ServeConfig,
        owner: str,
        dead_letter_bytes: int,
        state_bytes: int,
        metrics: Metrics,
        log: RateLimitedLog,
    ) -> None:
        self._client, self._topics, self._metrics, self._log = client, config.topics, metrics, log
        self._dead_letter_bytes, self.state_bytes = dead_letter_bytes, state_bytes
        self._keys = StateKeys(config.kafka.group, config.topics.input)
        self._transactional_id = transactional_id(config, owner)
        self._producer: Producer | None = None
        self._new_parts: _Records = defaultdict(list)
        self._state: _Records = defaultdict(list)
        self._old_parts: _Records = defaultdict(list)
        self._stored_parts: defaultdict[int, dict[str, Collection[bytes]]] = defaultdict(dict)  # keys, by stream
        self._alarms: list[AlarmEvent] = []
        self._unflushed_letter_bytes = 0
        self.pending = False
        self.saves = 0  # state records of streams so far, committed or not; a large one counts as many

    def connect(self) -> Producer:
        if self._producer is None:
            self._producer = self._client.producer(self._transactional_id)
        return self._producer

    def scores(self, keys: Sequence[bytes], values: Sequence[bytes]) -> None:
        self.pending = True
        self.connect().send(self._topics.scores, keys, values)

    def alarm(self, alarm: AlarmEvent) -> None:
        self.pending = True
        self._alarms.append(alarm)

    def reject(self, batch: Batch, record: int, reason: str, detail: str) -> None:
        """Dead-letter one record of the batch."""
        self.pending = True
        source = RecordAddress(batch.partition, int(batch.offsets[record]))
        key, value, headers = batch.keys[record], batch.values[record], batch.headers_at(source.offset)
        letter = dead_letter(key, value, reason, detail, self._topics.input, source, self._dead_letter_bytes, headers)
        size = len(letter.key or b"") + len(letter.value or b"") + header_bytes(letter.headers)
        self._unflushed_letter_bytes += size
        if self._unflushed_letter_bytes > self._dead_letter_bytes:  # the topic's limit applies to whole batches
            self.connect().flush()
            self._unflushed_letter_bytes = size
        self.connect().send(self._topics.dead_letters, [letter.key], [letter.value], headers=letter.headers)
        self._metrics.dead_letters.inc()
        self._metrics.rejects.labels(reason).inc()
        self._log.write("dead_letter", "partition %d, offset %d: %s", source.partition, source.offset, detail)

    def store(self, partition: int, streams: Sequence[str], values: Sequence[bytes | None]) -> None:
        """Write the state records of these streams. None deletes one."""
        stored = self._stored_parts[partition]
        for stream, value in zip(streams, values, strict=True):
            self.pending = True
            self.saves += len(value or b"") // SAVE_BYTES or 1
            if stream in stored:
                self._old_parts[partition] += [(key, None) for key in stored.pop(stream)]
            if value and len(value) > self.state_bytes:
                value, parts = cut(self._keys, stream, value, self.state_bytes)
                self._new_parts[partition] += parts.items()
                stored[stream] = list(parts)
            self._state[partition].append((self._keys.key(stream), value))

    def take_over(self, partition: int, parts: Mapping[str, Collection[bytes]], held: Container[str]) -> None:
        """The keys of the parts that a restore has found. Each stream's go with its next save, or now if it is gone."""
        self._stored_parts[partition] = stored = {stream: keys for stream, keys in parts.items() if keys}
        gone = [stream for stream in stored if stream not in held]
        self.store(partition, gone, [None] * len(gone))

    def store_checkpoint(self, partition: int, checkpoint: str) -> None:
        """Call it after the streams that it covers are stored."""
        # It hides what lies before it from a restore, so it also follows the deletion of old parts.
        (self._old_parts or self._state)[partition].append((self._keys.checkpoint, checkpoint.encode()))

    def throttled(self) -> float:
        return self._producer.throttled() if self._producer else 0.0

    def commit(self, member: Member, offsets: Mapping[int, tuple[int, str]]) -> None:
        producer = self.connect()
        if self._alarms:
            keys = [alarm.stream.encode() for alarm in self._alarms]
            producer.send(self._topics.alarms, keys, list(map(encode_alarm, self._alarms)))
        # Stored state stops a sample from being scored again, so its events must be safe first, and so must its parts.
        for stage in filter(None, (self._new_parts, self._state, self._old_parts)):
            if not self._transactional_id:
                producer.flush()
            for partition, records in stage.items():
                send_within(producer, self._topics.state, partition, records, self.state_bytes)
        producer.commit(member, offsets)
        for alarm in self._alarms:
            if alarm.status == "firing":
                self._metrics.incidents.labels(alarm.cause).inc()
            what = alarm.cause, alarm.resolution or alarm.status, alarm.stream, alarm.id, alarm.summary
            message = "%s resolved as %s on stream %r (%s): %s" if alarm.resolution else "%s %s on stream %r (%s): %s"
            self._log.write("alarm", message, *what, level=logging.INFO)
        self._clear()

    def abandon(self) -> None:
        """Give up what is uncommitted, and the producer with it: a failed transaction can leak into the next."""
        if self._producer is not None:
            self._producer.close()
        self._producer = None
        self._clear()

    def _clear(self) -> None:
        for records in (self._new_parts, self._state, self._old_parts):
            records.clear()
        self._alarms.clear()
        self._unflushed_letter_bytes = 0
        self.pending = False
