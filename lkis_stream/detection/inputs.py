"""Turns what Python callers pass (arrays, lists, data frames) into plain arrays."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lkis_stream.errors import DataError
from lkis_stream.koopman.arrays import Floats


@dataclass(frozen=True)
class Measurements:
    values: Floats  # (T, r)
    times: Floats  # (T,) seconds, NaN where unknown
    names: tuple[str, ...] | None


def _numbers(values: Any, what: str) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be real numbers in rows of equal length: {error}") from None


def _seconds(times: Any) -> Floats:
    array = np.asarray(times)
    if array.dtype.kind == "M":
        return (array - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return _numbers(array, "times")


def as_measurements(y: Any, times: Any = None, channels: Sequence[str] | None = None) -> Measurements:
    names = None
    if hasattr(y, "columns"):
        names = tuple(str(name) for name in y.columns)
        y = y.to_numpy()
    values = _numbers(y, "measurements")
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2:
        raise DataError(f"measurements must have the shape (rows,) or (rows, channels), not {values.shape}")
    if channels is not None and values.shape[1] != len(channels):
        raise DataError(f"the model has {len(channels)} channels, but the measurements have {values.shape[1]}")
    seconds = np.full(len(values), np.nan) if times is None else _seconds(times)
    if seconds.shape != (len(values),):
        raise DataError(f"there are {len(values)} rows of measurements, but times has the shape {seconds.shape}")
    if names and (twice := [name for name, count in Counter(names).items() if count > 1]):
        raise DataError(f"the column name {twice[0]!r} stands twice")
    return Measurements(np.ascontiguousarray(values), np.ascontiguousarray(seconds), names)
