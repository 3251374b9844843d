"""Writes CSV that is safe to open in a spreadsheet, and that appears whole or not at all."""

import io
import os
import secrets
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from lkis_stream.arrays import Floats
from lkis_stream.errors import LkisError
from lkis_stream.formats.escaping import escape

_CALENDAR_SECONDS = (1e8, 2.5e11)


@contextmanager
def open_output(path: Path | None) -> Iterator[IO[bytes]]:
    """Standard output for None or -. A file replaces the old one only once it is complete."""
    if path is None or str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    is_device = path.exists() and not path.is_file()
    target = path if is_device else path.resolve()
    draft = target if is_device else target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        file = draft.open("wb")
    except OSError as error:
        raise LkisError(f"cannot write {path}: {error.strerror}") from None
    try:
        with file:
            yield file
        if not is_device:
            os.replace(draft, target)
    finally:
        if not is_device:
            draft.unlink(missing_ok=True)


class CsvWriter:
    """Text columns must have been escaped. NaN is written as an empty cell."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._has_header = False
        self._time_format: str | None = None

    def write(self, columns: Mapping[str, object]) -> None:
        frame = pl.DataFrame({escape(name): cells for name, cells in columns.items()}, nan_to_null=True)
        text = io.BytesIO()
        frame.write_csv(text, include_header=not self._has_header)
        self._file.write(text.getbuffer())
        self._has_header = True

    def times(self, seconds: Floats) -> pl.Series:
        """Dates in UTC, or plain seconds where the first ones count from the start of a recording."""
        known = seconds[np.isfinite(seconds)]
        if self._time_format is None and len(known):
            is_calendar = _CALENDAR_SECONDS[0] < abs(np.median(known)) < _CALENDAR_SECONDS[1]
            fraction = "%.6f" if np.any(known % 1) else "%.f"
            self._time_format = f"%Y-%m-%dT%H:%M:%S{fraction}Z" if is_calendar else ""
        if not self._time_format:
            return pl.Series(seconds, nan_to_null=True)
        micros = np.where(np.abs(seconds) < _CALENDAR_SECONDS[1], np.round(seconds * 1e6), np.nan)
        moments = pl.Series(micros, nan_to_null=True).cast(pl.Int64).cast(pl.Datetime("us"))
        return moments.dt.to_string(self._time_format)
