"""Avro records, read with fastavro."""

import io
import json
from collections.abc import Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import partial
from typing import Any

import fastavro
from fastavro.read import LOGICAL_READERS

from lkis_stream.formats.codecs.envelope import scaled
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.schemas import Reader
from lkis_stream.names import quote

_PLAIN = frozenset([float, int, bool, str, type(None)])


def reader(text: str, references: Sequence[str] = ()) -> Reader:
    """`references` define the types that it names, each before its use. Raises ValueError for an unusable schema."""
    named: dict[str, Any] = {}
    try:
        for reference in references:
            fastavro.parse_schema(json.loads(reference, object_hook=_lenient), named)
        schema = fastavro.parse_schema(json.loads(text, object_hook=_lenient), named)
        _least_bytes(schema, named, {})
    except Exception as error:  # fastavro raises many kinds
        raise ValueError(f"{type(error).__name__}: {quote(error, 200)}") from None

    def read(data: bytes, is_framed: bool) -> Any:
        source = io.BytesIO(data)
        try:
            record = fastavro.schemaless_reader(source, schema, None)
        except Exception as error:
            raise Refusal("avro", f"Avro that does not fit its schema ({type(error).__name__})") from None
        if source.tell() < len(data):
            raise Refusal("avro", f"Avro with {len(data) - source.tell():,} bytes more than its schema describes")
        return _as_document(record)

    return read


def _lenient(schema: dict[str, Any]) -> dict[str, Any]:
    """Any long is a valid timestamp, such as PostgreSQL's infinity. One out of range spoils only its field."""
    kind, logical = schema.get("type"), schema.get("logicalType")
    if logical == "decimal" or not (convert := LOGICAL_READERS.get(f"{kind}-{logical}")):
        return schema
    LOGICAL_READERS[f"{kind}-lkis-{logical}"] = partial(_or_a_word, convert)
    return schema | {"logicalType": f"lkis-{logical}"}


def _or_a_word(convert: Any, *arguments: Any) -> Any:
    try:
        return convert(*arguments)
    except (OverflowError, ValueError):
        return "out of range"


def _least_bytes(schema: Any, named: dict[str, Any], sizes: dict[str, int | None]) -> int:
    """Raises ValueError for a schema under which a few bytes could keep the reader busy, or nest without end."""
    if isinstance(schema, list):
        return 1 + min(_least_bytes(branch, named, sizes) for branch in schema)
    if isinstance(schema, str):
        return _least_bytes(named[schema], named, sizes) if schema in named else int(schema != "null")
    kind = schema["type"]
    if kind in ("array", "map"):
        if not _least_bytes(schema["items" if kind == "array" else "values"], named, sizes) and kind == "array":
            raise ValueError("it has an array of items that hold nothing")
        return 1
    if kind not in ("record", "error"):
        return schema["size"] if kind == "fixed" else 1 if kind == "enum" else _least_bytes(kind, named, sizes)
    if (name := schema["name"]) not in sizes:
        sizes[name] = None
        sizes[name] = sum(_least_bytes(field["type"], named, sizes) for field in schema["fields"])
    if (size := sizes[name]) is None:
        raise ValueError(f"{name} contains itself")
    return size


def _as_document(value: Any) -> Any:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, dict):
        if (
            len(value) == 2
            and value.keys() == {"scale", "value"}
            and isinstance(value["value"], bytes)
            and len(value["value"]) < 100
        ):
            return scaled(value["value"], value["scale"]) if isinstance(value["scale"], int) else None  # Debezium's
        return {name: item if type(item) in _PLAIN else _as_document(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_as_document(item) for item in value]
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).isoformat()
    return value.isoformat() if isinstance(value, date) else None if isinstance(value, bytes) else str(value)
