"""Compiles the per-sample loops with Numba."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

KERNEL_FOLDERS = ("kernels", "detection", "preparation")  # whose kernels other files call

# Counting references to arrays would cost these small functions more than their work.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _sources_digest() -> str:
    package = Path(__file__).parent.parent
    sources = sorted(path for folder in KERNEL_FOLDERS for path in (package / folder).rglob("*.py"))
    return sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def kernel(function: Function) -> Function:
    """Compile a function that allocates no arrays, and keep the result on disk where some cache folder is writable."""
    try:
        compiled: Any = njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return cast(Function, njit(**_OPTIONS)(function))
    # Numba checks only the function's own file, and would run an outdated copy of a kernel that it calls.
    with suppress(AttributeError):
        index = compiled._cache._cache_file
        index._source_stamp = (index._source_stamp, _sources_digest())
    return cast(Function, compiled)


def announced(compiled: Function) -> Function:
    """For a kernel that is slow to compile: say so when it is not in the cache."""

    class Notice(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"] is compiled:
                logging.getLogger(__name__).warning("Compiling the scoring loop once, which takes about a minute.")

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Notice())
    return compiled


def inlined(function: Function) -> Function:
    """Compile a part of a kernel. Python must not call it: it has no entry for that, which makes compiling quicker."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, njit(**options)(function))
