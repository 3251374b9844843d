"""Parsed rows of history, and putting them in time order."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints

_SORTED_BLOCK = 16_384


@dataclass(frozen=True)
class Rows:
    numbers: Ints  # (n,) position among the file's rows of data, from 0
    streams: Ints  # (n,) index into History.streams
    times: Floats  # (n,) seconds; NaN where there is none
    values: Floats  # (n, r) NaN where missing
    labels: Bools  # (n,) all False without a label column

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> "Rows":
        return Rows(*(np.ascontiguousarray(array[index]) for array in self._arrays()))

    def _arrays(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        return Rows(*map(np.concatenate, zip(*(part._arrays() for part in parts), strict=True)))

    def groups(self, group_of_row: Ints) -> Iterator[tuple[int, "Rows"]]:
        """The rows of each group, in their order."""
        order = np.argsort(group_of_row, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(group_of_row[order])) + 1):
            yield int(group_of_row[rows[0]]), self[rows]


def reversed_rows(blocks: Iterable[Rows]) -> Iterator[Rows]:
    """Through a temporary file, so that memory stays flat."""
    with tempfile.TemporaryFile() as spool:
        offsets = []
        for block in blocks:
            offsets.append(spool.tell())
            for array in block._arrays():
                np.save(spool, array)
        for offset in reversed(offsets):
            spool.seek(offset)
            yield Rows(*(np.load(spool) for _ in fields(Rows)))[::-1]


def sorted_rows(blocks: Iterable[Rows]) -> Iterator[Rows]:
    rows = Rows.join(list(blocks))
    order = np.argsort(rows.times, kind="stable")
    for start in range(0, len(rows), _SORTED_BLOCK):
        yield rows[order[start : start + _SORTED_BLOCK]]
