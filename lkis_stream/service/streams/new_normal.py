"""When each stream last had a lasting change accepted as its new normal."""

import math

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.control import Accept, Revert
from lkis_stream.detection.engine.state import Block
from lkis_stream.service.streams.table import Streams
from lkis_stream.times import DAY

BLOCK = Block("new_normal", np.float64)  # by the wall clock, or 0
ORDERED = Block("accept_order", np.float64)  # when the last order that was obeyed was given, or else the admission
SETTLED = Block("accept_given", np.float64, initial=math.nan)  # the `given` of the last order dealt with, or 0


def note(streams: Streams, index: int, now: float) -> None:
    streams[BLOCK][index] = now


def accepted_at(streams: Streams, indices: Ints) -> Floats:
    return streams[BLOCK][indices]


def begin(streams: Streams, index: int, order: Accept | Revert | None, now: float) -> None:
    """An order from before the stream's admission is not meant for it."""
    streams[ORDERED][index], streams[SETTLED][index] = now, order.given if order else 0.0


def note_order(streams: Streams, index: int, order: Accept | Revert) -> None:
    streams[ORDERED][index] = streams[SETTLED][index] = order.given


def has_obeyed(streams: Streams, index: int, given: float) -> bool:
    """Whether the last order that the stream carried out is the one given then."""
    return bool(streams[ORDERED][index] == given)


def is_new(streams: Streams, index: int, order: Accept | Revert, now: float) -> bool:
    """An order is known by the time that its sender wrote, but not judged by it."""
    ordered_at, settled = streams[ORDERED].item(index), streams[SETTLED].item(index)
    if math.isnan(settled):  # saved by a release that kept only the time
        return order.given != ordered_at and (order.time > ordered_at or ordered_at > now)
    # One from long before the stream is new here only because the control topic could not be read at the time.
    return order.given != settled and order.time > min(ordered_at, now) - DAY
