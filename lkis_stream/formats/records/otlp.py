"""OpenTelemetry's metrics, as one object with a name, a value and labels for each data point."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.records.points import Point, Sender
from lkis_stream.formats.series import Selectors, source_number

# The mark of a channel that is 0 when its sender reports without it. A record cannot say that of a sum that it lacks.
_DELTA = ("temporality", "delta")
_SERVICE = "service.name"

_NO_RECORDED_VALUE = 1
_NUMBERS, _DISTRIBUTIONS = ("gauge", "sum"), ("histogram", "exponentialHistogram", "summary")
_IS_CUMULATIVE = {1: False, "AGGREGATION_TEMPORALITY_DELTA": False, 2: True, "AGGREGATION_TEMPORALITY_CUMULATIVE": True}
_GENERATED_NAME = re.compile(r"-[b-df-hj-np-tv-xz24-9]{5}\Z")  # ends in the characters that Kubernetes draws


def is_otlp(document: Any) -> bool:
    return isinstance(document, dict) and isinstance(document.get("resourceMetrics"), list)


def data_points(document: dict[str, Any], key: str) -> Iterator[Point]:
    try:
        for resource in document["resourceMetrics"]:
            common = _attributes(resource.get("resource") or {})
            machine, labels = _pod(common) or common.get("host.name"), tuple(sorted(common.items()))
            stream = machine or _service(common) or key or common.get("k8s.node.name", "")
            service = [_SERVICE] if machine and _SERVICE in common else []  # a machine may run several
            sender = Sender(source_number("", labels), labels, (*service, _DELTA[0]))
            for scope in resource.get("scopeMetrics") or ():
                for metric in scope.get("metrics") or ():
                    yield from _points(metric, stream, sender)
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        raise Refusal("malformed", "it has resourceMetrics, but not the fields of OTLP metrics below that") from None


def _pod(resource: dict[str, str]) -> str:
    pod = resource.get("k8s.pod.name", "")
    return pod if _GENERATED_NAME.search(pod) else _within(resource.get("k8s.namespace.name"), pod)


def _service(resource: dict[str, str]) -> str:
    name, instance = resource.get(_SERVICE, ""), resource.get("service.instance.id")
    namespace = resource.get("service.namespace") or resource.get("k8s.namespace.name")
    return "/".join(filter(None, [name, instance])) if instance else _within(namespace, name)


def _within(namespace: str | None, name: str) -> str:
    return f"{namespace}/{name}" if name and namespace and namespace != "default" else name


def _attributes(owner: dict[str, Any]) -> dict[str, str]:
    values = {
        str(each["key"]): next(iter((each.get("value") or {}).values()), "") for each in owner.get("attributes") or ()
    }
    return {key: str(value) for key, value in values.items() if not isinstance(value, dict | list)}


def _points(metric: dict[str, Any], stream: str, sender: Sender) -> Iterator[Point]:
    name = metric["name"]
    for kind in filter(metric.get, (*_NUMBERS, *_DISTRIBUTIONS)):
        is_cumulative = kind == "summary" or _IS_CUMULATIVE.get(metric[kind].get("aggregationTemporality"))
        is_level = kind == "gauge" or (kind == "sum" and is_cumulative and not metric[kind].get("isMonotonic"))
        marks = sender.delta_marks if is_cumulative is False else ()
        common = dict([*sender.attributes, *[_DELTA] * bool(marks)])
        for point in metric[kind].get("dataPoints") or ():
            if kind in _NUMBERS:
                values = {name: point.get("asDouble", point.get("asInt"))}
            else:  # a zero is left out of a message
                values = {f"{name}.count": point.get("count", 0), f"{name}.sum": point.get("sum", 0)}
            is_void = int(point.get("flags", 0)) & _NO_RECORDED_VALUE
            shared = {"timestamp_ns": int(point.get("timeUnixNano", 0)) or None, "labels": common | _attributes(point)}
            for own_name, value in values.items():
                sample = {"name": own_name, "value": None if is_void else value, **shared}
                yield Point(stream, sample, False if is_level else is_cumulative, marks, sender)


class DeltaSums:
    """A delta sum has no point for an interval in which nothing was counted. That is a 0, not a missing value."""

    def __init__(self, selectors: Selectors) -> None:
        self.labels = {column: dict(labels) for column, labels in enumerate(selectors.labels) if _DELTA in labels}

    def idle(
        self, heard: Mapping[tuple[str, Sender], float], given: set[tuple[str, int]]
    ) -> Iterator[tuple[str, float, list[int]]]:
        """For each sender that a record has for a stream: its time, and those of its channels that were not given."""
        for (stream, sender), time in heard.items():
            if columns := [column for column in self._columns(sender) if (stream, column) not in given]:
                given.update((stream, column) for column in columns)
                yield stream, time, columns

    def _columns(self, sender: Sender) -> list[int]:
        """The channels that are this sender's, so that another's record says nothing about them."""
        attributes, marks = {_SERVICE: ""} | dict(sender.attributes), set(sender.delta_marks)
        return [
            column
            for column, labels in self.labels.items()
            if labels.keys() >= marks and all(attributes.get(name, value) == value for name, value in labels.items())
        ]
