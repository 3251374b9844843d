"""Alarm events. NaN is written as null."""

import hashlib
from typing import Literal

import msgspec

from lkis_stream.formats.events.common import VERSION, RecordAddress

Status = Literal["firing", "resolved"]
Resolution = Literal["recovered", "new_normal", "superseded", "muted", "dismissed", "evicted", "reset"]


class ChannelBlame(msgspec.Struct):
    name: str
    observed: float | None
    expected: float | None
    share: float | None
    kind: str


class ChannelTrace(msgspec.Struct):
    name: str
    rate: bool  # the values are a counter's change for each second
    observed: list[float | None]
    lower: list[float | None]
    upper: list[float | None]


class Trace(msgspec.Struct):
    """Some rows of a stream, as columns."""

    rows: list[int]  # their numbers, which skip where rows were left out
    times: list[float | None]
    score: list[float | None]
    phi: list[float | None]
    alarm: list[bool]
    channels: list[ChannelTrace]


class AlarmEvent(msgspec.Struct, kw_only=True):
    version: int = VERSION
    id: str
    status: Status
    cause: str
    resolution: Resolution | None = None
    stream: str
    summary: str
    started_at: float | None
    timestamp: float | None
    score: float | None = None
    peak_score: float | None = None
    phi: float | None = None
    channels: tuple[ChannelBlame, ...] = ()
    model: str
    source: RecordAddress
    trace: Trace | None = None


def incident_id(stream: str, partition: int, position: int, cause: str) -> str:
    """The same for the same input, whoever processes it and whenever."""
    return hashlib.sha256(f"{cause}\0{partition}\0{position}\0{stream}".encode()).hexdigest()[:24]


def encode_alarm(alarm: AlarmEvent) -> bytes:
    return msgspec.json.encode(alarm)
