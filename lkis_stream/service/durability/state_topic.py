"""What the daemon stores in Kafka: a record for each stream, and a checkpoint for each partition.

A stream's record holds its state as of an input offset. Whatever the input alone cannot reproduce (admission,
eviction, a change of model, any alarm) is saved in the commit that publishes it. Everything else is recovered by
rereading the input from the checkpoint.
"""

import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress

import msgspec
import numpy as np

from lkis_stream.detection.engine.state import Saved, StateStore, read_blocks, write_blocks
from lkis_stream.detection.feedback import Feedback
from lkis_stream.errors import StateError
from lkis_stream.kafka.compacted import UNREADABLE

VERSION = 2  # of a stream's record. A new or changed block does not raise it: blocks have versions of their own.
CHECKPOINT_VERSION = 1

_HEADER = struct.Struct("<BI")  # the version, and the size of the daemon's blocks. The engine's snapshot follows them.
_VERSION_1 = struct.Struct("<BqqddqdB")
# A last block of the daemon's, which only a stream with answers has. Earlier releases pass over it.
_ANSWERS, _ANSWERS_VERSION = "answers", 1
_ANSWERS_SHARE = 4  # they stay in the record when the snapshot is cut into parts, so they get a quarter of its room


def encode_streams(store: StateStore, slots: list[int], snapshots: Iterable[bytes]) -> list[bytes]:
    """Each record holds a `dump` of its slot. All but the first are made in bulk, which is several times quicker."""
    first = store.dump(slots[0])
    header = _HEADER.pack(VERSION, len(first))
    if len(slots) == 1:
        return [header + first + snapshot for snapshot in snapshots]
    rows = np.hstack([store[block.name][slots].reshape(len(slots), -1).view(np.uint8) for block in store.blocks])
    header += first[: -rows.shape[1]]
    return [b"".join((header, row, snapshot)) for row, snapshot in zip(rows, snapshots, strict=True)]


def snapshot_start(record: bytes) -> int:
    """Where the daemon's blocks end, in a record of the present format."""
    return _HEADER.size + _HEADER.unpack_from(record)[1]


def with_feedback(record: bytes, feedback: Sequence[Feedback]) -> bytes:
    if not feedback:
        return record
    end, answers = snapshot_start(record), Saved(_ANSWERS_VERSION, msgspec.msgpack.encode(feedback))
    blocks = write_blocks(read_blocks(record[_HEADER.size : end]) | {_ANSWERS: answers})
    return _HEADER.pack(VERSION, len(blocks)) + blocks + record[end:]


def saved_feedback(record: bytes) -> tuple[Feedback, ...]:
    """Of a record that `load_stream` takes. Answers that cannot be read come back from the control topic."""
    blocks = record[_HEADER.size : snapshot_start(record)] if record[0] > 1 else b""
    answers = read_blocks(blocks).get(_ANSWERS) if _ANSWERS.encode() in blocks else None
    if answers and answers.version == _ANSWERS_VERSION:
        with suppress(*UNREADABLE):
            return msgspec.msgpack.decode(answers.data, type=tuple[Feedback, ...])
    return ()


def fitting_feedback(feedback: tuple[Feedback, ...], record_bytes: int) -> tuple[Feedback, ...]:
    """The latest, as far as a record of this size has room."""
    room, kept = record_bytes // _ANSWERS_SHARE, []
    for each in reversed(feedback):
        if (size := len(msgspec.msgpack.encode(each))) <= room:
            room -= size
            kept.append(each)
    return tuple(reversed(kept))


def load_stream(store: StateStore, slot: int, record: bytes) -> bytes:
    """Fill the slot from a record of any released format. Returns the engine's snapshot, which a new stream lacks."""
    if not record or not 1 <= record[0] <= VERSION:
        raise StateError(f"its format is none of the versions 1 to {VERSION}")
    header = _VERSION_1 if record[0] == 1 else _HEADER
    if len(record) < header.size:
        raise StateError("it is cut short")
    _, *fields = header.unpack_from(record)
    if header is _VERSION_1:
        store.load(slot, _version_1_blocks(*fields))
        return record[header.size :]
    end = header.size + fields[0]
    if len(record) < end:
        raise StateError("it is cut short")
    if not store.load_same(slot, blocks := record[header.size : end]):
        store.load(slot, read_blocks(blocks))
    return record[end:]


def _version_1_blocks(
    next_offset: int, samples: int, last_time: float, last_seen: float, opened: int, started_at: float, silence: int
) -> dict[str, Saved]:
    """Version 1 had fixed fields, and took any sample that was read for accepted."""
    return {
        "progress": Saved(1, struct.pack("<qdqdd", next_offset, last_seen, next_offset - 1, last_time, last_seen)),
        "anomaly": Saved(1, struct.pack("<qd", opened, started_at)),
        "silence": Saved(1, bytes([silence])),
        "thinning": Saved(1, struct.pack("<q", samples)),
    }


class StateKeys:
    """Keys name the group and the input topic, so that several services can share one state topic."""

    def __init__(self, group: str, topic: str) -> None:
        self._prefix = f"{group}\0{topic}\0".encode()
        self.checkpoint = self._prefix[:-1]  # no stream's key, so a daemon that does not know it passes over it
        self._part_prefix = self.checkpoint + b"\1"  # likewise

    def key(self, stream: str) -> bytes:
        return self._prefix + stream.encode()

    def stream(self, key: bytes | None) -> str | None:
        """None for another service's key."""
        if key is None or not key.startswith(self._prefix):
            return None
        return key[len(self._prefix) :].decode(errors="replace")

    @staticmethod
    def service(key: bytes | None) -> tuple[str, str] | None:
        """The group and the input topic, if it is the key of some service's checkpoint."""
        group, *rest = (key or b"").decode(errors="replace").split("\0")
        return (group, rest[0]) if len(rest) == 1 and "\1" not in rest[0] else None

    def part(self, stream: str, save: bytes, number: int) -> bytes:
        return self._part_prefix + f"{save.hex()}-{number}/{stream}".encode()

    def stream_of_part(self, key: bytes) -> str | None:
        """None unless it is the key of one of this service's parts."""
        if not key.startswith(self._part_prefix):
            return None
        return key[len(self._part_prefix) :].partition(b"/")[2].decode(errors="replace")


def stream_of_any_key(key: bytes) -> str | None:
    """The stream that a key of any service names, if it names one."""
    fields = key.split(b"\0", 2)
    return fields[2].decode(errors="replace") if len(fields) == 3 and b"\1" not in fields[1] else None


class LastRead(msgspec.Struct, frozen=True, array_like=True):
    """The last input record that was read, by which a log that has lost its tail is known."""

    offset: int
    timestamp: int  # Kafka's, in milliseconds
    newest: int  # the highest timestamp of any record so far


class Checkpoint(msgspec.Struct, frozen=True, kw_only=True):
    """Travels as the metadata of a committed offset. Tools that move offsets erase it, which gives the move away.

    A copy goes to the state topic, since a group's offsets expire.
    """

    version: int = CHECKPOINT_VERSION
    owner: str  # the process that wrote it
    reread_from: int = msgspec.field(name="replay_from")  # every stream's record covers the input before this offset
    state_from: int  # every stream has a record at or after this offset of the state topic
    streams: int
    # Release 0.1.0 wrote none of these.
    offset: int = -1  # the one that was committed
    topic_id: str | None = None
    last_read: LastRead | None = None
    first_partitions: int = 0  # how many the input had when the group began

    def encode(self) -> str:
        return msgspec.json.encode(self).decode()

    @classmethod
    def decode(cls, metadata: str | bytes) -> "Checkpoint | None":
        try:
            checkpoint = msgspec.json.decode(metadata, type=cls)
        except UNREADABLE:
            return None
        return checkpoint if checkpoint.version == CHECKPOINT_VERSION else None

    @classmethod
    def beside(cls, offset: int, metadata: str) -> "Checkpoint | None":
        """None unless a daemon committed this offset."""
        checkpoint = cls.decode(metadata)
        if checkpoint is None or checkpoint.offset not in (-1, offset):
            return None
        return msgspec.structs.replace(checkpoint, offset=offset)
