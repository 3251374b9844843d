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


def new_batch(
    slots: Ints, times: Floats, values: Floats, positions: Ints, gaps: Ints, flags: NDArray[np.uint8]
) -> Batch:
    return Batch(slots, times, values, positions, gaps, flags, np.full(len(slots), np.nan), np.zeros(len(slots), bool))


def evenly_spaced(slot: int, times: Floats, values: Floats) -> Batch:
    """Rows of one stream that need no clock."""
    zeros = np.zeros(len(values), np.int64)
    return new_batch(zeros + slot, times, np.ascontiguousarray(values), zeros, zeros, zeros.astype(np.uint8))
