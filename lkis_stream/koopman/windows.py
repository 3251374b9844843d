"""Delay windows: the state of a system, rebuilt from its recent measurements."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lkis_stream.arrays import Floats, Ints


def delay_windows(rows: Floats, delay: int) -> Floats:
    """A read-only view (T − delay + 1, delay·r) of rows (T, r). Window i is rows i … i + delay − 1, oldest first.

    >>> delay_windows(np.array([[1.0], [2.0], [3.0]]), 2).tolist()
    [[1.0, 2.0], [2.0, 3.0]]
    """
    count, channels = rows.shape
    if count < delay:
        return np.empty((0, delay * channels))
    return sliding_window_view(np.ascontiguousarray(rows).reshape(-1), delay * channels)[::channels]


def window_ends(lengths: list[int], before: int, after: int = 0) -> Ints:
    """The rows of joined episodes that have `before` earlier and `after` later rows inside their own episode."""
    starts = np.cumsum([0, *lengths])
    spans = [np.arange(start + before, start + length - after) for start, length in zip(starts, lengths, strict=False)]
    return np.concatenate([np.empty(0, np.int64), *spans])


def pool(windows: Floats, bins: Ints) -> Floats:
    """Each channel's mean over each bin: (T, delay·r) to (T, bins·r).

    A bin is a range [start, stop) of rows in the window, and the last one ends the window.
    """
    delay = int(bins[-1, 1])
    rows = windows.reshape(len(windows), delay, windows.shape[1] // delay)
    starts, stops = bins[:, :1], bins[:, 1:]
    shares = ((starts <= np.arange(delay)) & (np.arange(delay) < stops)) / (stops - starts)
    pooled: Floats = windows @ shares.T if rows.shape[2] == 1 else shares @ rows
    return pooled.reshape(len(windows), len(bins) * rows.shape[2])
