"""When each stream last had a lasting change accepted as its new normal."""

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.service.streams.table import Streams

BLOCK = Block("new_normal", np.float64)  # by the wall clock, or 0
ORDERED = Block("accept_order", np.float64)  # orders to accept up to this time are obeyed, or older than the stream


def note(streams: Streams, index: int, now: float) -> None:
    streams[BLOCK][index] = now


def accepted_at(streams: Streams, indices: Ints) -> Floats:
    return streams[BLOCK][indices]


def note_order(streams: Streams, index: int, time: float) -> None:
    streams[ORDERED][index] = time


def ordered_at(streams: Streams, index: int) -> float:
    return streams[ORDERED].item(index)
