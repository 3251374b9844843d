"""Learns how large each signal usually gets, from its peaks in blocks of rows and in hours of the day.

Learning lags by a block, so that the onset of a fault is not learned before its incident opens.
"""

import numpy as np

from lkis_stream.arrays import Record, Singles
from lkis_stream.detection.channel import SIGNAL_COUNT
from lkis_stream.detection.engine.adaptive.signals import DRIFT, IN_UNITS, RESIDUAL, UNKNOWN
from lkis_stream.kernels.jit import inlined

BLOCK = 12  # rows
FIRST_BLOCKS = 3  # in which all that a signal shows is usual, and it is no evidence
HABIT_STEPS = 8  # of the byte that holds a habit, for each factor of e
NO_PEAK = -128  # in such a byte

_QUANTILE = 0.97  # of `upper`: exceeded once in some 400 rows, so that even a short history has an estimate
_SLOW_FADE = 0.0005  # in a block: a record halves in some 17,000 rows
_QUICK_FADE = 0.07  # and a recent peak in 120
_MOST_SEEN = 5.0  # over `upper`, so that an error code leaves the channel no deafer than a large fault does
_HABIT_RISE, _HABIT_FALL = 9, 3  # steps a day: a new job is a habit in four nights, and one fault is gone in three


@inlined
def note_peaks(channel: Record, reading: Record) -> None:
    peak, hour_peak, given, log_size = channel.peak, channel.hour_peak, reading.input, reading.log_size
    upper = channel.upper
    for s in range(len(peak)):
        known = log_size[s] if given[s] == given[s] else UNKNOWN
        steps = min(max(np.float32(HABIT_STEPS) * (known - upper[s]), np.float32(NO_PEAK)), np.float32(127))
        peak[s], hour_peak[s] = max(peak[s], known), max(hour_peak[s], np.int8(np.rint(steps)))


@inlined
def end_block(channel: Record, is_open: bool) -> None:
    """With the gate shut, peaks are only remembered as seen. Those of an incident wait until it is over."""
    if channel.involved:
        for s in range(SIGNAL_COUNT):
            channel.last_peak[s], channel.peak[s] = max(channel.last_peak[s], channel.peak[s]), UNKNOWN
        return
    if is_open:
        _learn(channel)
    _remember(channel, channel.last_peak)
    for s in range(SIGNAL_COUNT):
        channel.last_peak[s], channel.peak[s] = channel.peak[s], UNKNOWN


@inlined
def _learn(channel: Record) -> None:
    for s in range(SIGNAL_COUNT):
        peak, median, upper, record = channel.last_peak[s], channel.median[s], channel.upper[s], channel.record[s]
        if peak == UNKNOWN:
            continue
        blocks = channel.blocks[s] = min(channel.blocks[s] + 1, 255)
        rate = 4 / (blocks + 3)  # quick at first, and then a memory of some thousand rows
        if blocks <= FIRST_BLOCKS:
            median, upper = peak if blocks == 1 else (median + peak) / 2, max(upper, peak)
        else:
            # Bounded steps make these quantiles, which a few faults cannot move far.
            median += rate / 2 * min(max(4 * (peak - median), -1), 1)
            upper += min(2 * rate, 0.5) * min(max(4 * (peak - upper), -1), 1) * abs((peak < upper) - _QUANTILE)
        # Half way, so that one fault that was missed does not hide the next.
        record = max(record - _SLOW_FADE * (255 / blocks), (record + _crest(channel, s, peak, upper)) / 2)
        channel.median[s], channel.upper[s] = median, max(upper, median)
        channel.record[s] = max(record, channel.upper[s])


@inlined
def _crest(channel: Record, s: int, peak: float, upper: float) -> float:
    """A signal that is still rising sets no record, or a slow onset would always have been seen before."""
    return min(peak, upper + _MOST_SEEN) if peak >= channel.peak[s] else -np.inf


@inlined
def _remember(channel: Record, peaks: Singles) -> None:
    for s in range(SIGNAL_COUNT):
        peak, crest = min(peaks[s], channel.upper[s] + _MOST_SEEN), _crest(channel, s, peaks[s], channel.upper[s])
        channel.seen[s] = max(channel.seen[s] - _SLOW_FADE, crest, channel.record[s])
        channel.recent[s] = max(channel.recent[s] - _QUICK_FADE, peak, channel.median[s])


@inlined
def end_incident(channel: Record, is_remembered: bool) -> None:
    """However long it was, it counts as one peak that has been seen, and never as a usual one."""
    for s in range(SIGNAL_COUNT):
        channel.peak[s] = max(channel.peak[s], channel.last_peak[s])
    if is_remembered:
        _remember(channel, channel.peak)
    for s in range(SIGNAL_COUNT):
        channel.peak[s] = channel.last_peak[s] = UNKNOWN


@inlined
def end_hour(channel: Record, hour: int, counts: bool) -> None:
    """Incidents count too, or a new nightly job would never become a habit."""
    for s in range(SIGNAL_COUNT):
        if counts and channel.hour_peak[s] > NO_PEAK and channel.blocks[s] >= FIRST_BLOCKS:
            habit = channel.habit[hour, s]
            step = channel.hour_peak[s] - habit
            channel.habit[hour, s] = habit + min(max(step, -_HABIT_FALL), _HABIT_RISE)
        channel.hour_peak[s] = NO_PEAK


@inlined
def rescale(channel: Record, log_factor: float) -> None:
    """Keep what has been learned as it is in input units, although the channel's scale has moved."""
    for sizes in (channel.median, channel.upper, channel.record, channel.seen, channel.recent):
        for s in range(SIGNAL_COUNT):
            sizes[s] += log_factor * IN_UNITS[s]


@inlined
def start_again(channel: Record) -> None:
    """After a new normal. What was usual stays as a guess, which new blocks overrule."""
    for s in range(SIGNAL_COUNT):
        channel.blocks[s], channel.hour_peak[s] = 0, NO_PEAK
        channel.peak[s] = channel.last_peak[s] = UNKNOWN


@inlined
def keep_learning(channel: Record) -> None:
    """Hold the model's signals in their first blocks, and the slow drift of a channel that is settling.

    An incident would freeze their references before they had seen enough, and would then last until it was accepted.
    """
    for s in range(SIGNAL_COUNT):
        if s < RESIDUAL or (s == DRIFT and channel.settling):
            channel.blocks[s] = min(channel.blocks[s], 1)
