"""Turns what Python callers pass (arrays, lists, data frames) into plain arrays."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.errors import DataError
from lkis_stream.names import LABELS, OTHER_LABELS, default_names, listing, loose

_TIME_NAMES = frozenset({"time", "timestamp", "datetime", "date"})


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


def _channel_columns(frame: Any, channels: Sequence[str] | None) -> list[Any]:
    """The columns that hold the channels: by name where both sides have names, otherwise all measurements in order."""
    columns = list(frame.columns)
    require_distinct([str(column) for column in columns])
    measured = [
        column
        for column in columns
        if loose(str(column)) not in _TIME_NAMES | LABELS | OTHER_LABELS and not _holds_dates(frame[column])
    ]
    if channels is None or not all(isinstance(column, str) for column in measured):
        return measured
    by_name = {loose(str(column)): column for column in columns}
    absent = [name for name in channels if loose(name) not in by_name]
    if not absent:
        return [name if name in columns else by_name[loose(name)] for name in channels]
    if tuple(channels) == default_names(len(channels)):
        return measured
    raise DataError(f"the data frame has no column for {listing(absent)}; it has {listing(list(map(str, columns)))}")


def _from_frame(frame: Any, channels: Sequence[str] | None) -> tuple[Floats, Any, tuple[str, ...] | None]:
    columns = _channel_columns(frame, channels)
    values = np.empty((len(frame), len(columns)))
    for index, column in enumerate(columns):
        values[:, index] = _numbers(frame[column], f"the values in column {column!r}")
    dates = next((frame[column] for column in frame.columns if _holds_dates(frame[column])), None)
    return values, dates, tuple(columns) if all(isinstance(column, str) for column in columns) else None


def as_measurements(y: Any, times: Any = None, channels: Sequence[str] | None = None) -> Measurements:
    """Read (T,), (T, r) or a pandas or Polars frame. Without `times`, a frame's dates or date index serve."""
    values, dates, names = (
        _from_frame(y, channels) if hasattr(y, "columns") else (_numbers(y, "measurements"), None, None)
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
        times = y.index if dates is None and _holds_dates(getattr(y, "index", None)) else dates
    seconds = np.full(len(values), np.nan) if times is None else _seconds(times)
    if seconds.shape != (len(values),):
        raise DataError(f"there are {len(values)} rows of measurements, but times has the shape {seconds.shape}")
    return Measurements(np.require(values, None, ["C", "W"]), np.require(seconds, None, ["C", "W"]), names)
