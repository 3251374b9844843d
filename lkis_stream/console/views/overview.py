"""What is wrong now. In a storm this takes seconds, so it is worked out as the index changes and not when asked."""

from dataclasses import dataclass, field
from typing import Any

from lkis_stream.console.index.file import Database
from lkis_stream.console.views import incidents, streams
from lkis_stream.detection.engine.incidents import THRESHOLD
from lkis_stream.notify.grouping import Group, group_incidents

MOST_ENTRIES = 100
_MEMBERS_SHOWN = 8


@dataclass(frozen=True)
class Overview:
    firing: int = 0
    entry_count: int = 0
    entries: list[dict[str, Any]] = field(default_factory=list)  # the worst, each of incidents that began together
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(streams.STATES, 0))
    longest_period: float = 0.0


def overview(database: Database) -> Overview:
    # A silence has no score, and ranks as the mildest of anomalies.
    query = f"SELECT {incidents.ONSET}, ifnull(peak_score, ?) FROM incidents WHERE resolution IS NULL"
    rows = database.execute(query, (THRESHOLD,)).fetchall()
    peaks = {row[0]: row[-1] for row in rows}

    def worst(group: Group) -> str:
        return max((member.id for member in group.members), key=peaks.__getitem__)

    groups = group_incidents(map(incidents.onset, rows)) if rows else []
    groups.sort(key=lambda group: (-peaks[worst(group)], -len(group.members), -group.first.time))
    entries = [
        incidents.group_as_json(database, group, _MEMBERS_SHOWN) | {"worst": incidents.as_json(row)}
        for group in groups[:MOST_ENTRIES]
        if (row := incidents.find(database, worst(group)))
    ]
    period = database.execute("SELECT max(ifnull(period, 3600)) FROM models").fetchone()[0]
    return Overview(len(rows), len(groups), entries, streams.counts(database), period or 0.0)
