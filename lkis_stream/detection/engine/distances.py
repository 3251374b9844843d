"""Measures of how far a vector lies from what is normal."""

import math

import numpy as np

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.profile import STATE_SIZE
from lkis_stream.kernels.jit import inlined
from lkis_stream.kernels.lanes import LANES, add_product, load, repeat, smaller, store

USUAL = 2.5  # errors up to this many times their usual size are never squeezed
_SWEEPS = 6

# Rows of the block that `mahalanobis` works on.
DEVIATION, SLACK, FORGIVEN, PULL, BLOCK_ROWS = range(5)


@inlined
def squeeze(size: float, extreme: float, target: float) -> float:
    """Map a channel's recurring `extreme` error to `target`, and larger ones in proportion.

    Errors that are large but common, such as a valve's switching, then do not drown everything else.
    """
    if size <= USUAL or extreme <= target:
        return size
    if size <= extreme:
        return USUAL + (size - USUAL) * (target - USUAL) / (extreme - USUAL)
    return size * target / extreme


@inlined
def mahalanobis(precision: Floats, block: Floats) -> float:
    """Squared length of the deviations, once each has moved by up to its slack to lessen it.

    For a missing channel, whose slack is infinite, that is the distance of the other channels alone. Leaves
    precision·deviation in the PULL row.
    """
    channels, forgiving = block.shape[1], False
    for c in range(channels):
        pull = 0.0
        for other in range(channels):
            pull += precision[c, other] * block[DEVIATION, other]
        block[PULL, c], block[FORGIVEN, c] = pull, 0
        forgiving |= block[SLACK, c] > 0
    for _ in range(_SWEEPS if forgiving else 0):
        for c in range(channels):
            slack, before = block[SLACK, c], block[FORGIVEN, c]
            if slack > 0:
                block[FORGIVEN, c] = min(max(before + block[PULL, c] / precision[c, c], -slack), slack)
                for other in range(channels):
                    block[PULL, other] -= precision[c, other] * (block[FORGIVEN, c] - before)
    total = 0.0
    for c in range(channels):
        total += block[PULL, c] * (block[DEVIATION, c] - block[FORGIVEN, c])
    return max(total, 0.0)


@inlined
def nearest(states: Singles, source: Singles, at: int, spare: Singles) -> float:
    """Distance from the state at source[at:] to the nearest of the tiled `states`."""
    least, minus = repeat(math.inf), repeat(-1)
    for column in range(0, len(states), STATE_SIZE * LANES):
        total = repeat(0)
        for axis in range(STATE_SIZE):
            gap = add_product(repeat(source[np.uintp(at + axis)]), load(states, column + axis * LANES), minus)
            total = add_product(total, gap, gap)
        least = smaller(total, least)
    store(spare, 0, least)
    result = math.inf
    for lane in range(LANES):
        result = min(result, spare[lane])
    return math.sqrt(result)
