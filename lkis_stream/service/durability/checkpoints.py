"""Saves all the streams of a partition from time to time, a few with each commit.

That bounds both halves of a restore by the number of live streams: the input to reread, and the part of the state
topic to read, whether or not the broker has compacted it yet.
"""

from collections.abc import Iterable

import numpy as np

from lkis_stream.kafka.interface import Reader
from lkis_stream.service.durability.partition import Partition, Sweep, log_ranges
from lkis_stream.service.settings import StateSettings
from lkis_stream.service.streams.lifecycle import Lifecycle
from lkis_stream.service.streams.table import Streams

# A few fast streams are cheaper to reread than to save with every commit.
_MIN_SECONDS_BETWEEN_SWEEPS = 5.0


class Checkpoints:
    def __init__(self, settings: StateSettings, streams: Streams, lifecycle: Lifecycle, state: Reader) -> None:
        self._settings, self._streams, self._lifecycle, self._state = settings, streams, lifecycle, state

    def due(self, partition: Partition, now: float) -> bool:
        if partition.sweep or partition.position == partition.reread_from:
            return False
        if partition.swept_at is not None and now - partition.swept_at < min(
            _MIN_SECONDS_BETWEEN_SWEEPS, self._settings.checkpoint_interval
        ):
            return False
        streams = max(1, len(self._streams.by_partition[partition.number]))
        return (
            partition.samples_since_sweep >= self._settings.checkpoint_samples * streams
            or now - (partition.swept_at or partition.listening_since) >= self._settings.checkpoint_interval
        )

    def begin(self, partitions: list[Partition], now: float) -> None:
        if not partitions:
            return
        ranges = log_ranges(self._state, [partition.number for partition in partitions])
        for partition in partitions:
            partition.sweep = Sweep(partition.position, ranges[partition.number][1], self._streams.of(partition.number))
            partition.samples_since_sweep, partition.swept_at = 0, now

    def advance(self, partitions: Iterable[Partition], budget: int) -> None:
        """Save up to `budget` streams."""
        for partition in partitions:
            sweep = partition.sweep
            if sweep is None or budget <= 0:
                continue
            indices = sweep.unsaved[-budget:]
            del sweep.unsaved[-budget:]
            budget -= len(indices)
            kept = self._streams.among(np.array(indices, np.int64), partition.number)  # some may have been evicted
            self._lifecycle.save(partition.number, kept.tolist())
            if not sweep.unsaved:
                partition.reread_from, partition.state_from = sweep.reread_from, sweep.state_from
                partition.sweep = None
