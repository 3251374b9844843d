"""The streams that share their channels and period, and how their records are read."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.catalogue.entries import Family
from lkis_stream.formats.records import Decoder, InputSettings
from lkis_stream.formats.status_words import Vocabulary
from lkis_stream.kafka.interface import Batch
from lkis_stream.learning.history import NUMBER, TIME, VALUES
from lkis_stream.names import loose
from lkis_stream.pipeline.pipeline import Samples
from lkis_stream.service.ingest.intake import select
from lkis_stream.service.streams.lifecycle import POSITION_BITS


class Read(NamedTuple):
    streams: list[str]
    table: Floats  # as in a History, and yet to be numbered
    series: Ints


class Kind:
    """It keeps its name while its channels come and go."""

    def __init__(self, family: Family, settings: InputSettings) -> None:
        self.name, self._settings, self._vocabulary = family.name, settings, Vocabulary()
        self.counters: dict[str, bool] = {}  # where the records say whether a channel is one
        self.records_in_row = 1
        self._describe(family)

    @property
    def channels(self) -> tuple[str, ...]:
        return self.family.channels

    @property
    def words(self) -> list[str]:
        return self._vocabulary.words

    def unknown(self, channels: Iterable[str]) -> list[str]:
        return [name for name in channels if name not in self._names and loose(name) not in self._loose_names]

    def set_channels(self, channels: Iterable[str], statuses: Iterable[str] = ()) -> None:
        channels, statuses = tuple(channels), {*self.family.statuses, *statuses}
        own = tuple(name for name in channels if name in statuses)
        self._describe(msgspec.structs.replace(self.family, channels=channels, statuses=own))

    def read(self, batch: Batch) -> Iterator[Read]:
        for portion in self._decoder.portions(batch.values):
            part = select(batch, portion)
            decoded = self._decoder.decode(part.keys, part.values, part.timestamps)
            values = self._vocabulary.adopt(decoded.values, self._decoder.status_columns, decoded.words)
            offsets, stamps = (np.asarray(column)[decoded.records] for column in (part.offsets, part.timestamps))
            times = np.where(np.isnan(decoded.times) & (not self.family.timed), stamps / 1000, decoded.times)
            if (decoded.series > 0).any():
                self.records_in_row = math.ceil(len(part.values) * len(self.channels) / np.sum(values == values))
            yield Read(
                decoded.streams, np.column_stack([offsets, offsets, stamps / 1000, times, values]), decoded.series
            )

    def samples(self, indices: Ints, table: Floats, series: Ints | None = None) -> Samples:
        times = table[:, TIME] if self.family.timed else np.full(len(table), np.nan)
        arrays = indices, times, table[:, VALUES:], table[:, NUMBER].astype(np.int64) << POSITION_BITS
        return Samples(*arrays, self.channels, series, frozenset(self.family.statuses), self.words)

    def adopt(self, values: Floats, words: list[str]) -> Floats:
        """Values from elsewhere, whose statuses are places in `words`."""
        return self._vocabulary.adopt(values, self._decoder.status_columns, words)

    def _describe(self, family: Family) -> None:
        self.family, self._decoder = family, Decoder(family.channels, self._settings, family.statuses)
        self._names, self._loose_names = set(family.channels), set(map(loose, family.channels))
