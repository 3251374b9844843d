"""Each stream's open anomaly as it was published, so that it can be resolved even if the engine's snapshot is lost."""

import numpy as np

from lkis_stream.arrays import Bools, Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.detection.outcomes import Transition
from lkis_stream.service.streams.table import Streams

_NONE = -1
_FIELDS = np.dtype([("opened_position", "<i8"), ("started_at", "<f8")])
BLOCK = Block("anomaly", _FIELDS, initial=np.array((_NONE, np.nan), _FIELDS))


def note(streams: Streams, index: int, change: Transition) -> None:
    streams[BLOCK][index] = change.opened_position if change.status == "firing" else _NONE, change.started_at


def are_open(streams: Streams, indices: Ints) -> Bools:
    return streams[BLOCK]["opened_position"][indices] != _NONE


def opening(streams: Streams, index: int) -> tuple[int, float] | None:
    """The position and the time of the sample that opened the stream's anomaly, if it has one."""
    position, started_at = streams[BLOCK].item(index)
    return None if position == _NONE else (position, started_at)
