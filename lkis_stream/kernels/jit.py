"""Compiles the per-sample loops with Numba."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import __version__ as numba_version
from numba import njit
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

KERNEL_FOLDERS = ("kernels", "detection", "preparation")  # whose kernels other files call
_LONGEST_COMPILE_SECONDS = 900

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
    with suppress(AttributeError):
        _distrust(compiled._cache)
    return cast(Function, compiled)


def _distrust(store: Any) -> None:
    """Make Numba's cache a mere saving of time: what is outdated, damaged or cannot be written is compiled again."""
    files = store._cache_file
    load, save, save_overload = files.load, files.save, store.save_overload
    # Numba checks only the function's own file, and would run an outdated copy of a kernel that it calls.
    files._source_stamp = (files._source_stamp, _sources_digest())
    # It also writes the index first, which may then point at an earlier release's code. So that is stamped too.
    stamp = numba_version, files._source_stamp

    def load_stamped(key: Any) -> Any:
        try:
            entry = load(key)
            return entry[2] if entry and entry[:2] == (stamp, key) else None
        except Exception:  # unpickling raises many kinds
            with suppress(OSError):
                files.flush()
            return None

    def try_to_save(*arguments: Any) -> None:
        try:
            save_overload(*arguments)
        except Exception as error:
            _warn_once(f"Compiled code cannot be kept in {store.cache_path}, so each start compiles again: {error}")

    files.load, files.save = load_stamped, lambda key, code: save(key, (stamp, key, code))
    store.save_overload = try_to_save


@cache
def _warn_once(message: str) -> None:
    logging.getLogger(__name__).warning("%s", message)


class _Compilations(event.Listener):
    def __init__(self) -> None:
        self.depth, self.changed_at = 0, -math.inf

    def on_start(self, started: Any) -> None:
        self.depth, self.changed_at = self.depth + 1, time.monotonic()

    def on_end(self, ended: Any) -> None:
        self.depth, self.changed_at = self.depth - 1, time.monotonic()


event.register("numba:compile", _compilations := _Compilations())


def seconds_since_compiling() -> float:
    """0 while this process compiles, unless one function has taken so long that the compiler must be stuck."""
    waited = time.monotonic() - _compilations.changed_at
    return 0.0 if _compilations.depth and waited < _LONGEST_COMPILE_SECONDS else waited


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
