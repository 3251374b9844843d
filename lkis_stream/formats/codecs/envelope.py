"""Kafka Connect's envelope, which a document of any codec may be in, and the decimals that its schema describes."""

import base64
import re
from typing import Any

from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.names import quote

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
_PADDED_BASE64 = re.compile(r"(?:[A-Za-z\d+/]{4}){0,5}(?:[A-Za-z\d+/]{2}==|[A-Za-z\d+/]{3}=)")


def is_envelope(document: Any) -> bool:
    return isinstance(document, dict) and document.keys() == {"schema", "payload"}


def unwrap(document: Any) -> Any:
    return document["payload"] if is_envelope(document) else document


def opened(document: Any) -> Any:
    """As `unwrap`, with numbers in place of decimals.

    >>> decimal = {"field": "temp", "name": _DECIMAL, "parameters": {"scale": "2"}}
    >>> opened({"schema": {"fields": [decimal]}, "payload": {"temp": "CGY="}})
    {'temp': 21.5}
    """
    return _with_numbers(document["payload"], document["schema"]) if is_envelope(document) else document


def looks_like_decimal(cell: object) -> bool:
    """For one that has come without its schema, and so without its scale."""
    return isinstance(cell, str) and cell.endswith("=") and _PADDED_BASE64.fullmatch(cell) is not None


def scaled(unscaled: bytes, scale: int) -> float:
    """Java's BigDecimal. Going through text rounds correctly."""
    return float(f"{int.from_bytes(unscaled, 'big', signed=True)}e{-scale}")


def _with_numbers(value: Any, schema: Any) -> Any:
    if not isinstance(schema, dict):
        return value
    try:
        if schema.get("name") == _DECIMAL and isinstance(value, str):
            return scaled(base64.b64decode(value, validate=True), int(schema["parameters"]["scale"]))
        if schema.get("name") == _VARIABLE_DECIMAL and isinstance(value, dict):
            return scaled(base64.b64decode(value["value"], validate=True), int(value["scale"]))
    except (KeyError, TypeError, ValueError, OverflowError):
        field = quote(schema.get("field", "the payload"))
        raise Refusal(
            "not_a_number", f"{field} is a decimal by its schema, but has no scale or is not base64"
        ) from None
    if isinstance(value, list):
        return [_with_numbers(item, schema.get("items")) for item in value]
    if not isinstance(value, dict):
        return value
    fields = schema["fields"] if isinstance(schema.get("fields"), list) else []
    inner = {str(field.get("field")): field for field in fields if isinstance(field, dict)}
    return {name: _with_numbers(item, inner.get(name, schema.get("values"))) for name, item in value.items()}
