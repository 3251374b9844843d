"""Reads what a topic holds now, through the daemon's decoder."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.formats.records import Decoded, Decoder, InputSettings
from lkis_stream.formats.status_words import Vocabulary
from lkis_stream.kafka.errors import BrokerUnavailable
from lkis_stream.kafka.interface import Batch, Reader
from lkis_stream.kafka.schema_headers import with_schema_ids
from lkis_stream.preparation.join import new_parts
from lkis_stream.preparation.open_row import USED, Joined, Parts
from lkis_stream.preparation.rules import rules_for
from lkis_stream.preparation.tables import channel_steps, join_all, scan_period

_POLL_RECORDS = 10_000
_CELLS_JUDGED = 1 << 24  # for the time between two scans
_STALL_SECONDS = 60.0
_CLOCK_SKEW_SECONDS = 3600.0


@dataclass
class RecordingCounts:
    samples: int = 0
    outside: int = 0
    tombstones: int = 0
    skipped: int = 0  # records with none of the channels, or filtered out
    fates: Counter[int] = field(default_factory=Counter)  # of the samples that joining left out
    rejects: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # by reason
    partitions: dict[str, int] = field(default_factory=dict)  # the first of each stream
    spread: set[str] = field(default_factory=set)  # streams seen on several partitions


class Recording:
    """The samples whose own time lies in [start, stop), among the records that were committed when this was made."""

    def __init__(
        self,
        reader: Reader,
        partitions: int,
        start: float = -math.inf,
        stop: float = math.inf,
        settings: InputSettings | None = None,
    ) -> None:
        self._reads_headers = bool(settings and settings.schema_registry)
        self.tally = RecordingCounts()
        self._names: list[str] = []  # of the streams, by slot
        self._vocabulary = Vocabulary()
        self.words = self._vocabulary.words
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
                    own = Batch(batch.partition, *(column[:count] for column in columns), batch.headers_at)  # type: ignore[arg-type, call-arg]
                    yield with_schema_ids(own) if self._reads_headers else own
            if (reached := self._reader.positions()) != positions:
                positions, moved_at = reached, time.monotonic()
            elif time.monotonic() - moved_at > _STALL_SECONDS:
                raise BrokerUnavailable(f"no record from partitions {sorted(ends)} for {_STALL_SECONDS:g} s")
            if done := [partition for partition, end in ends.items() if reached.get(partition, -1) >= end]:
                self._reader.pause(done)
                ends = {partition: end for partition, end in ends.items() if partition not in done}

    def samples(self, decoder: Decoder, key: str | None = None) -> Iterator[tuple[Sequence[str], Floats, Floats]]:
        """Streams, times and values, block by block, with the values of series joined. `key` keeps one stream only.

        The values of a status are places in `words`.
        """
        parts = self._parts(decoder, key)
        head, cells = [], 0
        for each in parts:
            head.append(each)
            if (cells := cells + each.values.size) > _CELLS_JUDGED:
                break
        period = _scan_period(head) if any(each.series.any() for each in head) else None
        rows: Iterable[Parts | Joined] = chain(head, parts)
        if period:  # values that keep no beat are saved as they came, for `train` to put into buckets
            rows = join_all(rules_for(len(decoder.channels), period), self._counting_fates(chain(head, parts)))
        for block in rows:
            self.tally.samples += len(block.slots)
            values = np.where(np.isinf(block.values), np.nan, block.values)
            yield [self._names[slot] for slot in block.slots.tolist()], block.times, values

    def _counting_fates(self, parts: Iterable[Parts]) -> Iterator[Parts]:
        for each in parts:
            yield each
            self.tally.fates.update(each.fates[each.fates != USED].tolist())

    def _parts(self, decoder: Decoder, key: str | None) -> Iterator[Parts]:
        """A stream has a slot for each partition, since Kafka keeps order only within one."""
        tally, slots = self.tally, dict[tuple[int, str], int]()
        for batch, decoded, offsets in self._decoded(decoder):
            tally.tombstones += decoded.tombstones
            tally.skipped += len(decoded.skipped)
            for record, reason, detail in decoded.rejects:
                tally.rejects[reason] += 1
                tally.examples.setdefault(reason, f"partition {batch.partition}, offset {offsets[record]}: {detail}")
            kept = ~((decoded.times < self._start) | (decoded.times >= self._stop))
            tally.outside += int(np.sum(~kept))
            if key is not None:
                kept &= np.array([stream == key for stream in decoded.streams], bool)
            streams = list(compress(decoded.streams, kept))
            for stream in dict.fromkeys(streams):
                if tally.partitions.setdefault(stream, batch.partition) != batch.partition:
                    tally.spread.add(stream)
                if slots.setdefault((batch.partition, stream), len(slots)) == len(self._names):
                    self._names.append(stream)
            if streams:
                own = np.array([slots[batch.partition, stream] for stream in streams])
                values = self._vocabulary.adopt(decoded.values[kept], decoder.status_columns, decoded.words)
                yield new_parts(own, decoded.times[kept], values, own, decoded.series[kept])

    def _decoded(self, decoder: Decoder) -> Iterator[tuple[Batch, Decoded, Sequence[int]]]:
        for batch in self.batches():
            for own in decoder.portions(batch.values):
                yield (
                    batch,
                    decoder.decode(batch.keys[own], batch.values[own], batch.timestamps[own]),
                    batch.offsets[own],
                )


def _scan_period(head: list[Parts]) -> float | None:
    slots, times, values = (np.concatenate(column) for column in zip(*(each[:3] for each in head), strict=True))
    rows, columns = np.nonzero(~np.isnan(values))
    return scan_period(channel_steps(slots[rows], columns, times[rows]))
