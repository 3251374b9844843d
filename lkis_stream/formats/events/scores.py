"""Score events. NaN is written as null."""

from collections.abc import Iterable, Sequence
from itertools import repeat

import msgspec
import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.outcomes import LEFT_OUT, Flag
from lkis_stream.formats.events.common import VERSION, RecordAddress
from lkis_stream.formats.events.forecast_json import forecast_objects

_encoder = msgspec.json.Encoder()
_FLAG_NAMES = [tuple(str(flag.name).lower() for flag in Flag(bits) & ~LEFT_OUT) for bits in range(2 ** len(Flag))]


class ScoreEvent(msgspec.Struct, gc=False):
    version: int
    stream: str
    timestamp: float | None
    score: float | None
    phi: float | None
    alarm: bool
    flags: tuple[str, ...]
    model: str
    source: RecordAddress
    forecast: msgspec.Raw | None
    leading: str | msgspec.UnsetType | None


def encode_scores(
    *,
    model: str,
    channels: Sequence[str],
    partition: int,
    streams: Iterable[str],
    offsets: Ints,
    times: Floats,
    score: Floats,
    phi: Floats,
    alarm: Bools,
    flags: NDArray[np.uint8],
    forecast: Floats | None,
    scale: Floats | None = None,
    leading: Iterable[str | None] | None = None,
) -> list[bytes]:
    """One JSON record for each row of the columns. `forecast` is (n, horizon, channels), and `scale` the model's."""
    events = map(
        ScoreEvent,
        repeat(VERSION),
        streams,
        times.tolist(),
        score.tolist(),
        phi.tolist(),
        alarm.tolist(),
        map(_FLAG_NAMES.__getitem__, flags.tolist()),
        repeat(model),
        map(RecordAddress, repeat(partition), offsets.tolist()),
        repeat(None) if forecast is None else map(msgspec.Raw, forecast_objects(channels, forecast, scale)),
        repeat(msgspec.UNSET) if leading is None else leading,
    )
    return list(map(_encoder.encode, events))
