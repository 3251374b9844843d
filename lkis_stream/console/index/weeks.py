"""Each week's incidents, counted by day, stream, channel, cause and ending. Weeks begin on Monday, in UTC."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from lkis_stream.console.index.file import Database
from lkis_stream.times import DAY

WEEK, _FIRST_MONDAY = 7 * DAY, 4 * DAY
_LISTED = 10


def week_of(time: float) -> int:
    return int((time - _FIRST_MONDAY) // WEEK)


def start_of(week: int) -> float:
    return _FIRST_MONDAY + week * WEEK


class Tally:
    """What some incidents add to the weeks in which they began."""

    def __init__(self) -> None:
        self._sums: defaultdict[tuple[int, str, str], list[float]] = defaultdict(lambda: [0, 0.0])

    def began(self, at: float, stream: str, cause: str, channels: Iterable[str]) -> None:
        week = week_of(at)
        day = str(int((at - start_of(week)) // DAY))
        for kind, name in (("day", day), ("stream", stream), ("cause", cause), *(("channel", c) for c in channels)):
            self._sums[week, kind, name][0] += 1

    def ended(self, at: float, stream: str, resolution: str, seconds: float) -> None:
        week, seconds = week_of(at), seconds if 0 < seconds < 1e9 else 0.0  # a clock may have jumped
        self._sums[week, "ending", resolution][0] += 1
        self._sums[week, "ending", resolution][1] += seconds
        self._sums[week, "stream", stream][1] += seconds

    def write(self, database: Database) -> None:
        database.executemany(
            "INSERT INTO weeks VALUES (?,?,?,?,?) ON CONFLICT (week, kind, name)"
            " DO UPDATE SET count = count + excluded.count, seconds = seconds + excluded.seconds",
            [(*key, *sums) for key, sums in self._sums.items()],
        )


def forget_before(database: Database, oldest: float) -> None:
    database.execute("DELETE FROM weeks WHERE week < ?", (week_of(oldest),))


def latest_week(database: Database, now: float) -> int:
    """The latest that has incidents, up to this one."""
    found = database.execute("SELECT max(week) FROM weeks WHERE week <= ?", (week_of(now),)).fetchone()[0]
    return week_of(now) if found is None else int(found)


def summary(database: Database, week: int) -> dict[str, Any]:
    def most(kind: str, of: int = week) -> list[dict[str, Any]]:
        query = "SELECT name, count, seconds FROM weeks WHERE week = ? AND kind = ? ORDER BY count DESC, name LIMIT ?"
        return list(map(dict, database.execute(query, (of, kind, _LISTED))))

    days = {int(day["name"]): day["count"] for day in most("day")}
    streams = "SELECT count(*), total(seconds) FROM weeks WHERE week = ? AND kind = 'stream'"
    stream_count, seconds = database.execute(streams, (week,)).fetchone()
    return {
        "from": start_of(week),
        "to": start_of(week + 1),
        "incidents": sum(days.values()),
        "incidents_before": sum(day["count"] for day in most("day", week - 1)),
        "stream_count": stream_count,
        "seconds": seconds,
        "days": [days.get(day, 0) for day in range(7)],
        **{f"{kind}s": most(kind) for kind in ("stream", "channel", "cause", "ending")},
    }
