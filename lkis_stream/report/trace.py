"""A bounded picture of a series of any length."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Floats, Ints


class Bins(NamedTuple):
    """Runs of consecutive rows. Keeping both extremes of each column means that no spike is ever lost."""

    rows: Ints  # (n,) first row of each bin
    times: Floats  # (n,) time of that row
    low: NDArray[np.float32]  # (n, columns)
    high: NDArray[np.float32]


class Trace:
    """Starts with one bin per row, and merges neighbours when asked to shrink."""

    def __init__(self) -> None:
        self.size = 0
        self.stride = 1  # most rows in one bin
        self._parts: list[Bins] = []

    def extend(self, rows: Ints, times: Floats, columns: NDArray[np.float32]) -> None:
        if len(rows):
            self._parts.append(Bins(rows, times, columns, columns))
            self.size += len(rows)

    def bins(self) -> Bins:
        if len(self._parts) > 1:
            self._parts = [Bins(*(np.concatenate(field) for field in zip(*self._parts, strict=True)))]
        return self._parts[0]

    def shrink(self, limit: int, keep: Sequence[tuple[int, int]]) -> None:
        """Merge down to about `limit` bins, plus those in the row ranges `keep`, which stay as they are."""
        if self.size <= limit:
            return
        bins = self.bins()
        # Strides are powers of two, so a later merge never has to split an earlier bin.
        while bins.rows[-1] // self.stride >= limit:
            self.stride *= 2
        begins = np.diff(bins.rows // self.stride, prepend=-1) != 0
        for first, last in np.searchsorted(bins.rows, np.reshape(keep, (-1, 2))):
            begins[first : last + 1] = True
        starts = np.flatnonzero(begins)
        low, high = np.fmin.reduceat(bins.low, starts), np.fmax.reduceat(bins.high, starts)
        self._parts = [Bins(bins.rows[starts], bins.times[starts], low, high)]
        self.size = len(starts)
