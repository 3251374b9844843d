"""Puts the streams' state records into the index, along with what the learner and the mutes say of streams."""

import msgspec

from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.catalogue.entries import Waiting
from lkis_stream.console.index import charts, recent
from lkis_stream.console.index.file import Database, clipped, total
from lkis_stream.globs import Globs
from lkis_stream.names import quote
from lkis_stream.service.durability.saved_stream import SavedStream
from lkis_stream.service.recent.rows import Rows

LEARNING = -1  # in place of a partition
_FIRST_CHANNELS = 12
_LATEST_INCIDENTS = 3  # of a stream, whose charts may still grow
_COLUMNS = "position, model, muted, drifting, last_time, last_heard, score, anomaly, anomaly_at, silence, obeyed"
_PUT = (
    f"INSERT INTO streams (name, partition, {_COLUMNS}) VALUES (?,?, ?,?,?,?,?,?,?,?,?,?,?)"
    f" ON CONFLICT (name, partition) DO UPDATE SET ({_COLUMNS}) = (excluded.{_COLUMNS.replace(', ', ', excluded.')})"
)


def put(database: Database, saved: SavedStream, position: int, is_muted: bool, room: float) -> None:
    """`room` is the bytes for the rows of all streams."""
    name, new = clipped(saved.name), saved.recent
    state = position, saved.model, is_muted, saved.drifting, saved.last_time, saved.last_heard, saved.score
    incidents = saved.anomaly, saved.anomaly_at, saved.silence
    database.execute(_PUT, (name, saved.partition, *state, *incidents, msgspec.json.encode(saved.obeyed)))
    database.execute("DELETE FROM streams WHERE name = ? AND partition = ?", (name, LEARNING))
    if saved.anomaly and saved.peak_score > 0:
        database.execute(
            "UPDATE incidents SET score = ?, peak_score = max(ifnull(peak_score, 0), ?)"
            " WHERE id = ? AND resolution IS NULL",
            (saved.score, saved.peak_score, saved.anomaly),
        )
    if not new:
        return
    if not database.execute("SELECT 1 FROM models WHERE id = ?", (saved.model,)).fetchone():
        names = new.rows.channels
        lists = msgspec.json.encode(names[:_FIRST_CHANNELS]), msgspec.json.encode(names)
        database.execute("INSERT INTO models VALUES (?,?,?,?,?)", (saved.model, saved.period, len(names), *lists))
    _extend_charts(
        database, name, recent.add(database, name, saved.partition, new, total(database, "streams"), room).rows
    )


def remove(database: Database, name: str, partition: int) -> None:
    database.execute("DELETE FROM streams WHERE name = ? AND partition = ?", (clipped(name), partition))


def remove_before(database: Database, partition: int, position: int) -> None:
    """A checkpoint says that every stream has a later record. So these are gone, though no tombstone was read."""
    database.execute("DELETE FROM streams WHERE partition = ? AND position < ?", (partition, position))
    database.execute("DELETE FROM models WHERE id NOT IN (SELECT model FROM streams WHERE model IS NOT NULL)")


def mark_muted(database: Database, mutes: Globs) -> None:
    rows = database.execute("SELECT name, muted FROM streams").fetchall()
    changes = [(not muted, name) for name, muted in rows if bool(mutes.matching(name)) != bool(muted)]
    database.executemany("UPDATE streams SET muted = ? WHERE name = ?", changes)


def put_learning(database: Database, catalogue: Catalogue) -> None:
    """The streams without a model that the learner names, in its status or as members of a family."""
    status = catalogue.status
    waiting = {each.stream: each for each in status.waiting} if status else {}
    if status and any(status.learning.values()):
        served = {
            name
            for name, family in catalogue.families.items()
            if any(map(catalogue.choices, (name, family.kind or "")))
        }
        waiting = {
            name: Waiting(name, LEARNING, None) for name, of in catalogue.members.items() if of not in served
        } | waiting
    database.execute("DELETE FROM streams WHERE partition = ?", (LEARNING,))
    database.executemany(
        "INSERT INTO streams (name, partition, learning, seconds_left) SELECT :name, :partition, :why, :left"
        " WHERE NOT EXISTS (SELECT 1 FROM streams WHERE name = :name)",
        [
            {"name": clipped(name), "partition": LEARNING, "why": _why(each, catalogue), "left": each.seconds_left}
            for name, each in waiting.items()
        ],
    )


def _why(waiting: Waiting, catalogue: Catalogue) -> str:
    """The learner gives its causes by partition, and names only the first few streams of each."""
    causes = catalogue.status.causes if catalogue.status else ()
    possible = [cause for cause in causes if waiting.partition in (LEARNING, *cause.streams)]
    named = [cause for cause in possible if quote(waiting.stream) in cause.whose]
    unnamed = [cause for cause in possible if cause.whose.endswith(" more")]
    return clipped("; or ".join(cause.advice for cause in named or unnamed or possible)) or "it has no model yet"


def _extend_charts(database: Database, name: str, rows: Rows) -> None:
    times = rows.rows["time"][-charts.ROWS_AFTER :].tolist()
    latest = "SELECT * FROM incidents WHERE stream = ? ORDER BY at DESC LIMIT ?"
    for incident in database.execute(latest, (name, _LATEST_INCIDENTS)).fetchall():
        is_recent = incident["resolution"] is None or times[0] <= (incident["ended_at"] or 0) <= times[-1]
        if is_recent and incident["names"]:
            charts.extend(database, incident, rows)
