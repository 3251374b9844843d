"""How far each stream has been read, and its latest accepted sample. A repeat or a late sample is not accepted."""

import math

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.service.streams.table import Streams

_FIELDS = np.dtype(
    [
        ("next_offset", "<i8"),  # records before this input offset are in the state
        ("last_heard", "<f8"),  # wall clock when the latest of them was read
        ("last_offset", "<i8"),  # of the latest accepted sample
        ("last_time", "<f8"),  # its timestamp
        ("last_seen", "<f8"),  # wall clock when it was first read
    ]
)
BLOCK = Block("progress", _FIELDS)


def begin(streams: Streams, index: int, offset: int, now: float) -> None:
    streams[BLOCK][index] = offset, now, offset - 1, math.nan, now


def note_read(streams: Streams, indices: Ints, offsets: Ints, now: float) -> None:
    """Offsets ascend. Where an index repeats, NumPy keeps the last value."""
    streams[BLOCK]["next_offset"][indices] = offsets + 1
    streams[BLOCK]["last_heard"][indices] = now


def note_accepted(streams: Streams, indices: Ints, offsets: Ints, times: Floats, now: float | None) -> None:
    """`now` is None in a catch-up: reading a sample again does not make it recent."""
    streams[BLOCK]["last_offset"][indices] = offsets
    streams[BLOCK]["last_time"][indices] = times
    if now is not None:
        streams[BLOCK]["last_seen"][indices] = now


def move_past(streams: Streams, index: int, offset: int) -> None:
    """The row that ends a silence may have been open since the record at `offset`. The next needs another name."""
    if streams[BLOCK]["last_offset"][index] == offset:
        streams[BLOCK]["last_offset"][index] = next_offset(streams, index) - 1


def next_offset(streams: Streams, indices: Ints | int) -> Ints:
    return streams[BLOCK]["next_offset"][indices]


def last_heard(streams: Streams, indices: Ints | int) -> Floats:
    return streams[BLOCK]["last_heard"][indices]


def last_seen(streams: Streams, indices: Ints | int) -> Floats:
    return streams[BLOCK]["last_seen"][indices]


def last_sample(streams: Streams, index: int) -> tuple[int, float]:
    """The offset and the timestamp of the latest accepted sample."""
    row = streams[BLOCK][index]
    return int(row["last_offset"]), float(row["last_time"])


def rewind(streams: Streams, indices: Ints, offset: int) -> Ints:
    """Take records from `offset` on as new. Returns the streams that had read further."""
    ahead = indices[next_offset(streams, indices) > offset]
    streams[BLOCK]["next_offset"][ahead] = offset
    return ahead
