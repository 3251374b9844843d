"""Finds the time among a table's columns and reads it."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice, product
from typing import Any

import numpy as np

from lkis_stream import times
from lkis_stream.arrays import Floats, Ints
from lkis_stream.errors import DataError
from lkis_stream.formats.history.read_options import NO_TIME_COLUMN, ReadOptions
from lkis_stream.formats.history.table import CellBlock, Cells, Oddities, Table, as_text
from lkis_stream.formats.history.values import DecimalMarks, codes, to_floats
from lkis_stream.names import fold, quote, squeezed, words
from lkis_stream.numerals import is_missing

_EXCEL_1970 = 25_569  # spreadsheets count days from 1899-12-30
_SPREADSHEET_DAYS = (30_000, 60_000)
_PARTS = (  # the names of each part of a time, and its least and greatest value
    ("year yyyy yy yr jahr annee année ano año anno", 0, 2100),
    ("month mm mo mon monat mois mes mese", 1, 12),
    ("day dd dy tag jour dia día giorno", 1, 31),
    ("hour hh hr he hourending stunde heure hora ora", 0, 24),
    ("minute mm mi mn min minuto", 0, 59),
    ("second ss sec sekunde", 0, 60),
)
_DAY_OF_YEAR = ("day", "doy", "dayofyear", "jday", "julianday", "hour", "hhmm")
_ORDERS: tuple[times.DateOrder, ...] = ("dmy", "mdy")
_ZONE_IN_NAME = re.compile(
    r"(?i:\b(?:gmt|utc) ?[+-]\d\d?(?::?\d\d)?\b)|\b(?:[ECMP][SD]T|[CEW]ES?T|MES?Z|BST|JST|KST|AE[SD]T)\b"
)
_ZONE_IN_CELL = re.compile(r":\d\d(?:[.,]\d+)? ?(?:[ap]m ?)?(?:[+-]\d|(?![ap]\.?m)[a-z])", re.IGNORECASE)
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds", "min": "minutes"}
_UNIT_NAMES |= {"h": "hours", "d": "days", "excel": "spreadsheet days"}


@dataclass(frozen=True)
class TimeColumns:
    """One column, or several that `template` makes one date of."""

    columns: tuple[int, ...]
    unit: str | None = None  # None: dates
    decimal: str = "."
    order: times.DateOrder | None = None
    template: str = "{}"
    clock_only: bool = False
    are_ranges: bool = False
    near: float | None = None  # for dates without a year: a time close to the first
    shift: float = 0.0  # seconds to add to dates: for a zone in the column's name, or a day above the table

    def cells(self, block: CellBlock) -> Cells:
        cells = block.columns[self.columns[0]]
        if len(self.columns) > 1:
            days, *rest = (as_text(block.columns[column]) for column in self.columns)
            days = [day.removesuffix("00:00:00") for day in days]
            cells = [self.template.format(*map(str.strip, row)).strip() for row in zip(days, *rest, strict=True)]
        return list(map(times.range_start, cells)) if self.are_ranges else cells

    def read(self, block: CellBlock, before: Sequence[float] = ()) -> tuple[Floats, list[int]]:
        """Seconds, and the rows whose time cannot be read, which are NaN. `before` is the last time so far, if any."""
        cells = self.cells(block)
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":
            elapsed = cells - np.datetime64(0, "s") if cells.dtype.kind == "M" else cells
            return elapsed / np.timedelta64(1, "s"), []
        if self.unit is None:
            dates = list(self._dates(as_text(cells), before[0] if before and self.near else self.near))
            seconds = np.array(dates, np.float64) + self.shift
            if self.clock_only and (known := np.isfinite(seconds)).any():  # carry on past midnight
                seconds[known] = np.unwrap(np.r_[before, seconds[known]], period=times.DAY)[len(before) :]
            return seconds, [row for row, date in enumerate(dates) if date is None]
        numbers, unread = to_floats(cells, self.decimal)
        if self.unit == "excel":
            numbers = np.round((numbers - _EXCEL_1970) * times.DAY, 3)
        else:
            numbers = times.epoch_seconds(numbers, None if self.unit == "epoch" else self.unit)  # type: ignore[arg-type]
        return np.where(np.abs(numbers) < times.MAX_SECONDS, numbers, np.nan), unread

    def read_on(
        self, blocks: Iterable[CellBlock], table: Table, oddities: Oddities
    ) -> Iterator[tuple[CellBlock, Floats]]:
        """One block after another, each with its times."""
        before: list[float] = []
        for block in blocks:
            seconds, unread = self.read(block, before)
            if unread:
                place = table.place(block, unread[0], self.cells(block)[unread[0]])
                if len(unread) > max(0.2 * len(seconds), 10):
                    raise DataError(
                        f"{place} and many times after it cannot be read like those above; see --date-order"
                    )
                oddities.add("times that cannot be read, whose rows follow the one before", place, len(unread))
            before = seconds[np.isfinite(seconds)][-1:].tolist() or before
            yield block, seconds

    def _dates(self, cells: Sequence[str], near: float | None) -> Iterator[float | None]:
        for cell in cells:
            try:
                if near is None:
                    yield times.parse_date(cell, self.order)
                else:
                    yield (near := times.parse_without_year(cell, self.order, near))
            except ValueError:
                yield math.nan if is_missing(cell) else None

    def reading(self, table: Table) -> dict[str, Any]:
        """For a model to remember. An order of dates goes with their separator, as in d.m.y."""
        names = [table.names[column] for column in self.columns]
        reading: dict[str, Any] = {"time_column": names} if all(names) else {}
        first = " ".join(as_text(table.head.columns[self.columns[0]][:9]))
        if self.order and (spelling := times.date_format(first, self.order)):
            reading["date_format"] = spelling
        return reading

    def describe(self, table: Table) -> str:
        names = " and ".join(quote(table.label(column)) for column in self.columns)
        order = {"dmy": "day first", "mdy": "month first"}.get(self.order or "")
        how = _UNIT_NAMES.get(self.unit or "") or order
        if self.shift and not self.clock_only:
            how = ", ".join(filter(None, [how, f"at UTC{-self.shift / 3600:+g}"]))
        return f"{names} ({how})" if how else names


def steps_by_key(seconds: Floats, keys: Ints) -> Floats:
    """The steps between neighbouring rows of each stream."""
    order = np.argsort(keys, kind="stable")
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(seconds[order])[np.diff(keys[order]) == 0]
    return steps[np.isfinite(steps)]


class TimeFinder:
    def __init__(self, table: Table, options: ReadOptions, marks: DecimalMarks) -> None:
        self._table, self._options, self._marks = table, options, marks
        self.keys = np.zeros(len(table.head.lines), np.int64)  # tell apart the streams or series in the head

    def find(self, free: Sequence[int], has_values: bool) -> TimeColumns | None:
        """As told, by its name if its content agrees, or by content alone. `has_values`: beside the free columns."""
        if (told := self._options.time_column) is not None:
            is_none = fold(told) == NO_TIME_COLUMN
            return None if is_none else self._use(self._table.known.require(told, "--time-column"), free)
        ranks = {column: rank for column in free if (rank := self._rank(column)) is not None}
        ranked = sorted(ranks, key=ranks.__getitem__)
        timed = (column for column in ranked if self.is_time(column))
        may_count = has_values or len(free) > 1
        unnamed = (c for c in free if self._holds_dates(c) or (may_count and self._counts_time(c, named=False)))
        found = next(chain(timed, unnamed), None)
        doubtful = (column for column in [*ranked, *free] if self._seems_timed(column, free))
        found = next(chain(self._date_parts(free), doubtful), None) if found is None else found
        return None if found is None else self._use(found, free)

    def _use(self, column: int, free: Sequence[int]) -> TimeColumns:
        """With those of the free columns that hold the rest of its time."""
        cells, others = self._table.head.columns[column], [other for other in free if other != column]
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "m":
            return TimeColumns((column,))
        columns, parts = [column], self._date_parts(sorted([column, *others]))
        if self._is_clock(column):
            columns = [*([other for other in others if self._is_day(other)][:1] or parts), column]
        elif self._is_day(column) or column in parts:
            columns = [*parts] if column in parts else columns
            clocks = [other for other in others if self._is_clock(other)]
            columns += clocks[:1] or self._clock_parts(columns, others)
        elif not self._holds_dates(column):
            return self._without_year(column) or self._numeric(column)
        ranges = times.are_ranges(self._sample(columns[-1]))
        if self._is_clock(columns[0]):
            return TimeColumns((column,), clock_only=True, are_ranges=ranges, shift=self._day_above())
        day = "{}-{}-{}" if columns[:3] == parts else "{}"
        clock = ":".join(["{}"] * (len(columns) - day.count("{}")))
        clock += ":0" * (clock == "{}" and not self._is_clock(columns[-1]))
        found = TimeColumns(tuple(columns), template=f"{day} {clock}", are_ranges=ranges, shift=self._zone(columns))
        return replace(found, order="ymd" if day != "{}" else self._options.date_order or self._date_order(found))

    def is_time(self, column: int) -> bool:
        return self._holds_dates(column) or self.is_counter_of_time(column)

    def is_counter_of_time(self, column: int) -> bool:
        return self._rank(column) is not None and self._counts_time(column, named=True)

    def _rank(self, column: int) -> int | None:
        if (name := self._table.names[column]) == "X_Value" or squeezed(name) in self._table.layout.times:  # LabVIEW's
            return 0
        rank = times.time_name_rank(" ".join(word for word in words(name) if word != "raw"))
        return None if rank is None else rank + ("raw" in words(name))  # PRTG gives the time twice

    def _part(self, place: int, among: Sequence[int], after: int | None) -> int | None:
        """The column with this part of a time: by its name, or else the one `after` another. Its values must fit."""
        names, least, most = _PARTS[place]
        named = [column for column in among if squeezed(self._table.names[column]) in names.split()]
        for column in named + [column for column in among if column - 1 == after]:
            numbers = to_floats(self._sample(column), ".")[0]
            fits = (numbers >= (least if named or place else 1950)) & (numbers <= most)
            if np.sum(fits & ((numbers == np.floor(numbers)) | (place == 5))) > 0.9 * len(numbers):
                return column
        return None

    def _date_parts(self, free: Sequence[int]) -> list[int]:
        """The columns of the year, the month and the day. Without a header, they come first."""
        parts: list[int] = []
        for place in range(3):
            after = parts[-1] if parts else None if any(self._table.names) else -1
            if (column := self._part(place, [other for other in free if other not in parts], after)) is None:
                return []
            parts.append(column)
        steps = steps_by_key(np.dot([372, 31, 1], [self.numbers(column) for column in parts]), self.keys)
        is_named = squeezed(self._table.names[parts[2]]) in _PARTS[2][0].split()
        return parts if is_named or 20 * min(np.sum(steps > 0), np.sum(steps < 0)) <= np.sum(steps != 0) else []

    def _clock_parts(self, day: list[int], free: Sequence[int]) -> list[int]:
        """The columns of the hour, the minute and the second, as far as their names or repeated times call for them."""
        parts: list[int] = []
        for place in range(3, 6):
            stamps = codes(self._table.head, day + parts)
            repeats = 3 * np.sum(steps_by_key(stamps.astype(float), self.keys) == 0) > len(stamps)
            after = (day + parts)[-1] if repeats and len(day) > 1 else None
            column = self._part(place, [other for other in free if other not in day + parts], after)
            if column is None or (len(day) == 1 and not (repeats or parts)):
                break
            parts.append(column)
        return parts

    def _seems_timed(self, column: int, free: Sequence[int]) -> bool:
        """Whether a column that was not understood is still too much like a time to go on without."""
        sample, names = self._sample(column), self._table.names
        if self._part(0, [column], None) is not None and any(squeezed(names[c]) in _DAY_OF_YEAR for c in free):
            raise self._not_a_time(column, "a year without a month and a day of the month")
        if not sample or len(to_floats(sample, self._marks.likely(column))[1]) < len(sample):
            return False
        is_like = sum(times.looks_like_a_time(cell) or times.lacks_year(cell) for cell in sample) > 0.6 * len(sample)
        return (is_like and len(set(sample)) > 1) or self._rank(column) is not None

    def _day_above(self) -> float:
        with suppress(ValueError):  # the time of day serves without it
            if self._table.has_day_above:
                return times.parse_date(next(times.dates_in(self._table.preamble), ""), self._options.date_order)
        return 0.0

    def _without_year(self, column: int) -> TimeColumns | None:
        """Of the dates above the table and the orders, those are taken that put the first row nearest to its date."""
        if not (sample := self._sample(column)) or sum(map(times.lacks_year, sample)) <= 0.6 * len(sample):
            return None
        fits, orders = [], [self._options.date_order] if self._options.date_order else _ORDERS
        for above, order in product(times.dates_in(self._table.preamble), orders):
            with suppress(ValueError):
                near = times.parse_date(above, order)
                first, *_ = (times.parse_without_year(cell, order, near) for cell in sample if times.lacks_year(cell))
                fits.append((abs(first - near), order, near, above))
        if not fits:
            raise self._not_a_time(column, "a date without a year, and no date above the table gives one")
        _, order, near, above = min(fits)
        return TimeColumns((column,), order=order, near=near, shift=self._zone([column], above))

    def _zone(self, columns: list[int], above: str = "") -> float:
        """As in `Date Time, GMT-05:00`. A zone in the cells goes first."""
        zone = _ZONE_IN_NAME.search(" ".join([*(self._table.names[c] for c in columns), above]).replace("−", "-"))
        sample = self._sample(columns[-1])
        if zone is None or not all(":" in cell for cell in sample) or any(map(_ZONE_IN_CELL.search, sample)):
            return 0.0
        return times.parse_date(f"1970-01-01 00:00 {zone[0].replace(' ', '')}")

    def _sample(self, column: int) -> list[str]:
        cells = self._table.head.columns[column]
        spread = as_text(cells[:: max(len(cells) // 50, 1)])
        return [cell.strip() for cell in spread if not is_missing(cell)]

    def _holds_dates(self, column: int) -> bool:
        cells = self._table.head.columns[column]
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
            return True
        sample = self._sample(column)
        is_named = self._rank(column) is not None
        compact = [cell for cell in sample if times.is_compact_date(cell) and (is_named or len(cell) > 8)]
        return sum(map(times.is_date, sample)) + len(compact) * (not self._options.time_unit) > 0.6 * len(sample)

    def _is_clock(self, column: int) -> bool:
        sample = self._sample(column)
        return sum(times.is_clock_only(times.range_start(cell)) for cell in sample) > 0.6 * len(sample)

    def _is_day(self, column: int) -> bool:
        has_clock = (re.search(r":|\d{9}", cell.removesuffix("00:00:00")) for cell in self._sample(column))
        return self._holds_dates(column) and not any(has_clock)

    def numbers(self, column: int) -> Floats:
        return to_floats(self._table.head.columns[column], self._marks.likely(column))[0]

    def _counts_time(self, column: int, named: bool) -> bool:
        cells, name = self._table.head.columns[column], self._table.names[column]
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "m":
            return named or column == 0
        numbers = self.numbers(column)
        return times.counts_time(name, numbers, steps_by_key(numbers, self.keys), named, first=column == 0)

    def _numeric(self, column: int) -> TimeColumns:
        numbers, name = self.numbers(column), self._table.names[column]
        numbers = numbers[np.isfinite(numbers)]
        if not len(numbers):
            raise self._not_a_time(column)
        unit = self._options.time_unit or times.unit_in_name(name) or self._spreadsheet_unit(column, numbers)
        return TimeColumns((column,), unit or times.unit_by_size(numbers) or "epoch", self._marks.certain(column))

    def _spreadsheet_unit(self, column: int, numbers: Floats) -> str | None:
        """45352.5 is noon of 1 March 2024 to a spreadsheet, but may as well count seconds."""
        if not _SPREADSHEET_DAYS[0] < numbers.min() <= numbers.max() < _SPREADSHEET_DAYS[1]:
            return None
        if {"date", "datetime", "datum"} & set(words(self._table.names[column])):
            return "excel"
        # Fractions of a day have endless decimals, yet come to whole seconds or, if rounded, nearly to whole minutes.
        if not _are_multiples(numbers, 1e-4, 1e-9):
            seconds = numbers * times.DAY
            return "excel" if _are_multiples(seconds, 1, 0.1) or _are_multiples(seconds, 60, 0.5) else None
        if _are_multiples(numbers, 1, 0) or not _are_multiples(numbers, 1 / 16, 0):
            return None
        raise DataError(
            f"{quote(self._table.label(column))}: {numbers[numbers % 1 != 0][0]} could be a spreadsheet's date or "
            "count seconds; pass --time-unit excel or --time-unit s"
        )

    def _not_a_time(self, column: int, what: str = "not a time that can be read") -> DataError:
        example = quote(next(iter(self._sample(column)), ""))
        return DataError(
            f"{quote(self._table.label(column))} holds {example}, which is {what}; write it like "
            "2024-01-31 23:59:00, or pass --time-column with another column or `none`"
        )

    def _date_order(self, found: TimeColumns) -> times.DateOrder | None:
        table = self._table
        if not any(times.date_format(cell, "dmy") for cell in self._sample(found.columns[0])):
            return None
        cells = chain.from_iterable(as_text(found.cells(block)) for block in table.blocks())
        try:
            return times.date_order(cells, table.remembered.get("date_format", ""))
        except times.AmbiguousDate as doubt:
            line = next(islice(chain.from_iterable(block.lines for block in table.blocks()), doubt.row, None))
            raise DataError(
                f"{table.line_word} {line}, {quote(table.label(found.columns[0]))}: {doubt}, and no date in the file "
                "tells; pass --date-order dmy or --date-order mdy"
            ) from None


def _are_multiples(numbers: Floats, step: float, tolerance: float) -> bool:
    return bool(np.all(np.abs(numbers - step * np.round(numbers / step)) <= tolerance))
