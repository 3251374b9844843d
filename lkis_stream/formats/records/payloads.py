"""Takes a record's bytes out of their framing and envelope, and names the formats that cannot be read."""

import json
import re
from typing import Any

import msgspec

from lkis_stream.formats.encodings import LENIENT, marked_encoding
from lkis_stream.formats.records.line_protocol import parse_lines
from lkis_stream.formats.records.refusal import Refusal
from lkis_stream.formats.records.settings import Limits
from lkis_stream.names import quote
from lkis_stream.numerals import parse_number

_FRAME_LENGTHS = {b"\x00": 5, b"\x01": 17}  # Schema Registry: a magic byte, then the schema's id
_FRAMED_JSON = re.compile(rb'\s*+(?:\{\s*+["}]|\[[ -~\s]|"[^\x00-\x1f]*+"\s*+\Z|-?\d[\d.eE+-]++\s*+\Z)')
_CONTROL = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1a\x1c-\x1f]")
_NO_JSON = (ValueError, msgspec.DecodeError)


def frame_length(raw: bytes) -> int:
    return _FRAME_LENGTHS.get(raw[:1], 0)


def parse_payload(raw: bytes, limits: Limits) -> Any:
    """The record's value as JSON-like data, still in its Kafka Connect envelope if it has one."""
    if len(raw) > limits.record_bytes:
        detail = f"{len(raw):,} bytes; the limit is {limits.record_bytes:,} (input.limits.record_bytes)"
        raise Refusal("too_large", detail)
    body = raw[frame_length(raw) :]
    if len(body) < len(raw) and not _FRAMED_JSON.match(body):
        raise _binary(raw)
    try:
        try:
            document = msgspec.json.decode(body)
        except _NO_JSON:
            document = _parse_leniently(raw, body, limits)
    except RecursionError:
        raise _too_deep(limits) from None
    if body.count(b"{") + body.count(b"[") > limits.nesting:
        _check_depth(unwrap(document), limits)
    return document


def is_envelope(document: Any) -> bool:
    return isinstance(document, dict) and document.keys() == {"schema", "payload"}


def unwrap(document: Any) -> Any:
    return document["payload"] if is_envelope(document) else document


def _parse_leniently(raw: bytes, body: bytes, limits: Limits) -> Any:
    encoding = marked_encoding(body)
    if encoding is None:
        body = body.rstrip(b"\0") if body.rstrip(b"\0").endswith((b"}", b"]")) else body  # a C string's terminator
        if _CONTROL.search(body) or body.startswith(b"\x1f\x8b"):
            raise _binary(raw)
    text = body.decode(encoding or "utf-8", LENIENT).strip()
    if not text:
        raise Refusal("malformed", "the record is empty")
    if text[0] in '{["':
        return _parse_json(text, limits)
    number = parse_number(text)
    try:
        return parse_lines(text, limits) if number is None else number
    except Refusal as refusal:
        if refusal.reason == "malformed" and not body.isascii() and _is_protobuf(body):
            raise _binary(raw) from None
        raise


def _parse_json(text: str, limits: Limits) -> Any:
    """Python's parser also takes NaN and Infinity. Several documents in a row are taken as an array."""
    documents: list[Any] = []
    parser, space, position = json.JSONDecoder(), re.compile(r"\s*"), 0
    while position < len(text):
        if len(documents) == limits.samples:
            raise Refusal("too_many_samples", f"more than {limits.samples:,} samples (input.limits.samples)")
        try:
            document, position = parser.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise Refusal(
                "malformed", f"invalid JSON: {error.msg.removesuffix(' at')} at character {error.pos}"
            ) from None
        except ValueError:
            raise Refusal("malformed", "invalid JSON: a number has thousands of digits") from None
        documents.append(document)
        position = gap.end() if (gap := space.match(text, position)) else position
    if len(documents) > 1 and not all(isinstance(document, dict) for document in documents):
        raise Refusal("malformed", "invalid JSON: text follows the end of the document")
    return documents if len(documents) > 1 else documents[0]


def _check_depth(document: Any, limits: Limits) -> None:
    level = [document]
    for _ in range(limits.nesting + 1):
        containers = [item for item in level if isinstance(item, dict | list)]
        if not containers:
            return
        level = [child for item in containers for child in (item.values() if isinstance(item, dict) else item)]
    raise _too_deep(limits)


def _too_deep(limits: Limits) -> Refusal:
    return Refusal("too_deep", f"nested more than {limits.nesting} deep (input.limits.nesting)")


def _binary(raw: bytes) -> Refusal:
    """Neither format marks itself, but few other bytes parse as Protobuf's fields."""
    remedy = "which is not read; convert the topic to JSON"
    if raw.startswith((b"Obj\x01", b"\xc3\x01")):
        return Refusal("avro", f"Avro, {remedy}")
    if raw.startswith(b"\x1f\x8b"):
        return Refusal("malformed", "a gzip file; let the Kafka producer compress instead (compression.type)")
    if 0 < frame_length(raw) < len(raw):
        body = raw[frame_length(raw) :]
        # Protobuf's frame goes on with the path of the message in its schema: a zigzag count, then that many indexes.
        if body[0] in (0, 2, 4, 6) and _is_protobuf(body[1 + body[0] // 2 :]):
            return Refusal("protobuf", f"Protobuf behind Schema Registry framing, {remedy}")
        return Refusal("avro", f"binary data behind Schema Registry framing, most likely Avro, {remedy}")
    if _is_protobuf(raw):
        return Refusal("protobuf", f"binary data, most likely Protobuf, {remedy}")
    return Refusal("malformed", f"binary data (starts {raw[:8].hex(' ')}), perhaps Avro or Protobuf, {remedy}")


def _is_protobuf(data: bytes) -> bool:
    def varint(position: int) -> tuple[int, int]:
        value = 0
        for count, byte in enumerate(data[position : position + 10]):
            value |= (byte & 127) << (7 * count)
            if byte < 128:
                return value, position + count + 1
        return 0, len(data) + 1

    position = 0
    for _ in range(1000):
        if position >= len(data):
            return 0 < position == len(data)
        tag, position = varint(position)
        if not 8 <= tag < 1 << 17 or tag & 7 not in (0, 1, 2, 5):
            return False
        if tag & 7 in (1, 5):
            position += 8 if tag & 7 == 1 else 4
        else:
            value, position = varint(position)
            position += value if tag & 7 == 2 else 0
    return True


def key_name(key: bytes, limits: Limits) -> str:
    """The stream that a record's key names. Binary keys, such as Java's longs, are spelt in hexadecimal."""
    if len(key) > 64 * limits.key_length:  # room for an envelope
        raise _key_too_long(len(key), limits)
    body = key[frame_length(key) :]
    if body[:1] in (b"{", b'"'):
        try:
            document = msgspec.json.decode(body)
            inner = unwrap(document)
            if inner is not document and isinstance(inner, dict) and len(inner) == 1:
                (inner,) = inner.values()
            if inner is None:
                return ""
            return checked_name(inner if isinstance(inner, str) else msgspec.json.encode(inner).decode(), limits)
        except (*_NO_JSON, RecursionError):
            pass
    try:
        return checked_name("0x" + key.hex() if _CONTROL.search(key) else key.decode(), limits)
    except UnicodeDecodeError:
        return checked_name("0x" + key.hex(), limits)


def checked_name(name: str, limits: Limits) -> str:
    if len(name) > limits.key_length:
        raise _key_too_long(len(name), limits)
    if not name.isascii() and re.search("[\ud800-\udfff]", name):
        raise Refusal("bad_stream", f"the stream's name is not valid Unicode: {quote(name)}")
    return name


def _key_too_long(length: int, limits: Limits) -> Refusal:
    detail = f"the stream's name has {length:,} characters; the limit is {limits.key_length:,}"
    return Refusal("key_too_long", f"{detail} (input.limits.key_length)")
