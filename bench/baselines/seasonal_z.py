"""A seasonal z-score: each value against the same time on earlier days or weeks, in units of its recent errors."""

import warnings

import numpy as np
from scipy.signal import lfilter

from lkis_stream.times import DAY

TITLE = "Seasonal z-score"
SEASONS = ((DAY, 7), (7 * DAY, 4))  # seconds, and how many earlier ones are asked
LEVEL_ROWS, ERROR_ROWS = 100, 5_000
LARGEST = 1_000.0  # of a channel that had never erred


def score(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The root mean square over the channels."""
    clock = np.maximum.accumulate(times)
    squares = np.array([_z(channel, clock) ** 2 for channel in values.T])
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.nansum(squares, axis=0) / np.isfinite(squares).sum(axis=0))


def _z(channel: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Against the reference that has lately erred least: the recent level, earlier days or earlier weeks."""
    references = [_past_mean(channel, LEVEL_ROWS)]
    for season, count in SEASONS:
        same_time = _same_time(channel, clock, season, count)
        references.append(np.where(np.isnan(same_time), references[-1], same_time))
    errors = np.abs(channel - np.array(references))
    best = np.argmin([np.nan_to_num(_past_mean(error, ERROR_ROWS)) for error in errors], axis=0)
    error = errors[best, np.arange(len(channel))]
    floor = 1e-9 * np.abs(channel) + 1e-300
    return np.minimum(error / np.maximum(np.sqrt(_past_mean(error**2, ERROR_ROWS)), floor + error / LARGEST), LARGEST)


def _same_time(channel: np.ndarray, clock: np.ndarray, season: float, count: int) -> np.ndarray:
    wanted = clock - season * np.arange(1, count + 1)[:, None]
    rows = np.searchsorted(clock, wanted, side="right") - 1
    found = (rows >= 0) & (wanted - clock[rows] <= DAY / 24)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the first season has no earlier one
        return np.nanmedian(np.where(found, channel[rows], np.nan), axis=0)


def _past_mean(series: np.ndarray, rows: int) -> np.ndarray:
    """An exponentially weighted mean of the known values before each row."""
    known = np.isfinite(series)
    sums, weights = lfilter([0, 1], [1, 1 / rows - 1], [np.where(known, series, 0), known])
    with np.errstate(invalid="ignore"):
        return sums / weights
