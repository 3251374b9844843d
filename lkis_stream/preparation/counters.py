"""Reads channels that only count up, or that grow steadily, as their change from one row to the next."""

import math
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.kernels.jit import kernel

# How a channel is read. Models store these numbers.
PLAIN, COUNTER, GROWTH = range(3)

# What a stream keeps for each channel: its last known value, how long ago that was, and its value before a reset.
_KNOWN, _VALUE, _TIME, _ROWS, _BEFORE_RESET, FIELDS = range(6)

_BEFORE, _PERIODS, _NOW = range(3)  # around each sample: the last known count, how long ago that was, and its own

_RESET_BELOW = 0.5  # of the value before
_FEWEST_STEPS, _MOST_RESETS, _MOST_WRAPS = 8, 0.002, 0.34
_CLOCK = 0.9  # of its rows rise, in a gauge such as an uptime
_WORD_SIZES = 2.0 ** np.array([16, 31, 32, 63, 64])
_GROWTH_PARTS, FEWEST_GROWTH_ROWS, _CLEAR_GROWTH = 8, 500, 15.0


class Rates(NamedTuple):
    """What `to_rates` made of some samples."""

    values: Floats
    counts: Floats

    def of_rows(self, rows: Floats, is_rate: Bools) -> Floats:
        """Other rows (n, r) that the samples could have been, with rates in place of counts."""
        with np.errstate(all="ignore"):
            return np.where(is_rate, (rows - self.counts[:, _BEFORE]) / self.counts[:, _PERIODS], rows)

    def of_forecast(self, forecast: Floats, is_rate: Bools) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(is_rate, np.diff(forecast, axis=1, prepend=self.counts[:, None, _NOW]), forecast)


def find_readings(episodes: list[Floats], stated: Sequence[str | None] = ()) -> Ints:
    """PLAIN, COUNTER or GROWTH for each channel of these (rows, channels) episodes. `stated` is as in `read_as`."""
    channels = zip(*(episode.T for episode in episodes), strict=True)
    return np.array([_reading(columns, said) for columns, said in zip_longest(channels, stated)], np.int64)


def _reading(columns: Sequence[Floats], stated: str | None) -> int:
    if stated in ("counter", "level"):
        return COUNTER if stated == "counter" else PLAIN
    known = [column[np.isfinite(column)] for column in columns]
    longest = max(known, key=len)
    if _counts(known) and (not stated or np.mean(np.diff(longest) > 0) > _CLOCK):
        return GROWTH if stated else COUNTER
    return GROWTH if _grows(longest) else PLAIN


def _without_dropouts(values: Floats) -> Floats:
    """A meter that reads 0 for a row and then goes on has not been reset."""
    is_dropout = np.zeros(len(values), bool)
    is_dropout[1:-1] = (values[1:-1] == 0) & (values[2:] >= values[:-2]) & (values[:-2] > 0)
    return values[~is_dropout]


def _counts(episodes: list[Floats]) -> bool:
    episodes = list(map(_without_dropouts, episodes))
    before, after = (np.concatenate([values[part] for values in episodes]) for part in (slice(-1), slice(1, None)))
    falls = after < before
    if np.sum(after > before) < max(_FEWEST_STEPS, 2 * falls.sum()) or min(before.min(), after.min()) < 0:
        return False
    wraps = np.any((before.max() > 0.9 * _WORD_SIZES) & (before.max() <= _WORD_SIZES))
    most = _MOST_WRAPS * len(falls) if wraps else max(_MOST_RESETS * len(falls), 1)
    return bool(falls.sum() <= most and np.all(after[falls] < _RESET_BELOW * before[falls]))


def _grows(values: Floats) -> bool:
    """Whether every part of the history moves one way by about as much, and by far more than the noise."""
    if len(values) < FEWEST_GROWTH_ROWS:
        return False
    parts = np.array_split(values, _GROWTH_PARTS)
    moves = np.array([np.median(after) - np.median(before) for before, after in pairwise(parts)])
    usual = np.median(moves)
    if not usual or np.any(np.abs(moves / usual - 1) > 0.5):
        return False
    line = usual / len(parts[0]) * np.arange(len(values))
    return bool(abs(line[-1]) > _CLEAR_GROWTH * np.std(values - line))


def to_rates(
    state: Floats, slots: Ints, times: Floats, values: Floats, skipped: Bools, readings: Ints, period: float
) -> Rates:
    """The values with rates for each period in place of counts, and what `to_counts` needs to turn them back.

    A rate is NaN at a stream's first value, and where a counter was reset, wrapped around or dropped out, since
    nobody knows what it counted in between. `state` is (slots, FIELDS, channels), and is updated.
    """
    rates, latest = values.copy(), np.zeros((len(values), 3, values.shape[1]))
    _to_rates(state, slots, times, skipped, readings, period, rates, latest)
    return Rates(rates, latest)


def to_counts(expected: Floats, forecast: Floats, counts: Floats, is_rate: Bools) -> None:
    """Turn expected rates (n, r) and forecast ones (n, horizon, r) into counts, in place."""
    before, periods, now = (counts[:, field, is_rate] for field in (_BEFORE, _PERIODS, _NOW))
    expected[:, is_rate] = before + periods * expected[:, is_rate]
    now = np.where(np.isfinite(now), now, expected[:, is_rate])
    forecast[:, :, is_rate] = now[:, None] + np.cumsum(forecast[:, :, is_rate], axis=1)


def series_to_rates(values: Floats, readings: Ints) -> Floats:
    """`to_rates` for the evenly spaced rows of one stream."""
    count, state = len(values), np.zeros((1, FIELDS, values.shape[1]))
    slots, times = np.zeros(count, np.int64), np.full(count, np.nan)
    return to_rates(state, slots, times, values, np.zeros(count, bool), readings, math.nan)[0]


@kernel
def _to_rates(
    state: Floats,
    slots: Ints,
    times: Floats,
    skipped: Bools,
    readings: Ints,
    period: float,
    values: Floats,
    latest: Floats,
) -> None:
    for sample in range(len(slots)):
        stream = state[slots[sample]]
        for c in range(len(readings)):
            if readings[c] == PLAIN or skipped[sample]:
                continue
            value, last = values[sample, c], stream[_VALUE, c]
            stream[_ROWS, c] += 1
            values[sample, c] = math.nan
            periods = (times[sample] - stream[_TIME, c]) / period
            # Coarse or absent stamps say less about the time that has passed than the rows do.
            periods = periods if periods >= 0.5 * stream[_ROWS, c] and period >= 1 else stream[_ROWS, c]
            latest[sample, _BEFORE, c] = last if stream[_KNOWN, c] else math.nan
            latest[sample, _PERIODS, c], latest[sample, _NOW, c] = periods, value
            if math.isfinite(value):
                is_reset = readings[c] == COUNTER and value < _RESET_BELOW * last
                is_back = 0 < stream[_BEFORE_RESET, c] <= value  # so that the reset was a bad reading
                if stream[_KNOWN, c] and not (is_reset or is_back):
                    values[sample, c] = (value - last) / periods
                if is_reset or value != last:
                    stream[_BEFORE_RESET, c] = last * is_reset
                stream[_KNOWN, c], stream[_VALUE, c], stream[_TIME, c], stream[_ROWS, c] = 1, value, times[sample], 0
