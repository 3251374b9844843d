"""Chooses how far back the default preset looks, how finely, and how far ahead it is trained."""

import numpy as np
from scipy.optimize import brentq
from scipy.signal import correlate

from lkis_stream.arrays import Floats, Ints
from lkis_stream.errors import DataError
from lkis_stream.koopman.windows import pool, window_ends
from lkis_stream.training.data.split import Split
from lkis_stream.training.fitting.ridge import own_past, predict

LONGEST = 128
MAX_BINS, MAX_GROUP_BINS = 28, 6
MAX_FEATURES = 96  # bins times channels: what each sample costs
ROWS_PER_FEATURE = 25
MAX_WINDOW_VALUES = 512  # rows times channels: what each stream costs
MAX_STEPS, MIN_STEPS = 32, 10
MIN_WINDOWS = 100
LONGEST_SEASON, MAX_SEASONAL_VALUES = 1_500, 1_536
SEASON_CORRELATION = 0.5
_SEASON_ROWS = 20_000


def _edges_to_bins(lags: Ints) -> Ints:
    edges = lags.max() - np.unique(lags)[::-1]
    return np.column_stack([edges[:-1], edges[1:]])


def _widening_lags(delay: int, count: int) -> Ints:
    """The edges of `count` bins: single rows at the newest end, ever wider towards the past."""
    if count >= delay:
        return np.arange(delay + 1)
    single = max(1, count // 3)
    powers = np.arange(1, count - single + 1)
    ratio = brentq(lambda ratio: single + np.sum(ratio**powers) - delay, 1, delay)
    return np.round(np.cumsum([0, *[1] * single, *ratio**powers])).astype(np.int64)


def _season(split: Split, bins: Ints, longest: int) -> int | None:
    """The lag at which the errors of a short-sighted forecast repeat, as they do around a nightly job."""
    delay = int(bins[-1, 1])
    ends = window_ends(split.lengths, delay - 1, 1)[-_SEASON_ROWS:]
    pooled, future = pool(split.windows(ends, delay), bins), split.futures(ends, 1)
    errors: Floats = np.zeros((ends[-1] - ends[0] + 1, split.channels))
    errors[ends - ends[0]] = (future - predict(pooled, own_past(pooled, future)))[:, 0]
    longest = min(longest, len(errors) // 3)
    best = np.zeros(longest + 1)
    for error in errors.T[errors.std(axis=0) > 1e-2]:
        products = correlate(error, error, method="fft")[len(error) - 1 :][: longest + 1]
        correlation = products / products[0] * len(error) / (len(error) - np.arange(longest + 1))
        # Two chance spikes correlate at one lag, but they do not come a third time.
        if np.sort(error**2)[-4:].sum() < 0.8 * products[0]:
            best = np.maximum(best, correlation)
    best[: len(bins) // 3 + 1] = 0
    return int(np.argmax(best >= 0.7 * best.max())) if best.max() > SEASON_CORRELATION else None


def shared_lags(lengths: list[int], channels: int, delay: int | None) -> Ints:
    """For all groups of a wide stream, which must have one window. It is small, since there may be many."""
    episode = int(np.median(np.repeat(lengths, lengths)))
    count = int(np.clip(sum(lengths) // ROWS_PER_FEATURE // channels, 2, MAX_GROUP_BINS))
    return _widening_lags(delay or max(min(episode // 3, 2 ** (count - 1)), 2), count)


def choose(split: Split, delay: int | None, day: float, shared: Ints | None = None) -> tuple[Ints, int]:
    """The bins of the window, and the number of steps to train on."""
    rows, channels = split.rows.shape
    episode = int(np.median(np.repeat(split.lengths, split.lengths)))
    count = int(np.clip(min(MAX_FEATURES, rows // ROWS_PER_FEATURE) // channels, 2, MAX_BINS))
    steps = max(1, min(MAX_STEPS, max(MIN_STEPS, 128 // channels), rows // 25, episode // 5))
    reach = min(LONGEST, MAX_WINDOW_VALUES // channels, rows // 6, episode // 3, 2 ** (count - 1))
    lags = _widening_lags(delay or max(reach, 2), count) if shared is None else shared
    windows = len(window_ends(split.lengths, lags[-1] - 1, steps))
    if windows < MIN_WINDOWS:
        raise DataError(
            f"too little history: training needs {MIN_WINDOWS} windows of {lags[-1] + steps} rows without a long gap, "
            f"and these {rows:,} rows in {len(split.lengths):,} unbroken stretch(es) give {windows}"
        )
    longest = min(LONGEST_SEASON, MAX_SEASONAL_VALUES // channels, episode // 3, int(min(0.9 * day, rows)))
    if delay is None and shared is None and (season := _season(split, _edges_to_bins(lags), longest)):
        lags = np.concatenate([lags, np.maximum(np.arange(season - 2, season + 3), 0)])
    return _edges_to_bins(lags), steps
