"""Finds the time among a table's columns and reads it."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lkis_stream import times
from lkis_stream.arrays import Floats, Ints
from lkis_stream.errors import DataError
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.table import CellBlock, Cells, Oddities, Table, as_text
from lkis_stream.formats.history.values import DecimalMarks, to_floats
from lkis_stream.names import fold, quote, words
from lkis_stream.numerals import is_missing

_EXCEL_1970 = 25_569  # spreadsheets count days from 1899-12-30
_SPREADSHEET_DAYS = (30_000, 60_000)
_CALENDAR_PARTS = ("year", "month", "day", "hour", "minute", "second")
_NUMERIC_DATE = re.compile(r"(?<![\d:./-])(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_ORDERS: tuple[times.DateOrder, ...] = ("dmy", "mdy")
_ZONE_IN_NAME = re.compile(
    r"(?i:\b(?:gmt|utc) ?[+-]\d\d?(?::?\d\d)?\b)|\b(?:[ECMP][SD]T|[CEW]ES?T|MES?Z|BST|JST|KST|AE[SD]T)\b"
)
_ZONE_IN_CELL = re.compile(r":\d\d(?:[.,]\d+)? ?(?:[ap]m ?)?(?:[+-]\d|(?![ap]\.?m)[a-z])", re.IGNORECASE)
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds", "min": "minutes"}
_UNIT_NAMES |= {"h": "hours", "d": "days", "excel": "spreadsheet days"}


@dataclass(frozen=True)
class TimeColumns:
    """One column, a date and a clock time, or a column for each part from the year down."""

    columns: tuple[int, ...]
    unit: str | None = None  # None: dates
    decimal: str = "."
    order: times.DateOrder | None = None
    clock_only: bool = False
    shift: float = 0.0  # seconds to add to dates: for a zone in the column's name, or a day above the table

    def cells(self, block: CellBlock) -> Cells:
        if len(self.columns) == 1:
            return block.columns[self.columns[0]]
        parts = [as_text(block.columns[column]) for column in self.columns]
        if len(parts) == 2:
            return [f"{day.removesuffix('00:00:00')} {clock}".strip() for day, clock in zip(*parts, strict=True)]
        return ["{}-{}-{} {}:{}:{}".format(*map(str.strip, row), 0, 0, 0) for row in zip(*parts, strict=True)]

    def read(self, block: CellBlock) -> tuple[Floats, list[int]]:
        """Seconds, and the rows whose time cannot be read. Those are NaN, as missing times are."""
        cells = self.cells(block)
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":
            elapsed = cells - np.datetime64(0, "s") if cells.dtype.kind == "M" else cells
            return elapsed / np.timedelta64(1, "s"), []
        if self.unit is None:
            seconds = [self._date(cell) for cell in as_text(cells)]
            return np.array(seconds, np.float64) + self.shift, [
                row for row, second in enumerate(seconds) if second is None
            ]
        numbers, unread = to_floats(cells, self.decimal)
        if self.unit == "excel":
            numbers = np.round((numbers - _EXCEL_1970) * times.DAY, 3)
        else:
            numbers = times.epoch_seconds(numbers, None if self.unit == "epoch" else self.unit)  # type: ignore[arg-type]
        return np.where(np.abs(numbers) < times.MAX_SECONDS, numbers, np.nan), unread

    def read_on(self, block: CellBlock, clock: Floats, table: Table, oddities: Oddities) -> tuple[Floats, Floats]:
        """As `read`, for one block after another. `clock` is the second result for the block before, or empty."""
        seconds, unread = self.read(block)
        if unread:
            place = f"{table.line_word} {block.lines[unread[0]]}, {quote(self.cells(block)[unread[0]])}"
            if len(unread) > max(0.2 * len(seconds), 10):
                raise DataError(f"{place} and many times after it cannot be read like those above; see --date-order")
            oddities.add("times that cannot be read, whose rows follow the one before", place, len(unread))
        if self.clock_only and (known := np.isfinite(seconds)).any():
            unwrapped = np.unwrap(np.r_[clock, seconds[known]], period=times.DAY)  # carry on past midnight
            seconds[known], clock = unwrapped[len(clock) :], unwrapped[-1:]
        return seconds, clock

    def _date(self, cell: str) -> float | None:
        try:
            return times.parse_date(cell, self.order)
        except ValueError:
            return math.nan if is_missing(cell) else None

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
    def __init__(self, table: Table, options: ReadOptions, marks: DecimalMarks, keys: Ints) -> None:
        self._table, self._options, self._marks, self._keys = table, options, marks, keys

    def find(self, free: Sequence[int]) -> TimeColumns | None:
        """By its name if its content agrees, or else by its content alone."""
        names = ["time" if name == "X_Value" else name for name in self._table.names]  # LabVIEW's
        ranked = sorted((rank, c) for c in free if (rank := times.time_name_rank(names[c])) is not None)
        if any(self._is_scaled_days(column) for _, column in ranked) and any(map(self._holds_dates, free)):
            ranked = [(rank, column) for rank, column in ranked if not self._is_scaled_days(column)]
            free = [column for column in free if not self._is_scaled_days(column)]
        for column in [column for _, column in ranked]:
            if self._holds_dates(column) or self.counts_time(column, named=True):
                return self.use(column, free)
        for column in free:
            if self._holds_dates(column) or (len(free) > 1 and self.counts_time(column, named=False)):
                return self.use(column, free)
        by_name = {fold(names[column]): column for column in free}
        parts = [by_name.get(part) for part in _CALENDAR_PARTS]
        if len(present := [*parts, None][: [*parts, None].index(None)]) >= 3:
            return TimeColumns(tuple(column for column in present if column is not None))
        for _, column in ranked:
            if (sample := self._sample(column)) and len(to_floats(sample, self._marks.likely(column))[1]) == len(
                sample
            ):
                raise self._not_a_time(column)
        return None

    def use(self, column: int, free: Sequence[int]) -> TimeColumns:
        cells = self._table.head.columns[column]
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "m":
            return TimeColumns((column,))
        if not self._holds_dates(column):
            return self._numeric(column)
        columns: tuple[int, ...] = (column,)
        others = [other for other in free if other != column]
        if self._is_clock(column):
            days = [other for other in others if self._holds_dates(other) and self._is_day(other)]
            if not days:
                return TimeColumns(columns, clock_only=True, shift=self._day_above())
            columns = (days[0], column)
        elif self._is_day(column) and (clocks := [other for other in others if self._is_clock(other)]):
            columns = (column, clocks[0])
        found = TimeColumns(columns, shift=self._zone_in_name(columns))
        return replace(found, order=self._options.date_order or self._date_order(found))

    def _day_above(self) -> float:
        try:
            return times.parse_date(self._table.day or "", self._options.date_order)
        except ValueError:
            return 0.0  # the time of day serves without it

    def _zone_in_name(self, columns: tuple[int, ...]) -> float:
        """As in `Date Time, GMT-05:00`. A zone in the cells goes first."""
        zone = _ZONE_IN_NAME.search(" ".join(self._table.names[column] for column in columns).replace("−", "-"))
        sample = self._sample(columns[-1])
        if zone is None or not all(":" in cell for cell in sample) or any(map(_ZONE_IN_CELL.search, sample)):
            return 0.0
        return times.parse_date(f"1970-01-01 00:00 {zone[0].replace(' ', '')}")

    def is_time(self, column: int) -> bool:
        """For the columns beside the one that is used."""
        is_named = times.time_name_rank(self._table.names[column]) is not None
        return self._holds_dates(column) or (is_named and self.counts_time(column, named=True))

    def _is_scaled_days(self, column: int) -> bool:
        """WinCC's `Time_ms` counts millionths of a spreadsheet's day."""
        if times.unit_in_name(self._table.names[column]) != "ms":
            return False
        days = (numbers := self._numbers(column))[np.isfinite(numbers)] / 1e6
        return len(days) > 0 and bool(_SPREADSHEET_DAYS[0] < np.median(days) < _SPREADSHEET_DAYS[1])

    def _sample(self, column: int) -> list[str]:
        cells = self._table.head.columns[column]
        spread = as_text(cells[:: max(len(cells) // 50, 1)])
        return [cell.strip() for cell in spread if not is_missing(cell)]

    def _holds_dates(self, column: int) -> bool:
        cells = self._table.head.columns[column]
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
            return True
        sample = self._sample(column)
        named = times.time_name_rank(self._table.names[column]) is not None and not self._options.time_unit
        dates = sum(times.is_date(cell) or (named and times.is_compact_date(cell)) for cell in sample)
        return dates > 0.6 * len(sample)

    def _is_clock(self, column: int) -> bool:
        sample = self._sample(column)
        return sum(map(times.is_clock_only, sample)) > 0.6 * len(sample)

    def _is_day(self, column: int) -> bool:
        return all(":" not in cell.removesuffix("00:00:00") for cell in self._sample(column))

    def _numbers(self, column: int) -> Floats:
        return to_floats(self._table.head.columns[column], self._marks.likely(column))[0]

    def counts_time(self, column: int, named: bool) -> bool:
        """A column called `time` may be a response time, and `T` a temperature. Those do not run one way."""
        cells, name = self._table.head.columns[column], self._table.names[column]
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "m":
            return named or column == 0
        numbers = self._numbers(column)
        return times.counts_time(name, numbers, steps_by_key(numbers, self._keys), named, first=column == 0)

    def _numeric(self, column: int) -> TimeColumns:
        numbers, name = self._numbers(column), self._table.names[column]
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

    def _not_a_time(self, column: int) -> DataError:
        example = quote(next(iter(self._sample(column)), ""))
        return DataError(
            f"{quote(self._table.label(column))} holds {example}, which is not a time that can be read; write it like "
            "2024-01-31 23:59:00, or pass --time-column with another column or `none`"
        )

    def _numeric_dates(self, column: int) -> Iterator[tuple[int, re.Match[str]]]:
        """Each new date of the form 03/04/2024, through the whole file."""
        previous = None
        for block in self._table.read(Oddities()):
            for line, cell in zip(block.lines, as_text(block.columns[column]), strict=True):
                if (date := _NUMERIC_DATE.search(cell)) and date[0] != previous:
                    previous = date[0]
                    yield line, date

    def _date_order(self, found: TimeColumns) -> times.DateOrder | None:
        column = found.columns[0]
        if not any(_NUMERIC_DATE.search(cell) for cell in self._sample(column)):
            return None
        doubt, first = None, None
        for line, date in self._numeric_dates(column):
            first = first or date
            left, middle = int(date[1]), int(date[3])
            if len(date[4]) == 2 and date is not first and date.group(1, 3) == first.group(1, 3):
                return "ymd"  # from one date to the next it is the last part that changes
            if middle > 12:
                return "mdy"
            if left > 12 and (len(date[4]) == 4 or date is not first):
                return "dmy"
            if left != middle and left <= 12 and date[2] != ".":
                doubt = doubt or (line, date[0])
        if doubt:
            raise DataError(
                f"{self._table.line_word} {doubt[0]}, {quote(self._table.label(column))}: {quote(doubt[1])} could be "
                "day/month or month/day, and no date in the file tells; pass --date-order dmy or --date-order mdy"
            )
        return "mdy" if self._runs_on_month_first(found) else "dmy"

    def _runs_on_month_first(self, found: TimeColumns) -> bool:
        """Dots mostly mean day first, but not if the rows then leap a month at each midnight."""
        day_first, month_first = (
            np.diff(np.unique(replace(found, order=o).read(self._table.head)[0])) for o in _ORDERS
        )
        if len(month_first) < 3 or len(day_first) < 3 or not (usual := np.nanmedian(month_first)) < times.DAY:
            return False
        return bool(np.nanmax(day_first) > 27 * times.DAY and np.nanmax(month_first) < max(5 * usual, times.DAY / 2))


def _are_multiples(numbers: Floats, step: float, tolerance: float) -> bool:
    return bool(np.all(np.abs(numbers - step * np.round(numbers / step)) <= tolerance))
