"""Each stream's latest rows and near misses. Its state has only a few, so those of one save are joined to the next."""

from collections.abc import Sequence
from contextlib import suppress

import msgspec
import numpy as np

from lkis_stream.console.index.file import Database
from lkis_stream.detection.engine.snapshot import names_checksum
from lkis_stream.service.recent.keeping import MISS_APART
from lkis_stream.service.recent.layout import CELL, LATEST, NEAR_MISS, PLACES, ROW
from lkis_stream.service.recent.rows import Recent, Rows

_MOST_ROWS, _MOST_MISSES = 720, 20
# Beyond their rings, all streams together get no more than this, since it is written again with every save.
_JOINED_BYTES, _JOINED_BYTES_EACH = 8_000_000, 1_000_000


class _Stored(msgspec.Struct, array_like=True):
    meaning: int  # a checksum of the channels' names
    rows: bytes
    cells: bytes
    latest: bytes
    misses: bytes


def load(database: Database, name: str, partition: int, channels: Sequence[str]) -> Recent | None:
    """None unless its rows are of these channels."""
    row = database.execute("SELECT rows FROM recent WHERE name = ? AND partition = ?", (name, partition)).fetchone()
    with suppress(msgspec.DecodeError, ValueError):
        if row and (stored := msgspec.msgpack.decode(row[0], type=_Stored)).meaning == names_checksum(channels):
            rows, latest = np.frombuffer(stored.rows, ROW), np.frombuffer(stored.latest, LATEST)
            cells = np.frombuffer(stored.cells, CELL).reshape(len(rows), len(channels))
            return Recent(
                Rows(rows, cells, channels, latest["is_rate"]), latest, np.frombuffer(stored.misses, NEAR_MISS)
            )
    return None


def add(database: Database, name: str, partition: int, new: Recent, streams: int, room: float) -> Recent:
    """Returns all that is known now. `streams` share `room` bytes."""
    channels, row_bytes = new.rows.channels, ROW.itemsize + CELL.itemsize * len(new.rows.channels)
    wanted = min(max(min(_JOINED_BYTES / streams, _JOINED_BYTES_EACH) / row_bytes, PLACES), _MOST_ROWS)
    most = max(int(min(wanted, room / streams / row_bytes)), 1)
    if (old := load(database, name, partition, channels)) and _leads_to(old.rows, new.rows):
        rows = _joined(old.rows, new.rows) if most > PLACES else new.rows
        new = Recent(rows, new.latest, _misses(old.misses, new.misses, rows))
    arrays = new.rows.rows[-most:], new.rows.cells[-most:], new.latest, new.misses
    stored = msgspec.msgpack.encode(_Stored(names_checksum(channels), *(array.tobytes() for array in arrays)))
    database.execute(
        "INSERT INTO recent VALUES (?,?,?) ON CONFLICT (name, partition) DO UPDATE SET rows = excluded.rows",
        (name, partition, stored),
    )
    return new


def _leads_to(old: Rows, new: Rows) -> bool:
    """Not so if the stream was forgotten in between, or if a model now reads a channel in another way."""
    return bool(old.rows["number"][-1] <= new.rows["number"][-1]) and old.is_rate.tobytes() == new.is_rate.tobytes()


def _joined(old: Rows, new: Rows) -> Rows:
    later = new.between(old.rows["number"][-1] + 1, None)
    rows, cells = old.rows.tobytes() + later.rows.tobytes(), old.cells.tobytes() + later.cells.tobytes()
    return new._replace(rows=np.frombuffer(rows, ROW), cells=np.frombuffer(cells, CELL).reshape(-1, len(new.channels)))


def _misses(old: np.ndarray, new: np.ndarray, rows: Rows) -> np.ndarray:
    """Without those that have since turned out to be the beginning of an incident."""
    if old.tobytes() == new.tobytes():
        return new
    alarms, current = rows.rows["number"][rows.rows["alarm"]].tolist(), new["first"].tolist()
    kept = [
        miss
        for miss in old.tolist()
        if miss[0] not in current and not any(0 < number - miss[1] <= MISS_APART for number in alarms)
    ]
    return np.array(sorted(kept + new.tolist())[-_MOST_MISSES:], NEAR_MISS)
