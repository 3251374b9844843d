"""Incidents as a CSV file."""

import csv
import io
from collections.abc import Iterator
from typing import Any

from lkis_stream.console.index.file import Index
from lkis_stream.console.views import incidents
from lkis_stream.formats.escaping import escape
from lkis_stream.times import format_time

_COLUMNS = "id stream cause status resolution started_at ended_at seconds peak_score channels summary model"
_ROWS_AT_ONCE = 2_000


def history_csv(index: Index, wanted: incidents.Filter) -> Iterator[str]:
    """In pieces, between which the index is let go, so that a slow download does not make its file grow."""
    yield _lines([_COLUMNS.split()])
    after = None
    while True:
        with index.reading() as database:
            found, after = incidents.page(database, wanted, after, _ROWS_AT_ONCE)
        yield _lines(list(map(_cells, found)))
        if after is None:
            return


def _cells(incident: dict[str, Any]) -> list[Any]:
    began, ended = incident["started_at"], incident["ended_at"]
    cells = {name: escape(value) if isinstance(value, str) else value for name, value in incident.items()} | {
        "started_at": None if began is None else format_time(began),
        "ended_at": None if ended is None else format_time(ended),
        "seconds": None if began is None or ended is None else round(ended - began, 3),
        "channels": escape("; ".join(channel["name"] for channel in incident["channels"])),
    }
    return [cells[name] for name in _COLUMNS.split()]


def _lines(rows: list[list[Any]]) -> str:
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue()
