"""Describes one channel of the history in the terms of `adaptation.FACTS`."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from lkis_stream.arrays import Floats, Record
from lkis_stream.detection.adaptation import GAP_POINTS, RESTS
from lkis_stream.detection.engine.adaptive.normal import FIRST_ROWS
from lkis_stream.preparation.counters import COUNTER
from lkis_stream.preparation.local_time import HOUR
from lkis_stream.training.data.episodes import Episodes

_FEWEST_CHANGES = 20  # a channel that changes less often is a setting, and may hold any value
_LONG_RUN, _FEWEST_LONG_RUNS, _COMMON = 12, 3, 0.15  # a rest is held for long several times, or in many rows
_FEWEST_DAYS, _PROMINENT = 4, 4.0  # a peak must stand this many of its own scatters above the day's quietest hour
_PARTS = 6  # of the history, whose means show its slow swing
_BUSY = 10  # a count whose mean is lower is often rightly absent
_WEEK = 168


def describe_channel(facts: Record, values: Floats, course: Floats, local: Floats, history: Episodes, c: int) -> None:
    """`values` are scaled, with NaN where missing or suspect. `facts` has its error size and resolution already."""
    known, offsets = values[~np.isnan(values)], values - course
    steps, least = np.abs(np.diff(known, prepend=known[0])), max(facts["error_size"], facts["resolution"])
    facts["lowest"], facts["highest"] = known.min(), known.max()
    facts["low"], facts["high"] = np.quantile(known, [0.05, 0.95])
    facts["step_size"], facts["liveliness"] = max(steps.mean(), facts["error_size"] / 2), np.mean(steps > 0)
    facts["quietest"] = max(uniform_filter1d(steps, FIRST_ROWS // 2).min() - least / FIRST_ROWS, 0)
    facts["offset"], facts["scatter"] = np.nanmean(offsets), np.nanstd(offsets)

    rows, stop = max(history.lengths), int(np.cumsum(history.lengths)[np.argmax(history.lengths)])
    parts = np.array_split(np.ma.masked_invalid(offsets[stop - rows : stop]), min(_PARTS, rows))
    means = np.array([part.mean() or 0.0 for part in parts])
    facts["swing"], facts["trend"] = means.std() + max(facts["scatter"], least) / 10, abs(means[-1] - means[0]) / rows

    raw = history.values[:, c][~np.isnan(history.values[:, c])]
    facts["is_whole"] = (raw == raw.round()).all() and not history.readings[c]
    is_busy = facts["is_whole"] and raw.min() >= 0 and raw.mean() >= _BUSY and facts["liveliness"] > 0.5
    facts["is_count"] = is_busy or (history.readings[c] == COUNTER and raw.any())

    common = np.quantile(known, np.linspace(0.005, 0.995, 100), method="nearest")
    points = np.linspace(known.min(), known.max(), GAP_POINTS).clip(common[0], common[-1])  # other signals see the ends
    facts["gaps"] = np.abs(points[:, None] - common).min(axis=1)
    facts["rests"], facts["usual_peak"] = _rests(known.astype(np.float32)), _usual_peaks(values, local)
    facts["peak_size"] = max(least, facts["scatter"], facts["usual_peak"].max() / 4)


def _rests(known: np.ndarray) -> Floats:
    rests, starts = np.full(RESTS, np.inf), np.flatnonzero(np.diff(known, prepend=np.nan) != 0)
    if len(starts) < _FEWEST_CHANGES:
        return rests * np.nan
    lengths = np.diff(starts, append=len(known))
    values, which = np.unique(known[starts], return_inverse=True)
    rows, long_runs = np.bincount(which, lengths), np.bincount(which, lengths >= _LONG_RUN)
    resting = np.flatnonzero((long_runs >= _FEWEST_LONG_RUNS) | (rows > _COMMON * len(known)))
    resting = resting[np.argsort(-rows[resting])[:RESTS]]
    rests[: len(resting)] = values[resting]
    return rests


def _usual_peaks(values: Floats, local: Floats) -> Floats:
    """For each hour of the week, the peak that the three hours around it can be counted on for, or −∞."""
    if not (timed := np.isfinite(local)).any():
        return np.full(_WEEK, -np.inf)
    hours = (local[timed] // HOUR).astype(np.int64)
    weeks, week = np.unique(hours // _WEEK, return_inverse=True)
    hourly, places = np.full(len(weeks) * _WEEK, np.nan), week * _WEEK + hours % _WEEK
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    np.fmax.at(hourly, places[starts], np.fmax.reduceat(values[timed], starts))
    peaks = np.ma.masked_invalid(np.maximum(hourly, np.maximum(np.roll(hourly, 1), np.roll(hourly, -1))))
    days = peaks.reshape(-1, 24)
    daily = np.ma.median(days, axis=0)
    scatter = np.ma.median(np.abs(days - daily), axis=0)
    # At some hour the channel is nearly always far lower, which is not so of a machine that runs at random times.
    quietest = np.ma.masked_invalid(np.sort(days.filled(-np.inf), axis=0)[-1 - len(days) // 8]).min()
    prominent = (daily - quietest > _PROMINENT * scatter) & (days.count(axis=0) >= _FEWEST_DAYS)
    usual = np.tile(np.where(prominent.filled(False), daily.filled(0), -np.inf), 7)
    # Not on the days of the week that have gone without it.
    return np.asarray(np.minimum(usual, peaks.reshape(-1, _WEEK).min(axis=0).filled(-np.inf)))
