"""Finds a new stream's kind, which is its channels and its period, from its first records."""

from collections.abc import Callable, Iterable, Iterator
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
from lkis_stream.learning.channels import FEWER_CHANNELS, are_too_many, chosen
from lkis_stream.names import listing, loose
from lkis_stream.preparation.tables import is_regular
from lkis_stream.service.ingest.intake import select
from lkis_stream.service.settings import LearnSettings
from lkis_stream.training.data.episodes import MAX_CHANNELS

_ROWS_FOR_KNOWN, _ROWS_FOR_NEW = 4, 32  # to be taken for a known kind, and to found one
_MANY_RECORDS, _ROWS_IN_MANY = 16_384, 6  # a wide stream founds its kind on fewer rows
_MOST_RECORDS, _MOST_BYTES = 65_536, 64 << 20  # of one stream; of all
_SHORTEST_STAMPED_PERIOD = 0.05  # records without a time that come faster than this came in a burst


class Problem(NamedTuple):
    reason: str  # one of `entries.REASONS`
    advice: str


@dataclass
class Newcomer:
    records: Batch
    heard: float = 0.0
    bytes: int = 0
    look_at: int = _ROWS_FOR_KNOWN  # records
    rows: int = 0  # at the last look
    period: float | None = None
    problem: Problem | None = None


class Shape(NamedTuple):
    channels: tuple[str, ...]
    statuses: tuple[str, ...]
    rows: int
    period: float | None
    timed: bool


@dataclass
class Recognition:
    settings: LearnSettings
    reading: InputSettings
    newcomers: dict[str, Newcomer] = field(default_factory=dict)
    nameless: dict[int, tuple[float, Problem]] = field(default_factory=dict)  # by partition, the latest such record
    _bytes: int = 0

    def note_nameless(self, record: Batch, now: float) -> None:
        if rejects := Decoder(("value",), self.reading).decode(record.keys, record.values, record.timestamps).rejects:
            earlier = self.nameless.get(record.partition)
            self.nameless[record.partition] = now, earlier[1] if earlier else Problem("unreadable", rejects[0].detail)

    def add(self, name: str, batch: Batch, records: list[int], now: float) -> None:
        newcomer = self.newcomers.setdefault(name, Newcomer(Batch(batch.partition, [], [], [], [])))
        for column in ("offsets", "keys", "values", "timestamps"):
            getattr(newcomer.records, column).extend(map(getattr(batch, column).__getitem__, records))
        size = sum(len(batch.values[record] or b"") + 150 for record in records)
        newcomer.heard = now
        newcomer.bytes += size
        self._bytes += size

    def settle(self, names: Iterable[str], kinds: Callable[[], list[Family]]) -> Iterator[tuple[str, Family, Batch]]:
        """Those of the streams whose kind is now clear, with their records."""
        for name in names:
            newcomer = self.newcomers[name]
            while newcomer.look_at <= len(newcomer.records.offsets):
                if kind := self._look(name, newcomer, kinds()):
                    yield name, kind, self.forget(name)
                    break
                newcomer.look_at *= 2
                if newcomer.look_at > _MOST_RECORDS:
                    self._start_again(name)
                    break
        for name in list(reversed(self.newcomers)) if self._bytes > _MOST_BYTES else ():
            if self._bytes > _MOST_BYTES:  # the latest start again, so that the earliest get through
                self._start_again(name)

    def forget(self, name: str) -> Batch:
        newcomer = self.newcomers.pop(name)
        self._bytes -= newcomer.bytes
        return newcomer.records

    def _start_again(self, name: str) -> None:
        old = self.newcomers[name]
        self.forget(name)
        if old.problem:
            self.newcomers[name] = Newcomer(
                Batch(old.records.partition, [], [], [], []), old.heard, problem=old.problem
            )

    def _look(self, name: str, newcomer: Newcomer, kinds: list[Family]) -> Family | None:
        shape = self._shape(name, select(newcomer.records, slice(newcomer.look_at)))
        if isinstance(shape, Problem):
            newcomer.problem = newcomer.problem or (shape if newcomer.look_at >= _ROWS_FOR_NEW else None)
            return None
        newcomer.rows, newcomer.period = shape.rows, shape.period
        if newcomer.problem and newcomer.problem.reason != "too_many_channels":
            newcomer.problem = None
        if shape.rows >= _ROWS_FOR_KNOWN and shape.period and (known := _known_kind(shape, kinds)):
            return known
        if shape.rows >= (_ROWS_IN_MANY if newcomer.look_at >= _MANY_RECORDS else _ROWS_FOR_NEW):
            return kind_of(shape, kinds)
        if newcomer.look_at >= _MANY_RECORDS:
            advice = f"it has thousands of channels, and none has come {_ROWS_IN_MANY} times yet; if their names hold "
            newcomer.problem = Problem("too_many_channels", f"{advice}an id, {FEWER_CHANNELS}")
        return None

    def _shape(self, name: str, records: Batch) -> Shape | Problem:
        survey = Survey(self.reading)
        try:
            survey.add(records.values, records.keys)
            found = survey.channels()
        except DataError as error:
            problem, _, _ = str(error).partition("; choose with")
            is_wide = problem != str(error)
            advice = f"{problem}; keep some with input.where" if is_wide else problem
            return Problem("too_many_channels" if is_wide else "unreadable", advice)
        if not found:
            refusal = survey.refusal
            return (
                Problem("unreadable", refusal.detail)
                if refusal
                else Problem("no_numbers", "its records hold no numbers")
            )
        if not (channels := tuple(chosen(found, self.settings))):
            return Problem("none_chosen", f"learn.columns and learn.ignore leave none of {listing(found, 3)}")
        if are_too_many(channels):
            advice = f"a model takes {MAX_CHANNELS:,} channels with names of 80 characters; {FEWER_CHANNELS}"
            return Problem("too_many_channels", advice)
        statuses = tuple(survey.statuses(channels))
        times = _busiest_times(Decoder(channels, self.reading, statuses), name, records)
        return times if isinstance(times, Problem) else shape_of(channels, statuses, times, survey.has_times)


def _busiest_times(decoder: Decoder, name: str, records: Batch) -> Floats | Problem:
    """When the channel with the most values had them. Decoded whole, a wide stream's records would fill the memory."""
    times, columns, detail = [np.empty(0)], [np.empty(0, np.int64)], ""
    for portion in decoder.portions(records.values):
        part = select(records, portion)
        decoded = decoder.decode(part.keys, part.values, part.timestamps)
        rows, given = np.nonzero(~np.isnan(decoded.values))
        own = np.array([stream == name for stream in decoded.streams], bool)[rows]
        times.append(decoded.times[rows[own]])
        columns.append(given[own])
        detail = detail or next((each.detail for each in decoded.rejects), "")
    if not len(column := np.concatenate(columns)):
        return Problem("unreadable", detail) if detail else Problem("no_numbers", "its records hold no numbers")
    return np.asarray(np.concatenate(times)[column == np.bincount(column).argmax()])


def shape_of(channels: tuple[str, ...], statuses: tuple[str, ...], times: Floats, own_times: bool) -> Shape:
    """By the `times` of the channel that has the most values. Without `own_times`, they are those of the records."""
    steps = np.diff(times[np.isfinite(times)])
    period = estimate_period([times]) if is_regular(steps[steps > 0]) else None
    if not own_times and ((period or 0) < _SHORTEST_STAMPED_PERIOD or np.mean(steps == 0) > 0.2):
        return Shape(channels, statuses, len(times), None, False)
    return Shape(channels, statuses, len(times), period, len(steps) > 0)


def kind_of(shape: Shape, kinds: list[Family]) -> Family:
    return _known_kind(shape, kinds) or Family.of_kind(shape.channels, shape.statuses, shape.period, shape.timed)


def _known_kind(shape: Shape, kinds: list[Family]) -> Family | None:
    channels = set(map(loose, shape.channels))
    fitting = (kind for kind in kinds if kind.timed == shape.timed and kind.has_period(shape.period))
    return next((kind for kind in fitting if set(map(loose, kind.channels)) == channels), None)
