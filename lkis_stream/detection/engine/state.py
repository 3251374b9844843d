"""What is kept for each stream: named, versioned blocks, each declared by the stage that owns it.

Growing, clearing, saving and restoring work on the declarations, so a stage only has to say what it keeps.
"""

import math
import struct
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from lkis_stream.errors import DataError, StateError

_COUNT = struct.Struct("<H")
_ENTRY = struct.Struct("<12sHI")  # name, version, bytes


@dataclass(frozen=True, eq=False)
class Block:
    """One array for each stream. Raise `version` when its layout changes, and give `upgrade`."""

    name: str  # at most 12 characters
    dtype: DTypeLike
    shape: tuple[int, ...] = ()
    version: int = 1
    initial: np.ndarray | float = 0  # in a new stream
    upgrade: Callable[[int, bytes], bytes] | None = None  # from an older version's bytes to this one's

    @property
    def nbytes(self) -> int:
        return np.dtype(self.dtype).itemsize * math.prod(self.shape)


class Saved(NamedTuple):
    """One stream's block, as stored."""

    version: int
    data: bytes


class StateStore:
    """The blocks of many streams. `store[name]` has a row for each slot, and stays the same object as it grows."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = tuple(blocks)
        self._arrays = {block.name: np.zeros((0, *block.shape), block.dtype) for block in self.blocks}
        names = [block.name.encode() for block in self.blocks]
        if len(set(names)) < len(names) or max(map(len, names)) > 12:
            raise ValueError(f"blocks need distinct names of at most 12 characters: {names}")
        entries = [_ENTRY.pack(each.name.encode(), each.version, each.nbytes) for each in self.blocks if each.nbytes]
        self._contents = _COUNT.pack(len(entries)) + b"".join(entries)
        self._dump_size = len(self._contents) + sum(block.nbytes for block in self.blocks)
        self._fresh = b""  # the dump of a new stream, once there has been one
        self._free: list[int] = []
        self.in_use = np.zeros(0, np.bool_)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_bytes"}

    @cached_property
    def _bytes(self) -> list[tuple[memoryview, int]]:
        """Each block's memory, with the size of a row. These copy a row several times quicker than NumPy does.

        They do not keep the memory in place, so they are dropped before it grows.
        """
        plain = [block for block in self.blocks if block.nbytes and not np.dtype(block.dtype).hasobject]
        return [(self._arrays[block.name].reshape(-1).view(np.uint8).data, block.nbytes) for block in plain]

    def add(self) -> int:
        if not self._free:
            size = len(self.in_use)
            grown = size + max(1, size // 8)
            vars(self).pop("_bytes", None)
            for array in (self.in_use, *self._arrays.values()):
                # In place, so that memory never holds the state twice.
                array.resize((grown, *array.shape[1:]), refcheck=False)
            self._free = list(range(grown - 1, size - 1, -1))
        slot = self._free.pop()
        self.in_use[slot] = True
        self.reset(slot)
        return slot

    def remove(self, slot: int) -> None:
        """A slot that is free already stays so: freed twice, it would be handed to two streams."""
        if not 0 <= slot < len(self.in_use):
            raise _foreign_slot()
        if self.in_use[slot]:
            self.in_use[slot] = False
            self._free.append(slot)

    def require(self, slot: int) -> None:
        if not (0 <= slot < len(self.in_use) and self.in_use[slot]):
            raise _foreign_slot()

    def require_all(self, slots: np.ndarray) -> None:
        if len(slots) and not (slots.view(np.uint64).max() < len(self.in_use) and self.in_use[slots].all()):
            raise _foreign_slot()

    def reset(self, slot: int) -> None:
        if self._fresh:
            self.load_same(slot, self._fresh)
            return
        for block in self.blocks:
            self._arrays[block.name][slot] = block.initial
        if not any(array.dtype.hasobject for array in self._arrays.values()):
            self._fresh = self.dump(slot)

    def dump(self, slot: int, prefix: bytes = b"") -> bytes:
        """After `prefix`, a table of contents and then the blocks in its order."""
        slot = int(slot)
        return b"".join(
            [prefix, self._contents, *[rows[slot * size : (slot + 1) * size] for rows, size in self._bytes]]
        )

    def load_same(self, slot: int, blob: bytes, offset: int = 0) -> bool:
        """The quick way back from `dump`. False, with nothing changed, unless it has exactly these blocks."""
        if not blob.startswith(self._contents, offset) or len(blob) != offset + self._dump_size:
            return False
        slot, source, offset = int(slot), memoryview(blob), offset + len(self._contents)
        for rows, size in self._bytes:
            rows[slot * size : (slot + 1) * size] = source[offset : (offset := offset + size)]
        return True

    def load(self, slot: int, saved: Mapping[str, Saved]) -> None:
        """Take the blocks that were saved, upgrading older ones. The others start afresh."""
        rows = {block.name: _current(block, saved[block.name]) for block in self.blocks if block.name in saved}
        self.reset(slot)
        for name, row in rows.items():
            self._arrays[name][slot] = row


def read_blocks(blob: bytes, offset: int = 0) -> dict[str, Saved]:
    """The blocks of a `dump`, whichever release wrote it."""
    try:
        (count,) = _COUNT.unpack_from(blob, offset)
        entries = [_ENTRY.unpack_from(blob, offset + _COUNT.size + index * _ENTRY.size) for index in range(count)]
    except struct.error:
        raise StateError(f"the stream's state is cut short at {len(blob)} bytes") from None
    offset += _COUNT.size + count * _ENTRY.size
    saved = {}
    for name, version, size in entries:
        saved[name.rstrip(b"\0").decode(errors="replace")] = Saved(version, blob[offset : offset + size])
        offset += size
    if offset != len(blob):
        raise StateError(f"the stream's state is damaged: it has {len(blob)} bytes, and its header says {offset}")
    return saved


def write_blocks(saved: Mapping[str, Saved]) -> bytes:
    """The reverse of `read_blocks`."""
    entries = [_ENTRY.pack(name.encode(), block.version, len(block.data)) for name, block in saved.items()]
    return b"".join([_COUNT.pack(len(entries)), *entries, *(block.data for block in saved.values())])


def _current(block: Block, saved: Saved) -> np.ndarray:
    data = saved.data
    if saved.version < block.version and block.upgrade:
        data = block.upgrade(saved.version, data)
    elif saved.version != block.version:
        raise StateError(
            f"the stream's {block.name} has version {saved.version}; this lkis-stream reads {block.version}"
        )
    if len(data) != block.nbytes:
        raise StateError(f"the stream's {block.name} is damaged: it has {len(data)} bytes, not {block.nbytes}")
    return np.frombuffer(data, block.dtype).reshape(block.shape)


def _foreign_slot() -> DataError:
    return DataError("a slot does not come from this engine's add(), or has been removed")
