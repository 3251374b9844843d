"""Whether each stream has a silence incident."""

from enum import IntEnum

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.service.streams.table import Streams

BLOCK = Block("silence", np.uint8)


class Silence(IntEnum):
    NONE = 0
    # Stored one commit before the alarm. Without transactions, a crash could otherwise orphan a published alarm.
    DUE = 1
    OPEN = 2


def state(streams: Streams, indices: Ints | int) -> np.ndarray:
    return streams[BLOCK][indices]


def mark(streams: Streams, index: int, silence: Silence) -> None:
    streams[BLOCK][index] = silence
