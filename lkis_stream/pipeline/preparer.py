"""The stage before a model's engine: it turns samples into that model's rows, and keeps each stream's open row."""

import struct
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.engine.state import Block, StateStore, read_blocks
from lkis_stream.detection.model import Model
from lkis_stream.errors import StateError
from lkis_stream.formats.status_words import MAX_WORD_BYTES
from lkis_stream.preparation.join import finish, join
from lkis_stream.preparation.open_row import HABIT, HEAD, Joined, Parts, State, initial_cells
from lkis_stream.preparation.rules import BAD, UNSEEN, rules_for, word_number

# Before the engine's snapshot, which begins with a small number: a mark, a checksum of the layout, the size.
_HEADER = struct.Struct("<4sII")
_MARK = b"JOIN"


def split_snapshot(snapshot: bytes) -> tuple[int | None, bytes, bytes]:
    """A preparer's layout and blocks, and the engine's snapshot, which is all of one from before there was joining."""
    if not snapshot.startswith(_MARK) or len(snapshot) < _HEADER.size:
        return None, b"", snapshot
    _, layout, size = _HEADER.unpack_from(snapshot)
    if len(blocks := snapshot[_HEADER.size : _HEADER.size + size]) < size:
        raise StateError(f"the stream's state is cut short at {len(snapshot)} bytes")
    return layout, blocks, snapshot[_HEADER.size + size :]


class Preparer:
    def __init__(self, model: Model, blocks: Sequence[Block] = ()) -> None:
        """`blocks` are the caller's own. Like the open row, they outlive a change to a model of the same channels."""
        self._preparation = preparation = model.preparation
        self._rules = rules_for(len(model.channels), model.period, preparation)
        self.statuses = {
            column: words for column, words in enumerate(preparation.words if preparation else ()) if words
        }
        cells = initial_cells(self._rules)
        self._store = store = StateStore(
            [
                Block("row", np.float64, HEAD.shape, initial=HEAD),
                Block("row_cells", np.float64, cells.shape, initial=cells),
                Block("row_origin", np.int64),
                Block("new_words", np.uint8, (len(self.statuses), MAX_WORD_BYTES)),
                *blocks,
            ]
        )
        self._state = State(store["row"], store["row_cells"], store["row_origin"])
        self.streams = np.zeros(0, np.int64)  # by slot: the pipeline's index
        # An open row outlives a change of model if it means the same under both.
        meaning = model.channels, cells.shape, self.statuses, self._rules.bucketed and self._rules.period
        self._layout = zlib.crc32(ascii(meaning).encode())

    def add(self, stream: int) -> int:
        slot = self._store.add()
        if slot >= len(self.streams):
            self.streams = np.resize(self.streams, len(self._store.in_use))
        self.streams[slot] = stream
        return slot

    def remove(self, slot: int) -> None:
        self._store.remove(slot)

    def block(self, name: str) -> np.ndarray:
        """One of the caller's, with a row for each slot."""
        return self._store[name]

    def snapshot(self, slot: int) -> bytes:
        blocks = self._store.dump(slot)
        return _HEADER.pack(_MARK, self._layout, len(blocks)) + blocks

    def restore(self, slot: int, snapshot: bytes) -> bytes:
        """Returns the rest, which is the engine's."""
        layout, blocks, rest = split_snapshot(snapshot)
        if layout == self._layout and not self._store.load_same(slot, blocks):
            self._store.load(slot, read_blocks(blocks))
        elif layout not in (self._layout, None) and (row := read_blocks(blocks).get("row")):
            # To find this out again, it would hold back a sample that a catch-up rereads, and then score it twice.
            habit = np.frombuffer(row.data[: HEAD.nbytes].ljust(HEAD.nbytes, b"\0"), np.float64)[HABIT]
            self._state.heads[slot, HABIT] = habit
        return rest

    def as_numbers(self, values: Floats, words: Sequence[str]) -> Floats:
        """Decoded values as the model knows them: without its codes for "missing", and with its numbers for words."""
        if self._preparation:
            values = self._preparation.without_codes(values)
        if self.statuses:
            values = values.copy()
        for column, known in self.statuses.items():
            given = np.isfinite(values[:, column])
            places, rows = np.unique(values[given, column].astype(np.int64), return_inverse=True)
            values[given, column] = np.array([word_number(words[place], known) for place in places] or [BAD])[rows]
        return values

    def rows(self, parts: Parts, size: int) -> Iterator[Joined]:
        return join(self._rules, self._state, parts, size)

    def last_rows(self) -> Joined:
        return finish(self._rules, self._state, np.flatnonzero(self._store.in_use))

    def keep_new_words(self, slots: Ints, decoded: Floats, numbers: Floats, words: Sequence[str]) -> None:
        """A row may be completed, or its incident open, long after the sample that had the word."""
        for status, column in enumerate(self.statuses):
            new = np.flatnonzero(np.isfinite(numbers[:, column]) & (numbers[:, column] >= UNSEEN))
            for slot, place in dict(zip(slots[new].tolist(), decoded[new, column].tolist(), strict=True)).items():
                self._store["new_words"][slot, status] = list(words[int(place)].encode().ljust(MAX_WORD_BYTES, b"\0"))

    def word(self, slot: int, column: int, number: float, words: Sequence[str]) -> str | None:
        """The word behind a status channel's number in a row. `words` are those of the samples at hand."""
        known = self.statuses[column]
        if not number >= UNSEEN:
            return known[int(number)] if 0 <= number < len(known) else None
        kept = self._store["new_words"][slot, list(self.statuses).index(column)].tobytes().rstrip(b"\0")
        candidates = (kept.decode(errors="replace"), *words)
        return next((word for word in candidates if word and word_number(word, known) == number), None)
