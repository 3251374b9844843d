"""Incidents, alone and in lists."""

import math
import sqlite3
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from lkis_stream.console.index.file import Database, containing
from lkis_stream.notify.grouping import Group, Onset, group_incidents

ONSET = "id, stream, cause, at, names"  # the columns that `onset` needs
_NEIGHBOURS, _NEIGHBOUR_SECONDS = 1_000, 600  # on either side, among which an incident's group is looked for
_MOST_MEMBERS = 200
_WORST_OF_WEEK = 10


class Filter(NamedTuple):
    stream: str | None = None  # its whole name
    search: str | None = None  # a part of that
    channel: str | None = None  # a part of a blamed channel's name
    status: str | None = None
    since: float | None = None  # of when it began
    until: float | None = None


Cursor = tuple[float, str]  # the `at` and the id of the last incident before


def as_json(row: sqlite3.Row) -> dict[str, Any]:
    plain = "id", "stream", "cause", "resolution", "summary", "ending", "started_at", "ended_at", "score", "peak_score"
    return {
        **{name: row[name] for name in (*plain, "model")},
        "status": "firing" if row["resolution"] is None else "resolved",
        "channels": msgspec.json.decode(row["channels"]),
    }


def find(database: Database, id: str) -> sqlite3.Row | None:
    return database.execute("SELECT * FROM incidents WHERE id = ?", (id,)).fetchone()


def page(database: Database, wanted: Filter, after: Cursor | None, limit: int) -> tuple[list[dict], Cursor | None]:
    """The newest first, and where the next page begins."""
    conditions = [
        ("stream = ?", wanted.stream),
        ("stream LIKE ? ESCAPE '!'", containing(wanted.search) if wanted.search else None),
        ("names LIKE ? ESCAPE '!'", containing(wanted.channel) if wanted.channel else None),
        ("at >= ?", wanted.since),
        ("at < ?", wanted.until),
    ]
    clauses = [clause for clause, value in conditions if value is not None] + ["(at, id) < (?, ?)"]
    values = [*(value for _, value in conditions if value is not None), *(after or (math.inf, ""))]
    if wanted.status:
        clauses.append("resolution IS NULL" if wanted.status == "firing" else "resolution IS NOT NULL")
    index = "open_by_time" if wanted.status == "firing" else "incidents_by_time"
    index = index if wanted.stream is None else "incidents_by_stream"
    chosen = f"SELECT number FROM incidents INDEXED BY {index} WHERE {' AND '.join(clauses)}"
    order = "ORDER BY at DESC, id DESC"
    query = f"SELECT * FROM incidents WHERE number IN ({chosen} {order} LIMIT ?) {order}"
    rows = database.execute(query, (*values, limit + 1)).fetchall()
    last = (rows[limit - 1]["at"], rows[limit - 1]["id"]) if len(rows) > limit else None
    return list(map(as_json, rows[:limit])), last


def worst_of_week(database: Database, week: int) -> list[dict[str, Any]]:
    query = "SELECT * FROM incidents WHERE week = ? AND peak_score > 0 ORDER BY peak_score DESC LIMIT ?"
    return list(map(as_json, database.execute(query, (week, _WORST_OF_WEEK))))


def onset(row: sqlite3.Row) -> Onset:
    return Onset(row[0], row[1], row[2], row[3], tuple(row[4].splitlines()))


def group_as_json(database: Database, group: Group, most: int) -> dict[str, Any]:
    """With its first members, in the order in which they began."""
    members = (find(database, member.id) for member in group.members[:most])
    return {
        "count": len(group.members),
        "stream_count": len(group.streams),
        "has_leader": group.has_leader,
        "shared_channels": group.shared_channels,
        "incidents": [as_json(row) for row in members if row],
    }


def group_of(database: Database, incident: sqlite3.Row) -> dict[str, Any] | None:
    """The incidents that began together with this one, whether they have ended or not."""
    earlier, later = (list(_neighbours(database, incident, side)) for side in (-1, 1))
    groups = group_incidents([*earlier, *later])
    group = next((each for each in groups if any(member.id == incident["id"] for member in each.members)), None)
    if group is None or len(group.members) == 1:
        return None
    is_part = _NEIGHBOURS in (len(earlier), len(later))
    return group_as_json(database, group, _MOST_MEMBERS) | {"is_part": is_part}


def _neighbours(database: Database, incident: sqlite3.Row, side: int) -> Iterator[Onset]:
    where = "(at, id) >= (?, ?) AND at <= ?" if side > 0 else "(at, id) < (?, ?) AND at >= ?"
    order = "at, id" if side > 0 else "at DESC, id DESC"
    values = incident["at"], incident["id"], incident["at"] + side * _NEIGHBOUR_SECONDS, _NEIGHBOURS
    return map(onset, database.execute(f"SELECT {ONSET} FROM incidents WHERE {where} ORDER BY {order} LIMIT ?", values))
