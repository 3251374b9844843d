"""What goes into the decoder's paths, and what comes out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.formats.codecs.refusal import Reason, SkipReason


@dataclass(frozen=True)
class RawBatch:
    values: Sequence[Any]
    key_names: list[str | None]  # empty for a record without a key, None for a key that is refused
    stamps: Floats

    def key_names_of(self, records: Ints) -> list[str | None]:
        return self.key_names if len(records) == len(self.values) else [self.key_names[i] for i in records.tolist()]


class Reject(NamedTuple):
    record: int  # index into the batch
    reason: Reason
    detail: str


class Skipped(NamedTuple):
    record: int
    reason: SkipReason
    stream: str
    content: str  # the series or the fields that it has


@dataclass(frozen=True)
class Decoded:
    """One row for each sample, in the order of the records. A record gives samples, or is rejected or skipped."""

    records: Ints  # (n,) index into the batch; repeats where a record holds several samples
    streams: list[str]
    times: Floats  # (n,) seconds; NaN if neither the payload nor the record has a time
    values: Floats  # (n, r) NaN where the sample lacks the channel, and infinite for a reading that is no good
    series: Ints  # (n,) as in `preparation.open_row.Parts`
    rejects: list[Reject] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    tombstones: int = 0
    words: tuple[str, ...] = ()  # a status channel's value is a place in this list


def spread(columns: Sequence[Sequence[int]], cells: Floats, width: int) -> Floats:
    """A row for each list of columns, filled from `cells` in their order."""
    if columns and columns.count(columns[0]) == len(columns) and columns[0] == tuple(range(width)):
        return cells.reshape(-1, width)
    values = np.full((len(columns), width), np.nan)
    rows = np.repeat(np.arange(len(columns)), np.fromiter(map(len, columns), np.int64, len(columns)))
    values[rows, np.fromiter(chain.from_iterable(columns), np.int64, len(cells))] = cells
    return values


def merged(parts: list[Decoded]) -> Decoded:
    if len(parts) == 1:
        return parts[0]
    records = np.concatenate([part.records for part in parts])
    order = np.argsort(records, kind="stable")
    streams = [stream for part in parts for stream in part.streams]
    return Decoded(
        records[order],
        [streams[row] for row in order.tolist()],
        np.concatenate([part.times for part in parts])[order],
        np.concatenate([part.values for part in parts])[order],
        np.concatenate([part.series for part in parts])[order],
        skipped=sorted(chain.from_iterable(part.skipped for part in parts)),
    )
