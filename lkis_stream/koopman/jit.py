"""Compiles the per-sample loops with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that allocates no arrays, and keep the result on disk where some cache folder is writable.

    Reference counting is off: for these small functions it would cost more than their work.
    """
    options: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, njit(**options)(function))
