"""Compiles the per-sample loops with Numba."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _sources_digest() -> str:
    package = Path(__file__).parent.parent
    sources = sorted(path for folder in ("koopman", "detection") for path in (package / folder).glob("*.py"))
    return sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def kernel(function: Function) -> Function:
    """Compile a function that allocates no arrays, and keep the result on disk where some cache folder is writable.

    Kernels are inlined and count no references: passing their arrays around would cost more than their work.
    """
    options: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "forceinline": True}
    try:
        compiled: Any = njit(cache=True, **options)(function)
    except RuntimeError:
        return cast(Function, njit(**options)(function))
    # Numba checks only the function's own file, and would run an outdated copy of a kernel that it calls.
    with suppress(AttributeError):
        index = compiled._cache._cache_file
        index._source_stamp = (index._source_stamp, _sources_digest())
    return cast(Function, compiled)
