"""OpenTelemetry's metrics, as one object with a name, a value and labels for each data point."""

from collections.abc import Iterator
from typing import Any

from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.records.points import Point
from lkis_stream.formats.series import source_number

_NO_RECORDED_VALUE = 1
_NUMBERS, _DISTRIBUTIONS = ("gauge", "sum"), ("histogram", "exponentialHistogram", "summary")
_IS_CUMULATIVE = {1: False, "AGGREGATION_TEMPORALITY_DELTA": False, 2: True, "AGGREGATION_TEMPORALITY_CUMULATIVE": True}


def is_otlp(document: Any) -> bool:
    return isinstance(document, dict) and isinstance(document.get("resourceMetrics"), list)


def data_points(document: dict[str, Any]) -> Iterator[Point]:
    try:
        for resource in document["resourceMetrics"]:
            common = _attributes(resource.get("resource") or {})
            stream, sender = _stream(common), source_number("", tuple(sorted(common.items())))
            for scope in resource.get("scopeMetrics") or ():
                for metric in scope.get("metrics") or ():
                    for sample, is_counter in _points(metric, common):
                        yield Point(stream, sample, is_counter, sender)
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        raise Refusal("malformed", "it has resourceMetrics, but not the fields of OTLP metrics below that") from None


def _stream(resource: dict[str, str]) -> str:
    service = filter(None, [resource.get("service.name"), resource.get("service.instance.id")])
    return resource.get("k8s.pod.name") or resource.get("host.name") or "/".join(service)


def _attributes(owner: dict[str, Any]) -> dict[str, str]:
    values = {
        str(each["key"]): next(iter((each.get("value") or {}).values()), "") for each in owner.get("attributes") or ()
    }
    return {key: str(value) for key, value in values.items() if not isinstance(value, dict | list)}


def _points(metric: dict[str, Any], common: dict[str, str]) -> Iterator[tuple[dict[str, Any], bool | None]]:
    name = metric["name"]
    for kind in (*_NUMBERS, *_DISTRIBUTIONS):
        for point in (metric.get(kind) or {}).get("dataPoints") or ():
            if kind in _NUMBERS:
                values = {name: point.get("asDouble", point.get("asInt"))}
            else:  # a zero is left out of a message
                values = {f"{name}.count": point.get("count", 0), f"{name}.sum": point.get("sum", 0)}
            is_void = int(point.get("flags", 0)) & _NO_RECORDED_VALUE
            shared = {"timestamp_ns": int(point.get("timeUnixNano", 0)) or None, "labels": common | _attributes(point)}
            for own_name, value in values.items():
                yield {"name": own_name, "value": None if is_void else value, **shared}, _is_counter(kind, metric[kind])


def _is_counter(kind: str, data: dict[str, Any]) -> bool | None:
    is_cumulative = _IS_CUMULATIVE.get(data.get("aggregationTemporality", 0))
    if kind == "gauge" or (kind == "sum" and is_cumulative and not data.get("isMonotonic")):
        return False
    return kind == "summary" or is_cumulative
