"""The score, alarm and dead-letter records that the daemon publishes. NaN is written as null."""

import hashlib
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.outcomes import LEFT_OUT, Flag
from lkis_stream.formats.forecast_json import forecast_objects

VERSION = 1
MAX_DETAIL_CHARACTERS = 500

Status = Literal["firing", "resolved"]
Resolution = Literal["recovered", "evicted", "reset"]

_encoder = msgspec.json.Encoder()
_FLAG_NAMES = [tuple(str(flag.name).lower() for flag in Flag(bits) & ~LEFT_OUT) for bits in range(2 ** len(Flag))]


class Source(msgspec.Struct, gc=False):
    """Where in the input topic a sample came from."""

    partition: int
    offset: int


class ScoreEvent(msgspec.Struct, gc=False):
    version: int
    stream: str
    timestamp: float | None
    score: float | None
    phi: float | None
    alarm: bool
    flags: tuple[str, ...]
    model: str
    source: Source
    forecast: msgspec.Raw | None


class ChannelBlame(msgspec.Struct):
    name: str
    observed: float | None
    expected: float | None
    share: float | None


class AlarmEvent(msgspec.Struct, kw_only=True):
    version: int = VERSION
    id: str
    status: Status
    cause: str
    resolution: Resolution | None = None
    stream: str
    started_at: float | None
    timestamp: float | None
    score: float | None = None
    peak_score: float | None = None
    phi: float | None = None
    channels: tuple[ChannelBlame, ...] = ()
    model: str
    source: Source


def incident_id(stream: str, partition: int, position: int, cause: str) -> str:
    """The same for the same input, whoever processes it and whenever."""
    return hashlib.sha256(f"{cause}\0{partition}\0{position}\0{stream}".encode()).hexdigest()[:24]


def encode_alarm(alarm: AlarmEvent) -> bytes:
    return _encoder.encode(alarm)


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
) -> list[bytes]:
    """One JSON record for each row of the columns. `forecast` is (n, horizon, channels)."""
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
        map(Source, repeat(partition), offsets.tolist()),
        repeat(None) if forecast is None else map(msgspec.Raw, forecast_objects(channels, forecast)),
    )
    return list(map(_encoder.encode, events))


class DeadLetter(msgspec.Struct):
    """An input record as it came, so that it can be mended and sent again. The rest travels in headers."""

    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]]


def dead_letter(
    key: bytes | None, value: bytes | None, reason: str, detail: str, topic: str, source: Source, max_bytes: int
) -> DeadLetter:
    """Key and value are cut to `max_bytes` together: a record that the broker refuses would block its partition."""
    fields = {
        "version": VERSION,
        "reason": reason,
        "detail": detail[:MAX_DETAIL_CHARACTERS],
        "topic": topic,
        "partition": source.partition,
        "offset": source.offset,
    }
    size = len(key or b"") + len(value or b"")
    if size > max_bytes:
        fields["truncated_from"] = size
        key = key and key[: max_bytes // 2]
        value = value and value[: max_bytes - len(key or b"")]
    headers = [(f"lkis.{name}", str(field).encode(errors="backslashreplace")) for name, field in fields.items()]
    return DeadLetter(key, value, headers)
