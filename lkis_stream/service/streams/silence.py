"""Whether each stream has a silence incident."""

from enum import IntEnum

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.service.streams.table import Streams

BLOCK = Block("silence", np.uint8)
MUTED = Block("muted_count", np.uint16)  # silences that a mute ended. One that goes on after it needs another id.


class Silence(IntEnum):
    NONE = 0
    # Stored one commit before the alarm. Without transactions, a crash could otherwise orphan a published alarm.
    DUE = 1
    OPEN = 2


def state(streams: Streams, indices: Ints | int) -> np.ndarray:
    return streams[BLOCK][indices]


def mark(streams: Streams, index: int, silence: Silence) -> None:
    streams[BLOCK][index] = silence


def note_muted(streams: Streams, index: int) -> None:
    streams[MUTED][index : index + 1] += 1


def times_muted(streams: Streams, index: int) -> int:
    return streams[MUTED].item(index)
