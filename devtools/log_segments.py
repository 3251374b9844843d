"""Cuts the tail off a stopped broker's log, as a power cut does."""

import struct
from pathlib import Path

# A batch begins with its first offset and its length; the distance to its last offset follows 11 bytes later.
_BATCH = struct.Struct(">qi11xi")
_BEFORE_LENGTH = 12


def cut_tail(partition_folder: Path, offset: int) -> None:
    """Drop the batch that holds `offset` and all after it, from the newest segment."""
    segment = max(partition_folder.glob("*.log"))
    data, position = segment.read_bytes(), 0
    while position + _BATCH.size <= len(data):
        first, length, distance = _BATCH.unpack_from(data, position)
        if first + distance >= offset:
            break
        position += _BEFORE_LENGTH + length
    segment.write_bytes(data[:position])
    # Without these the broker rebuilds them from the segment.
    for derived in [*partition_folder.glob("*index"), *partition_folder.glob("*.snapshot")]:
        derived.unlink()
