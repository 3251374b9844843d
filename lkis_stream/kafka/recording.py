"""Reads what a topic holds now, through the daemon's decoder."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.formats.records import Decoder
from lkis_stream.kafka.errors import BrokerUnavailable
from lkis_stream.kafka.interface import Batch, Reader

_POLL_RECORDS = 10_000
_STALL_SECONDS = 60.0
_CLOCK_SKEW_SECONDS = 3600.0


@dataclass
class RecordingCounts:
    samples: int = 0
    outside: int = 0
    tombstones: int = 0
    rejects: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # by reason
    partitions: dict[str, int] = field(default_factory=dict)  # the first of each stream
    spread: set[str] = field(default_factory=set)  # streams seen on several partitions


class Recording:
    """The samples whose own time lies in [start, stop), among the records that were committed when this was made."""

    def __init__(self, reader: Reader, partitions: int, start: float = -math.inf, stop: float = math.inf) -> None:
        self.tally = RecordingCounts()
        self._reader, self._start, self._stop = reader, start, stop
        self._ranges = reader.offset_ranges(range(partitions))
        if start > _CLOCK_SKEW_SECONDS:
            # A record is stamped after its sample was taken, so earlier ones need not be read. Later ones must be.
            firsts = reader.offsets_at(self._ranges, int((start - _CLOCK_SKEW_SECONDS) * 1000))
            self._ranges = {p: (first, self._ranges[p][1]) for p, first in firsts.items() if first is not None}

    def batches(self) -> Iterator[Batch]:
        ends = {partition: end for partition, (first, end) in self._ranges.items() if first < end}
        if ends:
            self._reader.seek({partition: self._ranges[partition][0] for partition in ends})
        positions, moved_at = None, time.monotonic()
        while ends:
            for batch in self._reader.poll(0.5, _POLL_RECORDS):
                if count := int(np.searchsorted(batch.offsets, ends.get(batch.partition, 0))):
                    columns = (batch.offsets, batch.keys, batch.values, batch.timestamps)
                    yield Batch(batch.partition, *(column[:count] for column in columns))  # type: ignore[arg-type]
            if (reached := self._reader.positions()) != positions:
                positions, moved_at = reached, time.monotonic()
            elif time.monotonic() - moved_at > _STALL_SECONDS:
                raise BrokerUnavailable(f"no record from partitions {sorted(ends)} for {_STALL_SECONDS:g} s")
            if done := [partition for partition, end in ends.items() if reached.get(partition, -1) >= end]:
                self._reader.pause(done)
                ends = {partition: end for partition, end in ends.items() if partition not in done}

    def samples(self, decoder: Decoder, key: str | None = None) -> Iterator[tuple[Sequence[str], Floats, Floats]]:
        """Streams, times and values, batch by batch. `key` keeps one stream only."""
        tally = self.tally
        for batch in self.batches():
            decoded = decoder.decode(batch.keys, batch.values, batch.timestamps)
            tally.tombstones += decoded.tombstones
            for record, reason, detail in decoded.rejects:
                tally.rejects[reason] += 1
                tally.examples.setdefault(
                    reason, f"partition {batch.partition}, offset {batch.offsets[record]}: {detail}"
                )
            kept = ~((decoded.times < self._start) | (decoded.times >= self._stop))
            tally.outside += int(np.sum(~kept))
            if key is not None:
                kept &= np.array([stream == key for stream in decoded.streams], bool)
            streams = list(compress(decoded.streams, kept))
            for stream in set(streams):
                if tally.partitions.setdefault(stream, batch.partition) != batch.partition:
                    tally.spread.add(stream)
            if streams:
                tally.samples += len(streams)
                yield streams, decoded.times[kept], decoded.values[kept]
