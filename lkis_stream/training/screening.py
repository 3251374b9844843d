"""Finds the anomalies that an unlabelled history holds, so that the model does not learn them as normal."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from lkis_stream.koopman.arrays import Bools, Floats, Ints
from lkis_stream.training.history import History, long_runs, runs
from lkis_stream.training.tails import outlier_limit

WIDTHS = (5, 21, 81, 321, 1281)  # a running median ignores excursions shorter than half its width
LONGEST_BRIDGED = 8
MERGE = 8  # suspect rows this close together are one event


def resolution(channel: Floats) -> float:
    """The smallest step between two of a channel's values; 0 for a constant."""
    steps = np.diff(np.unique(channel))
    return float(steps.min()) if len(steps) else 0.0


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
        usual_change = np.quantile(np.abs(channel[width // 2 :] - channel[: -(width // 2)]), 0.9)
        floor = max(1.6 * usual_change, 2 * step)
        suspect = _merged(excursion > max(floor, outlier_limit(excursion, 0.2, 0.06)))
        if is_routine(runs(suspect)[0]):
            break
        channel[suspect] = median[suspect]
        found |= suspect
    return found


def screen(history: History) -> tuple[History, int]:
    """The history with brief anomalies bridged and longer ones cut out, and how many there were."""
    filled = history.filled()
    suspect = np.column_stack([_suspects(channel) for channel in filled.T])
    rows = suspect.any(axis=1)
    if not rows.any():
        return history, 0
    bridged = replace(history, values=np.where(suspect, np.nan, history.values)).filled()
    cleaned = replace(history, values=np.where(np.isnan(history.values), np.nan, bridged))
    return cleaned.without(np.any([long_runs(channel, LONGEST_BRIDGED) for channel in suspect.T], axis=0)), len(
        runs(rows)[0]
    )
