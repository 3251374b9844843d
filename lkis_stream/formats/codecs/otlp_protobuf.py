"""OTLP metrics as Protobuf, the OpenTelemetry Collector's default, read into the shape of OTLP's JSON."""

from functools import cache
from typing import Any

from lkis_stream.formats.codecs.payload import NOT_MINE, Payload

_FIRST_FIELD = b"\x0a"  # resource_metrics


@cache
def _library() -> tuple[Any, Any, type[Exception]] | None:
    try:
        from google.protobuf.json_format import MessageToDict
        from google.protobuf.message import DecodeError
        from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData
    except ImportError:
        return None
    return MetricsData, MessageToDict, DecodeError


def lacks_its_extra(raw: bytes) -> bool:
    return raw.startswith(_FIRST_FIELD) and _library() is None


def decode(payload: Payload) -> Any:
    if not payload.raw.startswith(_FIRST_FIELD) or (library := _library()) is None:
        return NOT_MINE
    metrics_data, to_dict, decode_error = library
    try:
        data = metrics_data.FromString(payload.raw)
    except decode_error:
        return NOT_MINE
    metrics = (metric for each in data.resource_metrics for scope in each.scope_metrics for metric in scope.metrics)
    return to_dict(data) if any(metric.name and metric.WhichOneof("data") for metric in metrics) else NOT_MINE
