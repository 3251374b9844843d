"""A logarithm that a compiled loop can take of many numbers at once, which it cannot do with the C library's."""

import numpy as np

from lkis_stream.kernels.jit import inlined

_ROOT_HALF = np.int32(0x3F3504F3)  # the bits of √½
_ONE, _LN_2, _THIRD, _FIFTH = map(np.float32, (1, np.log(2), 1 / 3, 1 / 5))


@inlined
def quick_log(positive: np.float32) -> np.float32:
    """Within 0.00001. The exponent gives whole powers of 2, and the series of 2·atanh the rest."""
    bits = np.float32(positive).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_HALF) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    x = (mantissa - _ONE) / (mantissa + _ONE)
    return np.float32(np.float32(exponent) * _LN_2 + (x + x) * (_ONE + x * x * (_THIRD + x * x * _FIFTH)))
