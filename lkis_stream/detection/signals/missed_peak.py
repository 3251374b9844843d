"""A peak that comes every day at about this hour, such as a nightly job, and has not come.

The usual peak of three hours is set against the highest value of the five around them, so the job may wander.
"""

import math

import numpy as np

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.adaptation import SCATTER
from lkis_stream.detection.signals.signal import HOURS_UNBROKEN, NEW_HOUR, VALUE, Past, Row, Signal, Track
from lkis_stream.kernels.jit import inlined
from lkis_stream.preparation.local_time import HOUR

_HOURS = 5
_SHORTFALL = _HOURS  # the row of the memory after the hours' peaks
_WEEK = 168
_FEWEST_DAYS = 4
_PROMINENT = 4.0  # times the scatter of the hours' peaks from day to day


@inlined
def _measure(row: Row, parameters: Floats, memory: Singles, out: Singles) -> None:
    hour = int(row.clock[NEW_HOUR])
    for c in range(row.channels.shape[1]):
        if hour >= 0:
            highest = -math.inf
            for back in range(_HOURS - 1, -1, -1):
                # An hour without values may have had the peak.
                highest = max(highest, memory[back, c] if memory[back, c] > -math.inf else math.inf)
                memory[back, c] = memory[back - 1, c] if back else -math.inf
            usual = parameters[(hour + _WEEK - 3) % _WEEK, c]
            memory[_SHORTFALL, c] = min(highest - usual, 0.0) if row.clock[HOURS_UNBROKEN] >= _HOURS else 0
        if row.channels[VALUE, c] > memory[0, c]:
            memory[0, c] = row.channels[VALUE, c]
        out[c] = memory[_SHORTFALL, c]


def _three_hour_peaks(past: Past) -> Floats:
    """(weeks, 168, r), around each hour. NaN where the history lacks one of the three."""
    timed = np.flatnonzero(np.isfinite(past.times))
    hours = (past.times[timed] // HOUR).astype(np.int64)
    weeks, week = np.unique(hours // _WEEK, return_inverse=True)
    peaks = np.full((len(weeks) * _WEEK, past.values.shape[1]), np.nan)
    places = week * _WEEK + hours % _WEEK
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    rows = past.values if len(timed) == len(past.times) else past.values[timed]
    np.fmax.at(peaks, places[starts], np.fmax.reduceat(rows, starts))
    around = np.maximum(peaks, np.maximum(np.roll(peaks, 1, axis=0), np.roll(peaks, -1, axis=0)))
    return around.reshape(len(weeks), _WEEK, -1)


def _fit(past: Past) -> Floats:
    """(168, r): the peak that each hour of the week can be counted on for, or −∞."""
    peaks = np.ma.masked_invalid(_three_hour_peaks(past))
    days = peaks.reshape(-1, 24, peaks.shape[2])
    daily = np.ma.median(days, axis=0)
    scatter = np.ma.median(np.abs(days - daily), axis=0)
    # At some hour the channel is nearly always far lower, which is not so of a machine that runs at random times.
    quietest = np.ma.masked_invalid(np.sort(days.filled(-np.inf), axis=0)[-1 - len(days) // 8]).min(axis=0)
    prominent = (daily - quietest > _PROMINENT * scatter) & (days.count(axis=0) >= _FEWEST_DAYS)
    usual = np.tile(np.where(prominent.filled(False), daily.filled(0), -np.inf), (7, 1))
    # Not on the days of the week that have gone without it.
    return np.minimum(usual, peaks.min(axis=0).filled(-np.inf))


def _floor(past: Past) -> Floats:
    highest = np.maximum(_fit(past).max(axis=0), 0)
    return np.maximum(past.least(1).clip(min=past.channels[SCATTER]), 0.25 * highest)


SIGNAL = Signal(
    "missed peak",
    _measure,
    (Track(1, 0.34, _floor, "down", by_calendar=True, of_level=True, kind="missed peak"),),
    fit=_fit,
    memory_rows=_HOURS + 1,
    applies=lambda past: bool(np.isfinite(past.times).any() and np.isfinite(_fit(past)).any()),
)
