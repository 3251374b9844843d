"""collectd's value lists, as one object with a name and a value for each entry of `values`."""

from collections.abc import Iterator
from typing import Any

from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.records.points import Point

_PARTS = ("plugin", "plugin_instance", "type", "type_instance")


def is_collectd(document: Any) -> bool:
    first = document[0] if isinstance(document, list) and document else None
    return isinstance(first, dict) and first.keys() >= {"values", "dsnames", "host", "plugin"}


def data_points(document: list[dict[str, Any]]) -> Iterator[Point]:
    """Named as in collectd's Graphite output, less the host: `interface-eth0.if_octets.rx`."""
    try:
        for entry in document:
            host, parts = entry["host"].strip(), {part: entry.get(part, "") for part in _PARTS}
            own = {"host": host, **parts}  # for `input.stream` and `input.where`
            steps = ["-".join(filter(None, (parts[step], parts[f"{step}_instance"]))) for step in ("plugin", "type")]
            kinds = entry.get("dstypes") or [None] * len(entry["values"])
            for value, source, kind in zip(entry["values"], entry["dsnames"], kinds, strict=True):
                name = ".".join(filter(None, [*steps, source != "value" and source]))
                sample = {"name": name, "value": value, "time": entry.get("time"), "labels": {"host": host}, **own}
                # A `derive` is a rate already unless StoreRates is off, and the record does not say which.
                yield Point(host, sample, False if kind == "gauge" else None)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise Refusal("malformed", "it looks like collectd's, but lacks a host, or a name for each value") from None
