"""Takes over partitions: loads their streams from the state topic."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial

from lkis_stream.errors import StateError
from lkis_stream.kafka.interface import Commit, Member, Reader
from lkis_stream.pipeline.routing import LoadedModel
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.durability.outbox import Outbox
from lkis_stream.service.durability.partition import Partition, log_ranges
from lkis_stream.service.durability.parts import Parts
from lkis_stream.service.durability.resumption import Found, Resumption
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
    found: Found
    state_end: int
    parts: Parts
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
        outbox: Outbox,
        resumption: Resumption,
        log: RateLimitedLog,
    ) -> None:
        self._member, self._state, self._models, self._streams = member, state, models, streams
        self._lifecycle, self._outbox, self._resumption, self._log = lifecycle, outbox, resumption, log
        self._keys = StateKeys(config.kafka.group, config.topics.input)
        self.loading: dict[int, _Load] = {}

    def begin(self, committed: dict[int, Commit | None]) -> None:
        """`committed` must be fetched first: the state that belongs to it then lies before the end found here."""
        if not committed:
            return
        self._models.catch_up()
        inputs, topic_id = log_ranges(self._member, committed), self._member.topic_id()
        # Past any open transaction of a dead daemon: committed state may lie behind it.
        states = log_ranges(self._state, committed)
        for number, entry in committed.items():
            checkpoint = Checkpoint.beside(*entry) if entry else None
            state_from, state_end = states[number]
            if checkpoint and checkpoint.state_from <= state_end:
                state_from = max(state_from, checkpoint.state_from)
            found = Found(number, topic_id, *inputs[number], entry, checkpoint, state_from)
            self.loading[number] = _Load(found, state_end, Parts(self._keys))
        self._state.seek({number: self.loading[number].found.state_from for number in committed})

    def step(self, now: float) -> tuple[list[Partition], bool]:
        """The partitions that are loaded now, and whether there was any progress."""
        before = self._state.positions()
        if any(before.get(number, -1) < load.state_end for number, load in self.loading.items()):
            for batch in self._state.poll(_POLL_SECONDS, _RECORDS_PER_STEP):
                load = self.loading[batch.partition]
                for key, value in zip(batch.keys, batch.values, strict=True):
                    if (name := self._keys.stream(key)) is not None:
                        self._load(load, name, value)
                    elif key == self._keys.checkpoint:
                        load.found.saved = Checkpoint.decode(value or b"")
                    elif key and (name := self._keys.stream_of_part(key)) is not None:
                        load.parts.add(name, key, value)
        positions = self._state.positions()
        done = [number for number, load in self.loading.items() if positions.get(number, -1) >= load.state_end]
        self._state.pause(done)
        loaded = [self._finish(self.loading[number], now) for number in done]
        for number in done:  # only now, so that `cancel` clears their streams if one of them fails
            del self.loading[number]
        return loaded, bool(done) or positions != before

    def cancel(self) -> None:
        numbers: Collection[int] = list(self.loading)
        self.loading.clear()
        for number in numbers:
            self._streams.remove_partition(number)
        self._state.pause(numbers)

    def _load(self, load: _Load, name: str, value: bytes | None) -> None:
        streams, number = self._streams, load.found.number
        earlier, snapshot = streams.by_partition[number].get(name), b""
        try:
            if value is not None:
                index, snapshot = streams.decode(number, name, partial(self._route, name), value)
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
            if snapshot and not streams.pipeline.restore(index, load.parts.join(name, snapshot)):
                load.other_model.add(name)
        except StateError as error:
            load.unreadable[name] = str(error)

    def _route(self, name: str, family: str) -> LoadedModel:
        """A stream whose model is gone needs some engine, to resolve its incident."""
        return self._models.route(name, family) or self._models.any()

    def _finish(self, load: _Load, now: float) -> Partition:
        number, checkpoint, log = load.found.number, load.found.checkpoint, self._log
        held = self._streams.by_partition[number]
        self._outbox.take_over(number, load.parts.stored, held)
        if checkpoint and checkpoint.streams and not held and not load.unreadable:
            message = "partition %d: the state of %d streams is gone; they warm up again"
            log.outcome("state_missing", message, number, checkpoint.streams)
        if count := len(load.other_model):
            message = "partition %d: %d streams were saved under another model; incidents and fitting buffers are kept"
            log.outcome("state_other_model", message, number, count, count=count, level=logging.INFO)
        for name, why in load.unreadable.items():
            log.outcome("state_unreadable", "stream %r warms up again, as its state is unusable: %s", name, why)
            if name in held:
                self._lifecycle.retire(held[name], "reset")
        partition = self._resumption.decide(load.found, now)
        for index in [at for name, at in held.items() if not self._models.route(name, self._streams.family(at))]:
            self._lifecycle.retire(index, "evicted")
        return partition
