"""Single-precision matrix-vector products for compiled code.

BLAS rounds a row differently depending on its place in a batch. Here each sample takes the same operations in the same
order, so a stream's results are the same to the bit however its input is batched.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from lkis_stream.koopman.arrays import Floats
from lkis_stream.koopman.jit import kernel

LANES = 16

Singles = NDArray[np.float32]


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


_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    """LANES numbers in one register. LLVM does not vectorise loops this short by itself."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature.args[0], *arguments), align=4, typ=_VECTOR)

    return _LANES(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature.args[0], *arguments[:2]), align=4)

    return types.none(array, types.intp, _LANES), generate


@intrinsic
def repeat(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _LANES(types.float32), generate


@intrinsic
def add_product(_: Any, total: Any, factor: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], builder.fmul(*arguments[1:], flags=["contract"]), flags=["contract"])

    return _LANES(_LANES, _LANES, _LANES), generate


@intrinsic
def smaller(_: Any, one: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)

    return _LANES(_LANES, _LANES), generate


@intrinsic
def larger(_: Any, one: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _LANES(_LANES, _LANES), generate


@kernel
def multiply(
    source: Singles, start: int, inputs: int, tiles: Singles, at: int, target: Singles, to: int, outputs: int
) -> None:
    """target[to : to + padded(outputs)] = source[start : start + inputs] · the tiled matrix that begins at tiles[at]."""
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
