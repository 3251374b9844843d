"""A stream's record that is too large for the state topic. Its snapshot is compressed and cut into parts.

Each save gives its parts new keys. They are written first, then the record that names them, and only then are the
earlier parts deleted. So wherever a writer stops, the stream's latest record has all its parts. That record keeps the
daemon's blocks, by which an incident can be resolved even if a part is lost.
"""

import os
import struct
import zlib
from collections import defaultdict
from contextlib import suppress

from lkis_stream.errors import StateError
from lkis_stream.service.durability.state_topic import StateKeys, snapshot_start

_MARK = b"LKISPART"
_POINTER = struct.Struct("<8s8sI")  # in place of the snapshot: the mark, the name of the save, and how many parts


def cut(keys: StateKeys, stream: str, record: bytes, most_bytes: int) -> tuple[bytes, dict[bytes, bytes]]:
    """The record that takes this one's place, and its parts by their keys."""
    start, save = snapshot_start(record), os.urandom(8)
    packed = zlib.compress(memoryview(record)[start:], 1)
    starts = range(0, len(packed), most_bytes)
    parts = {keys.part(stream, save, number): packed[at : at + most_bytes] for number, at in enumerate(starts)}
    return record[:start] + _POINTER.pack(_MARK, save, len(parts)), parts


class Parts:
    """Those that a restore finds in one partition."""

    def __init__(self, keys: StateKeys) -> None:
        self._keys = keys
        self._unused: dict[bytes, bytes] = {}
        self.stored: defaultdict[str, set[bytes]] = defaultdict(set)  # by stream; also those that no record names

    def add(self, stream: str, key: bytes, value: bytes | None) -> None:
        if value is None:
            self._unused.pop(key, None)
            self.stored[stream].discard(key)
        else:
            self._unused[key] = value
            self.stored[stream].add(key)

    def join(self, stream: str, snapshot: bytes) -> bytes:
        """The snapshot itself, unless it names parts."""
        if len(snapshot) != _POINTER.size or not snapshot.startswith(_MARK):
            return snapshot
        _, save, count = _POINTER.unpack(snapshot)
        with suppress(KeyError, zlib.error):
            return zlib.decompress(b"".join(self._unused.pop(self._keys.part(stream, save, n)) for n in range(count)))
        raise StateError(f"one of its {count} parts is missing or damaged")
