"""Finds the anomalies that an unlabelled history holds, so that the model does not learn them as normal."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.training.calibration.tails import outlier_limit
from lkis_stream.training.data.episodes import Episodes, filled, long_runs, runs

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


@dataclass(frozen=True)
class Screened:
    """What is left of a history. It holds no values, as each copy of a large history costs much of the memory."""

    whole: Episodes
    rows: Ints  # those that are kept
    lengths: list[int]  # of the episodes that they make
    bridges: list[tuple[Ints, Floats]]  # for each channel, rows of the whole history and their new values
    suspects: int  # stretches that were bridged or cut out

    @classmethod
    def all_of(cls, history: Episodes) -> "Screened":
        none = np.empty(0, np.int64), np.empty(0)
        return cls(history, np.arange(len(history.values)), history.lengths, [none] * len(history.channels), 0)

    def channel(self, c: int) -> Floats:
        """Its kept rows, with nothing missing."""
        values, (rows, bridged) = self.whole.values[:, c].copy(), self.bridges[c]
        values[rows] = bridged
        return filled(values[self.rows], self.whole.channels[c])

    def missing(self, rows: slice = slice(None)) -> Bools:
        kept = self.rows[rows]
        return np.isnan(self.whole.values[kept[0] : kept[-1] + 1])[kept - kept[0]]

    def untouched(self, *channels: int) -> Bools:
        """For each row of the whole history, whether it is kept with these channels as they were."""
        untouched = np.zeros(len(self.whole.values), bool)
        untouched[self.rows] = True
        for c in channels:
            untouched[self.bridges[c][0]] = False
        return untouched


def screen(history: Episodes, cuts: bool = True) -> Screened:
    """Bridge the brief anomalies and cut out the lasting ones. Unrelated channels should bridge those too."""
    anywhere, lasting = np.zeros((2, len(history.values)), bool)
    bridges = []
    for name, column in zip(history.channels, history.values.T, strict=True):
        channel = column.copy()
        suspect = _suspects(filled(channel, name))
        anywhere |= suspect
        lasting |= long_runs(suspect, LONGEST_BRIDGED) & cuts
        bridged = filled(np.where(suspect, np.nan, channel), name)
        rows = np.flatnonzero((bridged != channel) & ~np.isnan(channel))
        bridges.append((rows, bridged[rows]))
    return Screened(
        history, np.flatnonzero(~lasting), history.lengths_without(lasting), bridges, len(runs(anywhere)[0])
    )
