"""Telegraf's `nowmetric` and `cloudevents` output. Its JSON and line protocol are read as they stand."""

from collections.abc import Iterator
from typing import Any

from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.records.points import Point


def now_points(document: Any, key: str) -> Iterator[Point] | None:
    """ServiceNow's format names the field and the host, and drops the measurement and most tags."""
    entries = document.get("records") if isinstance(document, dict) else document
    if not (isinstance(entries, list) and entries and _is_now(entries[0])):
        return None
    if not all(map(_is_now, entries)):
        raise Refusal(
            "malformed", "it looks like Telegraf's nowmetric, but not every entry has a metric_type and a node"
        )
    return (
        Point(key or str(each["node"] or ""), each | {"name": each["metric_type"], "tags": _tags(each)})
        for each in entries
    )


def _is_now(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.keys() >= {"metric_type", "node", "value", "ci2metric_id"}


def _tags(entry: dict[str, Any]) -> dict[str, Any]:
    return {name: entry[name] for name in ("node", "resource") if entry.get(name)}


def metric_in_event(document: dict[str, Any]) -> dict[str, Any] | None:
    data = document.get("data") if "specversion" in document else None
    return data if isinstance(data, dict) and "name" in data and isinstance(data.get("fields"), dict) else None
