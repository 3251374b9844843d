"""Finds each channel's daily and weekly course, as finely as other days and weeks bear it out."""

from collections.abc import Iterable, Iterator

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.adaptation import Calendar
from lkis_stream.preparation.local_time import DAY, WEEK

FINEST_DAILY, FINEST_WEEKLY = 1_440, 2_016
_DAILY_SLOTS, _WEEKLY_SLOTS = (12, 24, 96, 288, 1_440), (7, 56, 168, 672, 2_016)
_MOST_CYCLES = 56
_FIRST_GAIN, _FINER_GAIN = 0.06, 0.01


def _slots(local: Floats, cycle: float, slots: int) -> tuple[Ints, Ints]:
    """Each time's cycle and its nearest slot, as the engine finds it."""
    return np.divmod(np.floor(local / cycle * slots + 0.5).astype(np.int64), slots)


def _median(cells: Floats) -> Floats:
    """Over the first axis, without NaN. Many times faster than NumPy's own on a short axis."""
    ordered, count = np.sort(cells, axis=0), np.sum(~np.isnan(cells), axis=0)[None]
    low, high = (np.take_along_axis(ordered, index.clip(0), axis=0)[0] for index in ((count - 1) // 2, count // 2))
    return np.asarray((low + high) / 2)


def _profile(cells: Floats, slots: int) -> Floats:
    """The median of (cycles, finest) cells in `slots` parts of the cycle, drawn smoothly through all the finest."""
    finest = cells.shape[1]
    starts, known = np.arange(slots) * finest // slots, ~np.isnan(cells)
    counts = np.add.reduceat(known, starts, axis=1, dtype=np.int64)
    medians = _median(np.add.reduceat(np.nan_to_num(cells), starts, axis=1) / np.where(counts, counts, np.nan))
    middles, seen = (starts + np.append(starts[1:], finest) - 1) / 2, ~np.isnan(medians)
    return np.interp(np.arange(finest), middles[seen], medians[seen], period=finest) if seen.any() else np.zeros(finest)


def _best_profile(cells: Floats, choices: list[int]) -> Floats | None:
    """Each half of the cycles is judged by the other half's profile, where both have values."""
    one, other = cells[::2], cells[1::2]
    shared = ~np.isnan(one).all(axis=0) & ~np.isnan(other).all(axis=0)
    if shared.sum() < 0.4 * np.sum(~np.isnan(cells).all(axis=0)) or not shared.any():
        return None

    def miss(slots: int) -> float:
        misses = [(tested - _profile(fitted, slots))[:, shared] for fitted, tested in ((one, other), (other, one))]
        sizes = np.abs(np.concatenate(misses))
        return float(np.nanmean(np.minimum(sizes, np.nanquantile(sizes, 0.999))))

    best, least = None, miss(1)
    for slots in choices:
        if (missed := miss(slots)) < least * (1 - (_FINER_GAIN if best else _FIRST_GAIN)):
            best, least = slots, missed
    return _profile(cells, best) if best else None


def _table(channels: Iterable[Floats], local: Floats, cycle: float, finest: int, choices: tuple[int, ...]) -> Floats:
    """(finest, r), or no rows if no channel has such a course."""
    cycles, slots = _slots(local - np.floor(local.min() / cycle) * cycle, cycle, finest)
    # Counted from the first row, so that a history of two cycles is two, wherever in the cycle it begins.
    first = np.argmin(local)
    cycles = np.unique(cycles - (slots < slots[first]), return_inverse=True)[1]
    kept = cycles > cycles.max() - _MOST_CYCLES
    places = ((cycles - cycles[kept].min()) * finest + slots)[kept]
    size, profiles = (places.max() // finest + 1) * finest, []
    for whole in channels:
        channel = whole[kept]
        known = ~np.isnan(channel)
        counts = np.bincount(places[known], minlength=size)
        cells = np.bincount(places[known], channel[known], size) / np.where(counts, counts, np.nan)
        fineness = sorted({min(slots, finest) for slots in choices})
        profiles.append(_best_profile(cells.reshape(-1, finest), fineness) if size > finest else None)
    table = np.column_stack([np.zeros(finest) if profile is None else profile for profile in profiles])
    return table[:0] if all(profile is None for profile in profiles) else table


def courses(calendar: Calendar, local: Floats) -> Iterator[Floats]:
    """For each channel, what the calendar says of these times; 0 where a time is NaN."""
    timed, cycles = ~np.isnan(local), ((calendar.daily, DAY), (calendar.weekly, WEEK))
    tables = [(table, _slots(local[timed], cycle, len(table))[1]) for table, cycle in cycles if len(table)]
    for c in range(calendar.daily.shape[1]):
        total = np.zeros(len(local))
        for table, slots in tables:
            total[timed] += table[slots, c]
        yield total


def fit_calendar(values: Floats, local: Floats, period: float | None) -> Calendar:
    """`values` are scaled, with NaN where missing."""
    daily = weekly = np.zeros((0, values.shape[1]))
    timed = ~np.isnan(local)
    if period and timed.any():
        local = local[timed]
        if (finest := min(round(DAY / period), FINEST_DAILY)) > 1 and np.ptp(local) > 1.5 * DAY:
            daily = _table((channel[timed] for channel in values.T), local, DAY, finest, _DAILY_SLOTS)
        if (finest := min(round(WEEK / period), FINEST_WEEKLY)) > 1 and np.ptp(local) > 1.9 * WEEK:
            usual = courses(Calendar(daily.astype(np.float32), weekly.astype(np.float32)), local)
            rest = (channel[timed] - course for channel, course in zip(values.T, usual, strict=True))
            weekly = _table(rest, local, WEEK, finest, _WEEKLY_SLOTS)
    return Calendar(daily.astype(np.float32), weekly.astype(np.float32))
