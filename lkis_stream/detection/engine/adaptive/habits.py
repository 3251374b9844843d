"""Excuses what a stream does at about this hour on most days, or every week.

Each hour leaves its peak, in thresholds. A day counts with the highest of the hours around, so a job may wander.
"""

import math

import numpy as np

from lkis_stream.arrays import Singles
from lkis_stream.detection.engine.adaptive.layout import (
    EXCUSE,
    HABIT_DAYS,
    UNKNOWN,
    WEEKLY_EXCUSE,
    Reference,
    Stream,
)
from lkis_stream.kernels.jit import inlined

_STEPS, _ONE = 12.0, 24  # a peak is kept in a byte: this many steps for each factor of e, and this one for 1
_SCATTER = 5  # steps by which a habit may exceed its usual size, if it has done so before


@inlined
def _remember(table: np.ndarray, hour: int, group: int, peak: float) -> None:
    for back in range(table.shape[1] - 1, 0, -1):
        table[hour, back, group] = table[hour, back - 1, group]
    table[hour, 0, group] = min(max(int(_STEPS * math.log(peak + 1e-9) + _ONE + 0.5), 0), UNKNOWN - 1)


@inlined
def _peaks_around(table: np.ndarray, hour: int, after_last: bool, group: int, reach: int, peaks: Singles) -> int:
    """The highest peak within `reach` hours on each of the latest visits, highest first. Returns how many."""
    hours = len(table)
    for back in range(table.shape[1] - 1):
        if table[hour, back, group] == UNKNOWN:
            return back
        peak, place = 0, back
        for shift in range(-reach, reach + 1):
            # The newest entries of the hours that have just ended are today's.
            known = int(table[(hour + hours + shift) % hours, back + (shift < 0 and after_last), group])
            peak = max(peak, known * (known != UNKNOWN))
        while place and peaks[place - 1] < peak:
            peaks[place] = peaks[place - 1]
            place -= 1
        peaks[place] = peak
    return table.shape[1] - 1


@inlined
def _recurring(table: np.ndarray, hour: int, after_last: bool, group: int, peaks: Singles) -> float:
    """What came within an hour of this one on most visits, and on two at least, or within two hours on nearly all."""
    visits = _peaks_around(table, hour, after_last, group, 1, peaks)
    if visits < 2:
        return 0.0
    usual = min(peaks[visits // 2] + (_SCATTER if visits > 2 else 0), peaks[0])
    if visits == HABIT_DAYS:
        usual = max(usual, peaks[_peaks_around(table, hour, after_last, group, 2, peaks) - 2])
    return math.exp((usual - _ONE) / _STEPS)


@inlined
def turn_hour(
    reference: Reference,
    stream: Stream,
    ended: int,
    begun: int,
    counted: bool,
    lasting: bool,
    left: Singles,
    spare: Singles,
) -> None:
    """Note the hour of the week that has ended, if any, and set the excuses for the one that has begun.

    A `lasting` incident is not a habit, however many days it has been there. An hour of the history has been
    `counted` already, and would pass for a second day if a backtest counted it again.
    """
    peaks, groups, margin = stream.hour_peaks, len(stream.hour_peaks) - 1, reference.policy.habit
    noted = ended >= 0 and not (lasting or counted)
    if noted:
        for group in range(groups):
            _remember(stream.day_habits, ended % 24, group, peaks[group])
        _remember(stream.week_habits, ended, 0, peaks[groups])
    weekly, peaks[groups] = 1 / max(1.0, margin * _recurring(stream.week_habits, begun, noted, 0, spare)), 0
    for group in range(groups):
        daily = 1 / max(1.0, margin * _recurring(stream.day_habits, begun % 24, noted, group, spare))
        left[group], peaks[group] = 1.0 if lasting else weekly * daily, 0
    stream.clock[WEEKLY_EXCUSE] = 1.0 if lasting else weekly
    for track in range(len(reference.groups)):
        stream.tracks[EXCUSE, track] = left[reference.groups[track]] if reference.groups[track] < groups else 1
