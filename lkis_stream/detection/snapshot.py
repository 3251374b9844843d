"""One stream's state as bytes: a header, the model's scaling, then the stream's row of each state array."""

import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lkis_stream.detection.gauge import MEMORY_ROWS
from lkis_stream.detection.incidents import RECORD_FIELDS
from lkis_stream.detection.timeline import CLOCK_FIELDS
from lkis_stream.errors import StateError
from lkis_stream.koopman.arrays import Floats
from lkis_stream.koopman.lanes import LANES

VERSION = 1
# Version, model id, checksum of the channel names, channels, delay, moving averages, period.
_HEADER = struct.Struct("<I12sIIIId")


def _names_checksum(channels: Sequence[str]) -> int:
    return zlib.crc32("\0".join(channels).encode(errors="replace"))


def preamble(
    model_id: str, channels: Sequence[str], delay: int, averages: int, period: float, centre: Floats, scale: Floats
) -> bytes:
    """What all snapshots of one model begin with."""
    header = _HEADER.pack(VERSION, model_id.encode(), _names_checksum(channels), len(channels), delay, averages, period)
    return header + centre.tobytes() + scale.tobytes()


@dataclass(frozen=True)
class Portable:
    """The part of a stream's state that still means something under another model."""

    names_checksum: int
    period: float
    clock: Floats
    record: Floats
    opened: int
    rows: Floats  # the buffer, in input units

    def has_channels(self, channels: Sequence[str]) -> bool:
        return self.names_checksum == _names_checksum(channels) and self.rows.shape[1] == len(channels)


def read_portable(blob: bytes) -> Portable:
    if len(blob) < _HEADER.size:
        raise StateError(f"the stream's state is cut short at {len(blob)} bytes")
    version, _, names_checksum, channels, delay, averages, period = _HEADER.unpack_from(blob)
    if version != VERSION:
        raise StateError(f"the stream's state has format version {version}; this lkis-stream reads {VERSION}")
    sizes = {
        "centre": ("<f8", channels),
        "scale": ("<f8", channels),
        "clock": ("<f8", CLOCK_FIELDS),
        "record": ("<f8", RECORD_FIELDS + 3 * channels),
        "opened": ("<i8", 1),
        "averages": ("<f8", 2 * averages),
        "seen": ("<i8", 1),
        "window": ("<f4", delay * channels + LANES),
        "memory": ("<f4", MEMORY_ROWS * channels),
    }
    size = _HEADER.size + sum(int(kind[2]) * count for kind, count in sizes.values())
    if len(blob) != size or not channels:
        raise StateError(f"the stream's state is damaged: it has {len(blob)} bytes, and its header says {size}")
    parts, offset = {}, _HEADER.size
    for name, (kind, count) in sizes.items():
        parts[name] = np.frombuffer(blob, kind, count, offset)
        offset += parts[name].nbytes
    rows = parts["window"][:-LANES].reshape(delay, channels)[max(delay - int(parts["seen"][0]), 0) :]
    rows = rows * parts["scale"] + parts["centre"]
    return Portable(names_checksum, period, parts["clock"], parts["record"], int(parts["opened"][0]), rows)
