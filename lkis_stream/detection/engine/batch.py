"""The arrays of one engine step, as the compiled loops take them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Bools, Floats, Ints


class Batch(NamedTuple):
    slots: Ints
    times: Floats
    values: Floats  # (n, r) with rates in place of counts
    positions: Ints
    gaps: Ints  # rows to fill in before each sample
    flags: NDArray[np.uint8]
    score: Floats  # this and the rest are filled in
    alarm: Bools
    leading: Ints  # the channel that came nearest to an alarm, or −1


def new_batch(
    slots: Ints, times: Floats, values: Floats, positions: Ints, gaps: Ints, flags: NDArray[np.uint8]
) -> Batch:
    results = np.full(len(slots), np.nan), np.zeros(len(slots), bool), np.full(len(slots), -1)
    return Batch(slots, times, values, positions, gaps, flags, *results)


def evenly_spaced(slot: int, times: Floats, values: Floats) -> Batch:
    """Rows of one stream that need no clock."""
    zeros = np.zeros(len(values), np.int64)
    return new_batch(zeros + slot, times, np.ascontiguousarray(values), zeros, zeros, zeros.astype(np.uint8))
