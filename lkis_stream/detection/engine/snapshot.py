"""One stream's state as bytes: a header that describes its model, then its blocks. Reads every released version."""

import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.detection.engine.state import Saved, read_blocks
from lkis_stream.errors import StateError

VERSION = 2
# Version, model id, checksum of the channel names, channels, delay, moving averages (version 1 only), period.
_HEADER = struct.Struct("<I12sIIIId")


def names_checksum(channels: Sequence[str]) -> int:
    return zlib.crc32("\0".join(channels).encode(errors="replace"))


def header(model_id: str, channels: Sequence[str], delay: int, period: float, centre: Floats, scale: Floats) -> bytes:
    """What all snapshots of one model begin with."""
    fixed = _HEADER.pack(VERSION, model_id.encode(), names_checksum(channels), len(channels), delay, 0, period)
    return fixed + centre.tobytes() + scale.tobytes()


@dataclass(frozen=True)
class Snapshot:
    """A stream's blocks, with as much of their model as another one needs to take them over."""

    model_id: str
    names_checksum: int
    delay: int
    period: float
    centre: Floats
    scale: Floats
    blocks: dict[str, Saved]

    def has_channels(self, channels: Sequence[str]) -> bool:
        return self.names_checksum == names_checksum(channels) and len(self.centre) == len(channels)


def read_snapshot(blob: bytes) -> Snapshot:
    if len(blob) < _HEADER.size:
        raise StateError(f"the stream's state is cut short at {len(blob)} bytes")
    version, model_id, names, channels, delay, averages, period = _HEADER.unpack_from(blob)
    if not 1 <= version <= VERSION:
        raise StateError(f"the stream's state has format version {version}; this lkis-stream reads up to {VERSION}")
    start = _HEADER.size + 16 * channels
    if not channels or len(blob) < start:
        raise StateError(f"the stream's state is damaged: {len(blob)} bytes cannot hold {channels} channels")
    centre, scale = np.frombuffer(blob, "<f8", 2 * channels, _HEADER.size).reshape(2, channels)
    blocks = read_blocks(blob, start) if version > 1 else _version_1_blocks(blob, start, channels, delay, averages)
    return Snapshot(model_id.decode(errors="replace"), names, delay, period, centre, scale, blocks)


def _version_1_blocks(blob: bytes, offset: int, channels: int, delay: int, averages: int) -> dict[str, Saved]:
    """Version 1 had no table of contents. These sizes are that release's, whatever the blocks have become."""
    sizes = {
        "clock": 8 * 31,
        "incident": 8 * (10 + 3 * channels),
        "opened": 8,
        "averages": 16 * averages,
        "seen": 8,
        "window": 4 * (delay * channels + 16),
        "memory": 4 * 7 * channels,
    }
    if len(blob) != (size := offset + sum(sizes.values())):
        raise StateError(f"the stream's state is damaged: it has {len(blob)} bytes, and its header says {size}")
    blocks = {}
    for name, size in sizes.items():
        blocks[name] = Saved(1, blob[offset : offset + size])
        offset += size
    return blocks
