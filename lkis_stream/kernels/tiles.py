"""Single-precision matrix-vector products for compiled code.

BLAS rounds a row differently depending on its place in a batch. Here each sample takes the same operations in the same
order, so a stream's results are the same to the bit however its input is batched.
"""

import numpy as np

from lkis_stream.arrays import Floats, Singles
from lkis_stream.kernels.jit import inlined
from lkis_stream.kernels.lanes import LANES, add_product, load, repeat, store


def padded(size: int) -> int:
    return -(-size // LANES) * LANES


def aligned_zeros(size: int) -> Singles:
    """An array that starts on a cache line, which doubles the speed of wide loads."""
    space = np.zeros(size + LANES, np.float32)
    start = -space.ctypes.data % space[:LANES].nbytes // space.itemsize
    return space[start : start + size]


def aligned(values: Floats) -> Singles:
    copy = aligned_zeros(len(values))
    copy[:] = values
    return copy


def tile(weight: Floats) -> Floats:
    """Lay an (inputs, outputs) matrix out as flat columns of LANES outputs each, in the order that `multiply` reads."""
    inputs, outputs = weight.shape
    wide = np.pad(weight, ((0, 0), (0, padded(outputs) - outputs)))
    return wide.reshape(inputs, padded(outputs) // LANES, LANES).transpose(1, 0, 2).reshape(-1)


@inlined
def multiply(
    source: Singles, start: int, inputs: int, tiles: Singles, at: int, target: Singles, to: int, outputs: int
) -> None:
    """target[to : to + padded(outputs)] = source[start : start + inputs] · the matrix tiled from tiles[at] on."""
    zero, one = repeat(0), repeat(1)
    for column in range(0, outputs, LANES):
        # Four sums hide the latency of each addition.
        a = b = c = d = zero
        row = start
        while row + 4 <= start + inputs:
            a = add_product(a, repeat(source[np.uintp(row)]), load(tiles, at))
            b = add_product(b, repeat(source[np.uintp(row + 1)]), load(tiles, at + LANES))
            c = add_product(c, repeat(source[np.uintp(row + 2)]), load(tiles, at + 2 * LANES))
            d = add_product(d, repeat(source[np.uintp(row + 3)]), load(tiles, at + 3 * LANES))
            row += 4
            at += 4 * LANES
        while row < start + inputs:
            a = add_product(a, repeat(source[np.uintp(row)]), load(tiles, at))
            row += 1
            at += LANES
        store(target, to + column, add_product(add_product(a, b, one), add_product(c, d, one), one))
