"""Finds a new stream's kind, which is its channels and its period, from its first records."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.catalogue.entries import Family
from lkis_stream.detection.engine.timeline import estimate_period
from lkis_stream.errors import DataError
from lkis_stream.formats.records import Decoder, InputSettings
from lkis_stream.formats.records.survey import Survey
from lkis_stream.kafka.interface import Batch
from lkis_stream.names import loose
from lkis_stream.preparation.tables import is_regular

logger = logging.getLogger(__name__)

_ROWS_FOR_KNOWN, _ROWS_FOR_NEW = 4, 32  # to be taken for a known kind, and to found one
_MOST_RECORDS, _MOST_BYTES = 32_768, 64 << 20  # of one stream; of all
_SHORTEST_STAMPED_PERIOD = 0.05  # records without a time that come faster than this came in a burst


@dataclass
class Newcomer:
    records: Batch
    heard: float = 0.0
    bytes: int = 0
    look_at: int = _ROWS_FOR_KNOWN  # records
    rows: int = 0  # at the last look
    period: float | None = None


class Shape(NamedTuple):
    channels: tuple[str, ...]
    statuses: tuple[str, ...]
    rows: int
    period: float | None
    timed: bool


@dataclass
class Recognition:
    settings: InputSettings
    newcomers: dict[str, Newcomer] = field(default_factory=dict)
    _bytes: int = 0
    _unreadable: set[str] = field(default_factory=set)

    def add(self, name: str, batch: Batch, records: list[int], now: float) -> None:
        newcomer = self.newcomers.setdefault(name, Newcomer(Batch(batch.partition, [], [], [], [])))
        for column in ("offsets", "keys", "values", "timestamps"):
            getattr(newcomer.records, column).extend(map(getattr(batch, column).__getitem__, records))
        size = sum(len(batch.values[record] or b"") + 150 for record in records)
        newcomer.heard = now
        newcomer.bytes += size
        self._bytes += size

    def settle(self, names: Iterable[str], kinds: dict[str, Family]) -> Iterator[tuple[str, Family, Batch]]:
        """Those of the streams whose kind is now clear, with their records. The caller adds a new kind to `kinds`."""
        for name in names:
            newcomer = self.newcomers[name]
            while newcomer.look_at <= len(newcomer.records.offsets):
                if kind := self._look(name, newcomer, kinds):
                    yield name, kind, self.forget(name)
                    break
                newcomer.look_at *= 2
                if newcomer.look_at > _MOST_RECORDS:
                    self.forget(name)
                    break
        while self._bytes > _MOST_BYTES:  # the latest start again, so that the earliest get through
            self.forget(next(reversed(self.newcomers)))

    def forget(self, name: str) -> Batch:
        newcomer = self.newcomers.pop(name)
        self._bytes -= newcomer.bytes
        return newcomer.records

    def _look(self, name: str, newcomer: Newcomer, kinds: dict[str, Family]) -> Family | None:
        try:
            shape = self._shape(name, newcomer.records, newcomer.look_at)
        except DataError as error:
            if newcomer.look_at >= _ROWS_FOR_NEW and str(error) not in self._unreadable and len(self._unreadable) < 20:
                self._unreadable.add(str(error))
                logger.warning("nothing can be learned of stream %r: %s", name, error, extra={"kind": "unlearnable"})
            return None
        newcomer.rows, newcomer.period = shape.rows, shape.period
        if shape.rows >= _ROWS_FOR_KNOWN and shape.period and (known := _known_kind(shape, kinds)):
            return known
        return kind_of(shape, kinds) if shape.rows >= _ROWS_FOR_NEW else None

    def _shape(self, name: str, records: Batch, count: int) -> Shape:
        keys, values, survey = records.keys[:count], records.values[:count], Survey(self.settings)
        survey.add(values, keys)
        channels = tuple(survey.channels())
        statuses = tuple(survey.statuses(channels))
        decoded = Decoder(channels or ("value",), self.settings, statuses).decode(
            keys, values, records.timestamps[:count]
        )
        own = np.array([stream == name for stream in decoded.streams], bool)
        if not channels or not own.any():
            refusals = [each.detail for each in decoded.rejects if channels or each.reason != "not_a_number"]
            raise DataError(refusals[0] if refusals else "its records hold no numbers")
        return shape_of(channels, statuses, decoded.times[own], decoded.values[own], survey.has_times)


def shape_of(
    channels: tuple[str, ...], statuses: tuple[str, ...], times: Floats, values: Floats, own_times: bool
) -> Shape:
    """By the channel that has the most values. Without `own_times`, the times are those of the records."""
    given = ~np.isnan(values)
    times = times[given[:, given.sum(axis=0).argmax()]]
    steps = np.diff(times[np.isfinite(times)])
    period = estimate_period([times]) if is_regular(steps[steps > 0]) else None
    if not own_times and ((period or 0) < _SHORTEST_STAMPED_PERIOD or np.mean(steps == 0) > 0.2):
        return Shape(channels, statuses, len(times), None, False)
    return Shape(channels, statuses, len(times), period, len(steps) > 0)


def kind_of(shape: Shape, kinds: dict[str, Family]) -> Family:
    return _known_kind(shape, kinds) or Family.of_kind(shape.channels, shape.statuses, shape.period, shape.timed)


def _known_kind(shape: Shape, kinds: dict[str, Family]) -> Family | None:
    channels = set(map(loose, shape.channels))
    fitting = (kind for kind in kinds.values() if kind.timed == shape.timed and kind.has_period(shape.period))
    return next((kind for kind in fitting if set(map(loose, kind.channels)) == channels), None)
