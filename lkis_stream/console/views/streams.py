"""Streams, alone and in lists."""

import math
import sqlite3
from typing import Any

import msgspec
import numpy as np

from lkis_stream.console.index import recent
from lkis_stream.console.index.file import Database, containing
from lkis_stream.service.recent.rows import Recent, rounded
from lkis_stream.service.streams.obeyed import Obeyed

STATES = "alarm", "silent", "drifting", "muted", "learning", "watched"  # a stream has the first that applies
CHANNELS_AT_FIRST, MOST_CHARTED = 4, 12

_WHOLE = "SELECT streams.*, period, channel_count, first_channels FROM streams LEFT JOIN models ON models.id = model"
_MATCHES = """(name LIKE :search ESCAPE '!' OR model IN (
    SELECT id FROM models WHERE id LIKE :search ESCAPE '!' OR CAST(channels AS TEXT) LIKE :search ESCAPE '!'))"""


def counts(database: Database, search: str | None = None) -> dict[str, int]:
    query = f"SELECT rank, count(*) FROM streams WHERE {_MATCHES if search else 1} GROUP BY rank"
    found = dict(database.execute(query, {"search": containing(search or "")}).fetchall())
    return {state: found.get(rank, 0) for rank, state in enumerate(STATES)}


def page(database: Database, search: str | None, state: str | None, offset: int, limit: int) -> list[dict[str, Any]]:
    """Those in trouble first. `search` is a part of a stream's name, of its model's id or of a channel's name."""
    where = f"{_MATCHES if search else 1} AND {'rank = :rank' if state else 1}"
    values = {"search": containing(search or ""), "rank": STATES.index(state or "watched")}
    order = "ORDER BY rank, name, partition"
    chosen = f"SELECT name, partition FROM streams WHERE {where} {order} LIMIT :limit OFFSET :offset"
    query = f"{_WHOLE} WHERE (name, partition) IN ({chosen}) {order}"
    return list(map(as_json, database.execute(query, values | {"limit": limit, "offset": offset})))


def find(database: Database, name: str) -> sqlite3.Row | None:
    """Of a stream that has moved to another partition, the one that was heard last."""
    return database.execute(f"{_WHOLE} WHERE name = ? ORDER BY last_heard DESC", (name,)).fetchone()


def as_json(row: sqlite3.Row) -> dict[str, Any]:
    return {
        "name": row["name"],
        "state": STATES[row["rank"]],
        "why": row["learning"],
        **{name: row[name] for name in ("seconds_left", "model", "period", "score", "last_time", "last_heard")},
        "muted": bool(row["muted"]),
        "drifting": bool(row["drifting"]),
        "channels": msgspec.json.decode(row["first_channels"] or b"[]"),
        "channel_count": row["channel_count"],
    }


def obeyed(row: sqlite3.Row | None) -> Obeyed | None:
    return msgspec.json.decode(row["obeyed"], type=Obeyed) if row and row["obeyed"] else None


def channels_of(database: Database, row: sqlite3.Row) -> list[str]:
    found = database.execute("SELECT channels FROM models WHERE id = ?", (row["model"],)).fetchone()
    return msgspec.json.decode(found[0], type=list[str]) if found else []


def recent_of(database: Database, row: sqlite3.Row | None) -> Recent | None:
    return recent.load(database, row["name"], row["partition"], channels_of(database, row)) if row else None


def details(database: Database, row: sqlite3.Row, wanted: list[str] | None) -> dict[str, Any]:
    """With a chart of the `wanted` channels, or else of those that were in trouble last."""
    channels, known = channels_of(database, row), recent_of(database, row)
    whole: dict[str, Any] = as_json(row) | {"channels": channels, "chart": None, "forecast": {}, "near_misses": []}
    if not known:
        return whole
    misses = [_near_miss(miss, channels) for miss in known.misses[::-1] if miss["channel"] < len(channels)]
    if wanted is None:
        latest = "SELECT names FROM incidents WHERE stream = ? ORDER BY at DESC LIMIT 1"
        blamed = [name for (names,) in database.execute(latest, (row["name"],)) for name in names.splitlines()]
        likely = dict.fromkeys([*blamed, *(miss["leading"] for miss in misses), *channels[:CHANNELS_AT_FIRST]])
        wanted = [name for name in likely if name in channels][:CHANNELS_AT_FIRST]
    chart = known.rows.trace(wanted[:MOST_CHARTED])
    forecast = {channel.name: known.forecast(channel.name) for channel in chart.channels}
    return whole | {"chart": chart, "forecast": forecast, "near_misses": misses}


def _near_miss(miss: np.void, channels: list[str]) -> dict[str, Any]:
    observed, lower, upper = rounded(np.array([miss["value"], miss["lower"], miss["upper"]], float), 7).tolist()
    return {
        "time": float(miss["time"]),
        "score": math.floor(1000 * min(float(miss["score"]), 1e9) + 0.001) / 1000,
        "rows": int(miss["last"]) - int(miss["first"]) + 1,
        "muted": bool(miss["muted"]),
        "leading": channels[miss["channel"]],
        **{"observed": observed, "lower": lower, "upper": upper},
    }
