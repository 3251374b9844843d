"""Names for the array types that the package passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Counts = NDArray[np.int8]
Bools = NDArray[np.bool_]

Record = Any  # one element of an array of a `record_type`, whose fields compiled code reads as attributes


def record_type(**fields: str | tuple[str, Any]) -> np.dtype:
    """A structured type from each field's type, or its type and shape."""
    return np.dtype(list(fields.items()), align=True)
