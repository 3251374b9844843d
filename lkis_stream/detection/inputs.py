"""Turns what Python callers pass (arrays, lists, data frames) into plain arrays."""

import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.errors import DataError
from lkis_stream.names import LABELS, OTHER_LABELS, default_names, find, listing, quote, squeezed
from lkis_stream.numerals import is_missing, parse_number
from lkis_stream.times import (
    counts_time,
    epoch_seconds,
    is_compact_date,
    parse_dates,
    time_name_rank,
    unit_by_size,
    unit_in_name,
)


@dataclass(frozen=True)
class Measurements:
    values: Floats  # (T, r)
    times: Floats  # (T,) seconds, NaN where unknown
    names: tuple[str, ...] | None


def require_distinct(names: Sequence[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"the channel name {twice[0]!r} stands twice")


def _numbers(values: Any, what: str) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if isinstance(values, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(values), np.nan, values.data)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be real numbers in rows of equal length: {error}") from None


def _holds_dates(column: Any) -> bool:
    return str(getattr(column, "dtype", "")).lower().startswith("date")


def _seconds(times: Any) -> Floats:
    zoned = getattr(getattr(times, "dtype", None), "tz", None)  # pandas converts these to UTC when asked
    array = np.asarray(times, "datetime64[ns]" if zoned else None)
    if array.dtype.kind == "M":
        return np.asarray((array - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    if array.dtype == object:
        array = np.array([time.timestamp() if hasattr(time, "timestamp") else time for time in array.flat])
    return _numbers(array, "times")


def _as_text(column: Any) -> list[str] | None:
    """The cells of a column that holds words or written dates, such as 20240131. None if it holds numbers."""
    array = np.asarray(column)
    first = next((text for text in map(str, array) if not is_missing(text)), "") if array.dtype.kind in "iuOU" else ""
    return list(map(str, array)) if is_compact_date(first) or parse_number(first) is None else None


def _counted_seconds(name: str, column: Any) -> Floats | None:
    """The times in a column of numbers or durations, if it runs like a clock."""
    array = np.asarray(column)
    if array.dtype.kind == "m":
        return np.asarray(array / np.timedelta64(1, "s"))
    try:
        numbers = _numbers(column, name)
    except DataError:
        return None
    with np.errstate(invalid="ignore"):
        is_time = counts_time(name, numbers, np.diff(numbers))
    return epoch_seconds(numbers, unit_in_name(name) or unit_by_size(numbers)) if is_time else None


def _time_columns(frame: Any, taken: Collection[Any]) -> dict[Any, Any]:
    """As in a file: columns of dates, and those named like a time whose content agrees. The best name comes first."""
    ranks = {column: time_name_rank(str(column)) for column in frame.columns if column not in taken}
    found = {}
    for column in sorted(ranks, key=lambda column: (ranks[column] is None, ranks[column])):
        if _holds_dates(frame[column]):
            found[column] = frame[column]
        elif ranks[column] is not None:
            cells = _as_text(frame[column]) or _counted_seconds(str(column), frame[column])
            if cells is not None:
                found[column] = cells
    return found


def _frame_times(frame: Any, columns: dict[Any, Any]) -> Any:
    """Dates that the frame holds as such go before text and numbers."""
    for cells in (*columns.values(), getattr(frame, "index", None)):
        if _holds_dates(cells):
            return cells
    best = next(iter(columns.values()), None)
    if not isinstance(best, list):
        return best
    try:
        return parse_dates([cells for cells in columns.values() if isinstance(cells, list)])
    except ValueError as error:
        name = quote(next(iter(columns)))
        warnings.warn(f"the times in {name} are not used, as {error}; convert them to dates", stacklevel=4)
        return None


def _from_frame(frame: Any, channels: Sequence[str] | None) -> tuple[Floats, dict[Any, Any], tuple[str, ...] | None]:
    """Channels are found by name where both sides have names, and are otherwise all measurements in order."""
    columns = list(frame.columns)
    require_distinct(names := list(map(str, columns)))
    places = {name: find(name, names) for name in channels or ()}
    chosen = [columns[place] for place in places.values() if place is not None]
    clocks = _time_columns(frame, chosen)
    if channels is None or len(chosen) < len(channels):
        others = {*clocks, *(column for column in columns if squeezed(str(column)) in LABELS | OTHER_LABELS)}
        chosen = [column for column in columns if column not in others]
        if channels is not None and len(chosen) > len(channels):  # too few rows to show that a time runs one way
            chosen = [column for column in chosen if time_name_rank(str(column)) is None]
        has_names = all(isinstance(column, str) for column in chosen)
        if channels is not None and has_names and tuple(channels) != default_names(len(channels)):
            absent = [name for name, place in places.items() if place is None]
            raise DataError(f"the data frame has no column for {listing(absent)}; it has {listing(names)}")
    values = np.empty((len(frame), len(chosen)))
    for index, column in enumerate(chosen):
        values[:, index] = _numbers(frame[column], f"the values in column {column!r}")
    return values, clocks, tuple(chosen) if all(isinstance(column, str) for column in chosen) else None


def as_labels(labels: Any, rows: int) -> Bools:
    """True for any number but 0. NaN is no label."""
    numbers = _numbers(labels, "the labels of `feedback`")
    if numbers.shape not in ((rows,), (rows, 1)):
        raise DataError(f"there are {rows} rows of measurements, but feedback has the shape {numbers.shape}")
    return np.abs(numbers.reshape(rows)) > 0


def as_measurements(y: Any, times: Any = None, channels: Sequence[str] | None = None) -> Measurements:
    """Read (T,), (T, r) or a pandas or Polars frame. Without `times`, a frame's time column or date index serves."""
    values, clocks, names = (
        _from_frame(y, channels) if hasattr(y, "columns") else (_numbers(y, "measurements"), {}, None)
    )
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2:
        raise DataError(f"measurements must have the shape (rows,) or (rows, channels), not {values.shape}")
    if channels is not None and values.shape[1] != len(channels):
        raise DataError(
            f"expected {len(channels)} channel(s), {listing(channels)}, but the measurements have {values.shape[1]}"
        )
    if times is None:
        times = _frame_times(y, clocks)
    seconds = np.full(len(values), np.nan) if times is None else _seconds(times)
    if seconds.shape != (len(values),):
        raise DataError(f"there are {len(values)} rows of measurements, but times has the shape {seconds.shape}")
    return Measurements(np.require(values, None, ["C", "W"]), np.require(seconds, None, ["C", "W"]), names)
