"""The row that a stream is gathering: what is kept for it, and how it is begun, filled and handed on."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Floats, Ints
from lkis_stream.kernels.jit import inlined
from lkis_stream.preparation.rules import Rules

# What a stream keeps. Both lists are stored with its state, so their order is fixed.
TIME = 0  # of the open row, or else of the latest
IS_OPEN = 1
HABIT = 2  # whether its rows come whole or in parts
LATE_SINCE = 3  # the earliest of the late samples that have come in a row
IS_FAST = 4  # it is put into buckets, being faster than the model
RUN = 5  # rows in a row that speak for changing that
RUN_SINCE = 6
HEAD = np.array([-np.inf, 0, 0, np.inf, 0, 0, 0])

# For each channel. The last four are kept only where there can be buckets.
VALUE = 0  # in the row; a bucket's sum
LATEST = 1
LATEST_AT = 2
SERIES = 3  # the one that feeds the channel; negative once another has tried to
COUNT, LOW, HIGH = 4, 5, 6
BEFORE = 7  # the latest value before the bucket
CELLS = np.array([np.nan, np.nan, -np.inf, 0, 0, 0, 0, np.nan])

# What became of a sample.
USED, REPEATED, LATE, OTHER_SERIES = range(4)

_SET_BACK_PERIODS = 1.5


class State(NamedTuple):
    heads: Floats  # (slots, len(HEAD))
    cells: Floats  # (slots, fields, channels)
    origins: Ints  # (slots,) the position of the latest sample in the open row


class Parts(NamedTuple):
    """Samples, each with any number of the channels."""

    slots: Ints
    times: Floats
    values: Floats  # NaN where a sample does not have the channel
    positions: Ints
    series: Ints  # a number for the series that each belongs to, or 0. Positive if the series names its channel.
    fates: NDArray[np.uint8]  # filled in


class Joined(NamedTuple):
    slots: Ints
    times: Floats
    values: Floats
    origins: Ints  # the position of the latest sample in each row
    repeats: Ints  # 1, 2, ... in the rows that fill empty buckets, and 0 in all others


def initial_cells(rules: Rules) -> Floats:
    return np.repeat(CELLS[: len(CELLS) if rules.may_bucket else COUNT, None], len(rules.hold), axis=1)


@inlined
def begin(head: Floats, cells: Floats, time: float) -> None:
    head[TIME], head[IS_OPEN] = time, 1
    for c in range(cells.shape[1]):
        cells[VALUE, c] = math.nan


@inlined
def remember(cells: Floats, values: Floats, time: float) -> None:
    """A value that is too late for its row may still be the latest of its channel."""
    for c in range(len(values)):
        if not math.isnan(values[c]) and time >= cells[LATEST_AT, c]:
            cells[LATEST, c], cells[LATEST_AT, c] = values[c], time


@inlined
def hand_on(rules: Rules, state: State, slot: int, out: Joined, count: int) -> int:
    """Write the stream's row as row `count`, with held values for those that did not come. Returns the new count."""
    head, cells = state.heads[slot], state.cells[slot]
    for c in range(cells.shape[1]):
        value = cells[VALUE, c]
        if math.isnan(value) and rules.hold[c] > 0 and head[TIME] - cells[LATEST_AT, c] <= rules.hold[c]:
            value = cells[LATEST, c]
        out.values[count, c] = value if math.isfinite(value) else math.nan
    out.slots[count], out.times[count] = slot, head[TIME]
    out.origins[count], out.repeats[count] = state.origins[slot], 0
    head[IS_OPEN] = 0
    return count + 1


@inlined
def was_set_back(head: Floats, cells: Floats, time: float, period: float) -> bool:
    """Call it for a late sample. True once late samples have moved on by themselves, with no timely one between."""
    head[LATE_SINCE] = min(head[LATE_SINCE], time)
    if time - head[LATE_SINCE] < _SET_BACK_PERIODS * period:
        return False
    for c in range(cells.shape[1]):
        cells[LATEST_AT, c] = min(cells[LATEST_AT, c], time - period)
    return True
