"""Streams that have stopped sending: first a silence incident, later eviction.

Idleness is measured up to a moment whose records have all been read, never up to now. A daemon that lags, restores
or has lost its broker therefore calls nothing silent.
"""

import logging

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.control import Orders
from lkis_stream.kafka.interface import Reader
from lkis_stream.service.durability.partition import Partition, log_ranges
from lkis_stream.service.durability.weights import affordable
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.settings import StreamSettings
from lkis_stream.service.streams import progress, silence
from lkis_stream.service.streams.lifecycle import Lifecycle
from lkis_stream.service.streams.silence import Silence
from lkis_stream.service.streams.table import Streams

_SILENT_PERIODS = 10
_MIN_SILENCE = 300.0
_SILENCE_WITHOUT_PERIOD = 3600.0
_MIN_EVICTION = 86_400.0
_EVICTION_GRACE = 60.0  # after a restore, for producers that the same outage held up


class IdleWatch:
    def __init__(
        self,
        settings: StreamSettings,
        streams: Streams,
        lifecycle: Lifecycle,
        source: Reader,
        orders: Orders,
        log: RateLimitedLog,
    ) -> None:
        self._settings, self._streams, self._lifecycle = settings, streams, lifecycle
        self._source, self._orders, self._log = source, orders, log

    def check(self, partitions: list[Partition], now: float, most: int) -> bool:
        """Act on up to `most` sure cases, and ask the broker about suspected ones. True if more is to do at once."""
        streams, held = self._streams, self._streams.indices()
        silent_after, evict_after = self._limits(streams.pipeline.periods(held))
        states = silence.state(streams, held)
        quiet = (now - progress.last_seen(streams, held) >= silent_after) & (states != Silence.OPEN)
        suspects = held[quiet | (states == Silence.DUE) | (now - progress.last_heard(streams, held) >= evict_after)]
        suspected = [(each, own) for each in partitions if len(own := streams.among(suspects, each.number))]
        self._probe([partition for partition, _ in suspected], now)
        budget = most
        for partition, own in suspected:
            budget -= self._judge(partition, own, now, budget)
        return budget < most

    def _limits(self, periods: Floats) -> tuple[Floats, Floats]:
        silent, evict = self._settings.silent_after, self._settings.evict_after
        if isinstance(silent, str):
            usual = np.maximum(_SILENT_PERIODS * periods, _MIN_SILENCE)
            usual[np.isnan(usual)] = _SILENCE_WITHOUT_PERIOD
        else:
            usual = np.full(len(periods), silent)
        evict_after = np.maximum(10 * usual, _MIN_EVICTION) if evict == "auto" else np.full(len(periods), evict)
        return usual * np.inf if silent == "off" else usual, evict_after

    def _probe(self, partitions: list[Partition], now: float) -> None:
        # A probe stands until it is reached, so a daemon that is always a little behind still gets there.
        unprobed = {partition.number: partition for partition in partitions if partition.probe is None}
        if unprobed:
            for number, (_, end) in log_ranges(self._source, unprobed).items():
                unprobed[number].probe = now, end
        for partition in partitions:
            if partition.probe and partition.position >= partition.probe[1]:
                partition.heard_until, partition.probe = partition.probe[0], None

    def _judge(self, partition: Partition, suspects: Ints, now: float, budget: int) -> int:
        streams, until = self._streams, partition.heard_until
        silent_after, evict_after = self._limits(streams.pipeline.periods(suspects))
        states, listened = silence.state(streams, suspects), until - partition.listening_since
        # A stream that sends only repeats is silent, but is kept: once evicted, its next repeat would pass for news.
        idle, unheard = until - progress.last_seen(streams, suspects), until - progress.last_heard(streams, suspects)
        if self._orders.mutes:  # muted time does not count
            unmuted = until - np.array([self._orders.last_muted(streams.names[at], now) for at in suspects.tolist()])
            idle, unheard = np.minimum(idle, unmuted), np.minimum(unheard, unmuted)
        expired = (unheard >= evict_after) & (listened >= np.minimum(evict_after, _EVICTION_GRACE))
        fell_silent = (states == Silence.NONE) & (np.minimum(idle, listened) >= silent_after)
        due = states == Silence.DUE
        chosen = np.flatnonzero(expired | fell_silent | due)
        count, cost = affordable(streams, suspects[chosen], budget)
        chosen = chosen[:count]
        changed, evicted = [], 0
        for at, index in zip(chosen.tolist(), suspects[chosen].tolist(), strict=True):
            if expired[at] or (fell_silent[at] and self._moved(index)):
                self._lifecycle.retire(index, "evicted")
                evicted += 1
                continue
            if due[at]:
                self._lifecycle.open_silence(index)
            else:
                silence.mark(streams, index, Silence.DUE)
            changed.append(index)
        self._lifecycle.save(partition.number, changed)
        if evicted:
            message = "partition %d: evicted %d idle streams"
            self._log.outcome("evicted", message, partition.number, evicted, count=evicted, level=logging.INFO)
        return cost

    def _moved(self, index: int) -> bool:
        """Added partitions send a key elsewhere. It is not silent if it has been heard there since."""
        name, heard = self._streams.names[index], progress.last_heard(self._streams, index)
        others = (held.get(name, index) for held in self._streams.by_partition.values())
        return any(progress.last_heard(self._streams, other) > heard for other in others)
