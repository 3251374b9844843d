"""An incident's chart: the traces of its two alarm records, and the rows around them that its stream's state gave."""

import sqlite3
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import msgspec
import zstandard

from lkis_stream.console.index.file import Database, total
from lkis_stream.formats.events import ChannelTrace, Trace
from lkis_stream.kafka.compacted import UNREADABLE
from lkis_stream.service.recent.rows import Rows

ROWS_BEFORE, ROWS_AFTER = 90, 60
_MOST_DURING = 240
_LARGEST_TRACE = 200_000  # bytes, of a record that anyone may have written
_UNBLAMED_CHANNELS = 3  # shown of a silent stream
_FROM_STATE = "state"  # the other parts are named after their record's status

_compressor = zstandard.ZstdCompressor(level=1)  # for the one thread that writes


def store(database: Database, incident: int, part: str, trace: bytes | msgspec.Raw) -> None:
    if len(b"null") < len(trace) <= _LARGEST_TRACE:
        database.execute("REPLACE INTO charts VALUES (?, ?, ?)", (incident, part, _compressor.compress(bytes(trace))))


def trim(database: Database, most_bytes: float) -> None:
    """Those of the oldest incidents go first, and those of open ones last."""
    for which in ("resolution IS NOT NULL", "TRUE"):
        excess, gone = total(database, "chart_bytes") - most_bytes, []
        oldest = (
            f"SELECT charts.rowid, length(trace) FROM charts CROSS JOIN incidents ON number = incident WHERE {which}"
        )
        for row, size in database.execute(f"{oldest} ORDER BY incident") if excess > 0 else ():
            gone.append((row,))
            if (excess := excess - size) <= 0:
                break
        database.executemany("DELETE FROM charts WHERE rowid = ?", gone)


def extend(database: Database, incident: sqlite3.Row, recent: Rows) -> None:
    """Keep what the stream's latest rows add, since they will soon be forgotten."""
    if chart := chart_of(database, incident, recent):
        store(database, incident["number"], _FROM_STATE, msgspec.json.encode(chart))


def chart_of(database: Database, incident: sqlite3.Row, recent: Rows | None) -> Trace | None:
    parts = _parts(database, incident["number"])
    known = {pair for part in parts.values() for pair in zip(part.rows, part.times, strict=True)}
    at_hand = list(zip(*(recent.rows[field].tolist() for field in ("number", "time")), strict=True)) if recent else []
    # A stream that was forgotten counts its rows from the start again, so they must be shown to be the same.
    if not (known.intersection(at_hand) if known else any(time == incident["started_at"] for _, time in at_hand)):
        recent, at_hand = None, []
    if not (known or at_hand):
        return None
    began = [
        row for row, time in sorted({*known, *at_hand}, key=lambda pair: pair[0]) if time == incident["started_at"]
    ]
    first = parts["firing"].rows[-1] if "firing" in parts else (began or [min(row for row, _ in known)])[0]
    last = parts["resolved"].rows[-1] if "resolved" in parts else None if incident["resolution"] is None else first
    traces = list(parts.values())
    if recent:
        names = [channel.name for part in traces for channel in part.channels] or incident["names"].splitlines()
        around = recent.between(first - ROWS_BEFORE, None if last is None else last + ROWS_AFTER)
        traces.append(around.trace(list(dict.fromkeys(names)) or recent.channels[:_UNBLAMED_CHANNELS]))
    return _merged(traces, first, last)


def _parts(database: Database, incident: int) -> dict[str, Trace]:
    parts = {}
    for part, packed in database.execute("SELECT part, trace FROM charts WHERE incident = ? ORDER BY 1", (incident,)):
        with suppress(zstandard.ZstdError, *UNREADABLE):
            trace = msgspec.json.decode(zstandard.decompress(packed), type=Trace)
            columns: list[list] = [trace.times, trace.score, trace.phi, trace.alarm]
            columns += [column for each in trace.channels for column in (each.observed, each.lower, each.upper)]
            is_sound = all(len(column) == len(trace.rows) for column in columns)
            if is_sound and 0 <= min(trace.rows, default=-1) <= max(trace.rows) < 2**32:
                parts[part] = trace
    return parts


def _merged(traces: Sequence[Trace], first: int, last: int | None) -> Trace:
    """`first` and `last` are the numbers of the incident's own rows."""
    heads: dict[int, tuple] = {}
    cells, rates = {}, {}
    for trace in traces:
        heads.update(zip(trace.rows, zip(trace.times, trace.score, trace.phi, trace.alarm, strict=True), strict=True))
        for each in trace.channels:
            rates[each.name] = each.rate
            for row, *cell in zip(trace.rows, each.observed, each.lower, each.upper, strict=True):
                if cell[0] is not None:
                    cells[each.name, row] = cell
    rows = sorted(heads)
    start, stop = bisect_left(rows, first + 1), len(rows) - 1 if last is None else bisect_left(rows, last)
    if stop - start > _MOST_DURING:  # of each stretch, the row with the highest score
        step = (rows[stop] - first) / (_MOST_DURING // 2)
        edges = [start, *(bisect_left(rows, first + step * n, start) for n in range(1, _MOST_DURING // 2)), stop]
        stretches = [rows[left:right] for left, right in pairwise(edges) if left < right]
        rows[start:stop] = [max(stretch, key=lambda row: heads[row][1] or 0) for stretch in stretches]
    channels = [
        ChannelTrace(name, rate, *map(list, zip(*(cells.get((name, row), [None] * 3) for row in rows), strict=True)))
        for name, rate in rates.items()
    ]
    times, score, phi, alarm = map(list, zip(*map(heads.__getitem__, rows), strict=True))
    return Trace(rows, times, score, phi, alarm, channels)
