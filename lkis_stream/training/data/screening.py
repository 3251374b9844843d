"""Finds the anomalies that an unlabelled history holds, so that the model does not learn them as normal."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.training.calibration.tails import outlier_limit
from lkis_stream.training.data.episodes import Episodes, long_runs, runs

WIDTHS = (5, 21, 81, 321, 1281)  # a running median ignores excursions shorter than half its width
LONGEST_BRIDGED = 8
SETTLING = 5  # rows on each side of a switch
COMMON_LEVEL = 0.06  # share of the history
_FEWEST_MOVES = 4
MERGE = 8  # suspect rows this close together are one event


def resolution(channel: Floats) -> float:
    """The smallest step between two of a channel's values, or its usual step if it mostly stands still.

    It is 0 for a channel that has hardly ever changed, since then any change is news.
    """
    known = channel[~np.isnan(channel)]
    steps = np.abs(np.diff(known))
    moves = steps[steps > 0]
    if len(moves) < _FEWEST_MOVES:
        return 0.0
    return float(np.median(moves) if 2 * len(moves) < len(steps) else np.diff(np.unique(known)).min())


def is_routine(starts: Ints) -> bool:
    """Whether events come at even intervals, as heartbeats and scheduled jobs do and faults do not."""
    intervals = np.diff(starts)
    if len(intervals) >= 3:
        intervals = np.diff(starts[np.r_[True, intervals > np.quantile(intervals, 0.8) / 4]])  # one event, in parts
    return len(intervals) >= 3 and bool(np.mean(np.abs(intervals / np.median(intervals) - 1) < 0.18) > 0.67)


def _merged(mask: Bools) -> Bools:
    merged = mask.copy()
    starts, stops = runs(mask)
    for stop, start in zip(stops[:-1], starts[1:], strict=True):
        # Two spikes are not an event; two spikes among others, or long runs, are.
        if start - stop <= min(MERGE, np.count_nonzero(mask[max(0, stop - MERGE) : start + MERGE]) - 1):
            merged[stop:start] = True
    return merged


def _is_common(channel: Floats, levels: Floats, steps: Floats) -> Bools:
    """Whether the channel is often near each of these levels, given the size of the step that leads there."""
    ordered = np.sort(channel)
    near = np.searchsorted(ordered, levels + steps / 4) - np.searchsorted(ordered, levels - steps / 4)
    return near > COMMON_LEVEL * len(channel)


def _suspects(channel: Floats) -> Bools:
    """Excursions from the running median that are far larger than the channel's own tail explains.

    A median follows steps, so switching between operating levels is not suspect.
    """
    channel, step = channel.copy(), resolution(channel)
    found = np.zeros(len(channel), bool)
    for width in WIDTHS:
        if 6 * width > len(channel):
            break
        median = median_filter(channel, width, mode="mirror")
        excursion = np.abs(channel - median)
        # A smooth signal leaves its median only at its turning points, by less than it usually bends.
        half = width // 2
        bend = np.abs(channel[half:-half] - (channel[: -2 * half] + channel[2 * half :]) / 2)
        floor = max(2 * float(np.quantile(bend, 0.85)), 2.5 * step)
        suspect = excursion > max(floor, outlier_limit(excursion, 0.2, 0.06))
        if half > SETTLING:
            # A short stay at an ordinary operating level is no anomaly.
            suspect[suspect] = ~_is_common(channel, channel[suspect], excursion[suspect])
        suspect = _merged(suspect)
        if is_routine(runs(suspect)[0]):
            break
        channel[suspect] = median[suspect]
        found |= suspect
    return found


def screen(history: Episodes) -> tuple[Episodes, int]:
    """The history with brief anomalies bridged and lasting ones cut out, and how many there were."""
    filled = history.filled()
    suspect = np.array([_suspects(channel) for channel in filled.T])
    if not suspect.any():
        return history, 0
    lasting = np.logical_or.reduce([long_runs(channel, LONGEST_BRIDGED) for channel in suspect])
    values = replace(history, values=np.where(suspect.T, np.nan, history.values)).filled()
    values[np.isnan(history.values)] = np.nan
    return replace(history, values=values).without(lasting), len(runs(np.logical_or.reduce(suspect))[0])
