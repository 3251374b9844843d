"""The fast path. The first record of each series is read the general way, and what it gave is remembered.

A layout takes a record only if it is sure to give the general result, so it never matters which path a record took.
"""

import math
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, compress
from operator import attrgetter, call
from typing import Any

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.formats.codecs import parse_payload
from lkis_stream.formats.codecs.refusal import Refusal, SkipReason
from lkis_stream.formats.records.changes import DAY_MICROSECONDS
from lkis_stream.formats.records.decoded import Decoded, RawBatch, Skipped, spread
from lkis_stream.formats.records.samples import Origin, SampleReader, describe
from lkis_stream.formats.records.splitters import MISFIT, Getter, Splitter, only_sample
from lkis_stream.preparation.rules import BAD
from lkis_stream.times import MAX_SECONDS, epoch_seconds

MEMORY_BYTES = 128 << 20  # of remembered series, after which all are forgotten
_BYTES_PER_SERIES = 400  # and twice the length of what identifies it


@dataclass(frozen=True, slots=True)
class _Known:
    """What every record of one series gives."""

    stream: str = ""  # if the payload names it
    keyless: str | None = None  # the stream of a record without a key
    columns: tuple[int, ...] = ()  # none if it is skipped or must go the general way
    pick: Getter = tuple  # their cells
    series: int = 0
    skip: tuple[SkipReason, str] | None = None


def _each(known: list[_Known], field: str) -> list[Any]:
    return list(map(attrgetter(field), known))


class Layout:
    def __init__(self, splitter: Splitter, reader: SampleReader) -> None:
        self._splitter, self._reader = splitter, reader
        self._known: dict[Hashable, _Known] = {}
        self._bytes = 0
        self._shared = lru_cache(maxsize=1024)(lambda columns: columns)  # by the streams that send the same channels

    def fits(self, raw: bytes) -> bool:
        with suppress(*MISFIT):
            self._splitter.decode(raw)
            return True
        return False

    def read(self, batch: RawBatch, pending: list[int], parts: list[Decoded]) -> list[int]:
        """Adds to `parts` what fits the layout, and returns the other records."""
        rows, misfits, decode, raws = [], [], self._splitter.decode, batch.values
        for index in pending:
            try:
                rows.append(decode(raws[index]))
            except MISFIT:
                misfits.append(index)
        if not rows:
            return pending
        records = np.setdiff1d(pending, misfits, assume_unique=True) if misfits else np.array(pending, np.int64)
        known = self._look_up(rows, records, batch)
        streams: list[Any] = batch.key_names_of(records)
        if not all(streams) or any(_each(known, "stream")):
            names = zip(_each(known, "stream"), streams, _each(known, "keyless"), strict=True)
            streams = [None if key is None else own or key or other for own, key, other in names]
        skipped, columns = [], _each(known, "columns")
        if not (all(streams) and all(columns)):
            used = [bool(stream and own) for stream, own in zip(streams, columns, strict=True)]
            for index, stream, each, is_used in zip(records.tolist(), streams, known, used, strict=True):
                if stream and each.skip:
                    skipped.append(Skipped(index, each.skip[0], stream, each.skip[1]))
                elif not is_used:
                    misfits.append(index)
            rows, streams, known, columns = (list(compress(each, used)) for each in (rows, streams, known, columns))
            records = records[used]
        times, series = self._times(rows, batch.stamps[records]), np.array(_each(known, "series"), np.int64)
        cells = map(call, _each(known, "pick"), rows)
        values, is_read = self._values(cells, columns, series > 0)
        if not (sound := is_read & ~np.isinf(times)).all():
            misfits += records[~sound].tolist()
            records, times, values, series = records[sound], times[sound], values[sound], series[sound]
            streams = list(compress(streams, sound))
        parts.append(Decoded(records, streams, times, values, series, skipped=skipped))
        return sorted(misfits)

    def _times(self, rows: list[Any], fallback: Floats) -> Floats:
        """Infinite where the general path must decide."""
        splitter, plan = self._splitter, self._splitter.plan

        def from_text(stamp: str, otherwise: float) -> float:
            try:
                return self._reader.time(stamp, plan.time_unit, otherwise)
            except Refusal:
                return math.inf

        if plan.time is None:
            return fallback
        if splitter.has_text_time:
            return np.fromiter(map(from_text, map(splitter.time, rows), fallback.tolist()), float, len(rows))
        stamps = np.fromiter(map(splitter.time, rows), float, len(rows))
        times = epoch_seconds(stamps, plan.time_unit)
        if plan.may_split_time:
            times[stamps < DAY_MICROSECONDS] = np.inf
        return np.where(np.isnan(stamps), fallback, np.where(np.abs(times) < MAX_SECONDS, times, np.inf))

    def _values(self, cells: Iterable[Any], columns: list[tuple[int, ...]], is_named: Bools) -> tuple[Floats, Bools]:
        """And which of the rows they are right for. Only a null in a flat sample is plainly a missing value."""
        may_be_text, is_read = self._splitter.may_have_text, np.ones(len(columns), bool)
        cells = cells if self._splitter.has_one_cell else chain.from_iterable(cells)
        if may_be_text and str in set(map(type, cells := list(cells))):
            cells = map(self._number, cells)
        numbers = np.fromiter(cells, np.float64, sum(map(len, columns)))
        if (unread := np.isnan(numbers)).any():
            rows = np.repeat(np.arange(len(columns)), list(map(len, columns)))[unread]
            is_read[rows if may_be_text else rows[is_named[rows]]] = False
        return spread(columns, numbers, len(self._reader.channels)), is_read

    def _number(self, cell: Any) -> float | None:
        try:
            return self._reader.number(cell)
        except Refusal:
            return None

    def _look_up(self, rows: list[Any], records: Any, batch: RawBatch) -> list[_Known]:
        with suppress(KeyError):
            return list(map(self._known.__getitem__, map(self._splitter.identity, rows)))
        return [self._meet(row, batch.values[index]) for row, index in zip(rows, records.tolist(), strict=True)]

    def _meet(self, row: Any, raw: bytes) -> _Known:
        if (identity := self._splitter.identity(row)) not in self._known:
            if self._bytes > MEMORY_BYTES:
                self._known.clear()
                self._bytes = 0
            self._bytes += _BYTES_PER_SERIES + 2 * len(repr(identity))
            self._known[identity] = _Known()
            with suppress(Refusal, ValueError):
                self._known[identity] = self._read_generally(row, raw)
        return self._known[identity]

    def _read_generally(self, row: Any, raw: bytes) -> _Known:
        reader, usual = self._reader, self._splitter.plan
        fields, plan = only_sample(parse_payload(raw, reader.settings), reader)
        cells = self._splitter.cells(row, fields)
        if (plan.time, plan.time_unit) != (usual.time, usual.time_unit) or not cells.keys().isdisjoint(plan.deciding):
            raise ValueError("another layout")
        names = reader.named_stream(fields, plan), None if reader.settings.stream else reader.stream(fields, plan, "")
        if not reader.is_wanted(fields, plan, Origin("", math.nan)):
            return _Known(*names, skip=("filtered", describe(fields, plan)))
        if not (route := reader.route(fields, plan)).columns:
            return _Known(*names, skip=("other_channels", describe(fields, plan)))
        if not (reader.status_columns.isdisjoint(route.columns) and cells.keys() >= set(route.paths)):
            raise ValueError("not plain numbers")
        if self._splitter.has_one_cell and len(route.paths) > 1:
            raise ValueError("one value for several channels")
        bad = BAD if self._splitter.has_one_cell else (BAD,) * len(route.paths)
        pick = (lambda _: bad) if route.is_bad else self._splitter.picker(tuple(map(cells.get, route.paths)))
        return _Known(*names, self._shared(route.columns), pick, route.series)
