"""What the daemon stores in Kafka: a record for each stream, and a checkpoint beside each committed offset.

A stream's record holds its state as of an input offset. Whatever the input alone cannot reproduce (admission,
eviction, a change of model, any alarm) is saved in the commit that publishes it. Everything else is recovered by
rereading the input from the checkpoint.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

import msgspec

from lkis_stream.errors import StateError

VERSION = 1
NO_INCIDENT = -1

_HEADER = struct.Struct("<BqqddqdB")


class Silence(IntEnum):
    NONE = 0
    # Stored one commit before the alarm. Without transactions, a crash could otherwise orphan a published alarm.
    DUE = 1
    OPEN = 2


class Progress(NamedTuple):
    """The daemon's own knowledge of a stream, beside the engine's."""

    next_offset: int  # samples before this input offset are in the state
    samples: int  # accepted so far, where only every Nth score is published
    last_time: float  # timestamp of the latest sample
    last_seen: float  # wall clock when it was read
    opened_position: int = NO_INCIDENT  # of the open anomaly, so that it can be resolved even without the snapshot
    started_at: float = float("nan")
    silence: int = Silence.NONE


def encode_stream(progress: tuple, snapshot: bytes) -> bytes:
    """`progress` has the fields of Progress. The snapshot is empty for a stream that has just been admitted."""
    return _HEADER.pack(VERSION, *progress) + snapshot


def decode_stream(value: bytes) -> tuple[Progress, bytes]:
    if value[:1] != bytes([VERSION]):
        raise StateError(f"its format is not version {VERSION}")
    if len(value) < _HEADER.size:
        raise StateError("it is cut short")
    return Progress(*_HEADER.unpack_from(value)[1:]), value[_HEADER.size :]


class StateKeys:
    """Keys name the group and the input topic, so that several services can share one state topic."""

    def __init__(self, group: str, topic: str) -> None:
        self._prefix = f"{group}\0{topic}\0".encode()

    def key(self, stream: str) -> bytes:
        return self._prefix + stream.encode()

    def stream(self, key: bytes | None) -> str | None:
        """None for another service's key."""
        if key is None or not key.startswith(self._prefix):
            return None
        return key[len(self._prefix) :].decode(errors="replace")


class Checkpoint(msgspec.Struct, frozen=True, kw_only=True):
    """Travels as the metadata of a committed offset. Tools that move offsets erase it, which gives the move away."""

    version: int = VERSION
    owner: str  # the process that wrote it
    reread_from: int = msgspec.field(name="replay_from")  # every stream's record covers the input before this offset
    state_from: int  # every stream has a record at or after this offset of the state topic
    streams: int

    def encode(self) -> str:
        return msgspec.json.encode(self).decode()

    @classmethod
    def decode(cls, metadata: str) -> "Checkpoint | None":
        try:
            checkpoint = msgspec.json.decode(metadata, type=cls)
        except msgspec.DecodeError:
            return None
        return checkpoint if checkpoint.version == VERSION else None
