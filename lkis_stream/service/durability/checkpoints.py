"""Saves all the streams of a partition from time to time, a few with each commit.

That bounds both halves of a restore by the number of live streams: the input to reread, and the part of the state
topic to read, whether or not the broker has compacted it yet.
"""

from collections.abc import Iterable

import numpy as np

from lkis_stream.kafka.interface import Reader
from lkis_stream.service.durability.partition import Partition, Sweep, log_ranges
from lkis_stream.service.durability.weights import affordable, widths
from lkis_stream.service.settings import StateSettings
from lkis_stream.service.streams.lifecycle import Lifecycle
from lkis_stream.service.streams.table import Streams

# A few fast streams are cheaper to reread than to save with every commit.
_MIN_SECONDS_BETWEEN_SWEEPS = 5.0
# A wider stream waits for more rows in proportion, so that it writes no more state for each row than one of this width.
_WIDE_CHANNELS = 64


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
        if partition.values_since_sweep >= partition.values_for_sweep:  # too dear to work out in every turn
            channels = widths(self._streams, self._streams.of(partition.number))
            values = int(channels @ np.maximum(channels // _WIDE_CHANNELS, 1))
            partition.values_for_sweep = self._settings.checkpoint_samples * max(1, values)
        return (
            partition.values_since_sweep >= partition.values_for_sweep
            or now - (partition.swept_at or partition.listening_since) >= self._settings.checkpoint_interval
        )

    def begin(self, partitions: list[Partition], now: float) -> None:
        if not partitions:
            return
        ranges = log_ranges(self._state, [partition.number for partition in partitions])
        for partition in partitions:
            partition.sweep = Sweep(partition.position, ranges[partition.number][1], self._streams.of(partition.number))
            partition.values_since_sweep, partition.values_for_sweep, partition.swept_at = 0, 0, now

    def advance(self, partitions: Iterable[Partition], budget: int) -> None:
        """Save up to `budget` streams, or fewer wide ones."""
        for partition in partitions:
            sweep = partition.sweep
            if sweep is None or budget <= 0:
                continue
            indices = np.array(sweep.unsaved[-budget:], np.int64)
            kept = self._streams.among(indices, partition.number).tolist()  # some may have been evicted
            count, cost = affordable(self._streams, kept, budget)
            sweep.unsaved[-budget:] = kept[count:]
            budget -= cost
            self._lifecycle.save(partition.number, kept[:count])
            if not sweep.unsaved:
                partition.reread_from, partition.state_from = sweep.reread_from, sweep.state_from
                partition.sweep = None
