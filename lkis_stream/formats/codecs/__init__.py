"""A record's bytes in, a document out: the dicts, lists and scalars that JSON would give."""

from collections.abc import Callable
from typing import Any

from lkis_stream.formats.codecs import bare_number, graphite, json_text, line_protocol, otlp_protobuf, with_schema
from lkis_stream.formats.codecs.payload import NOT_MINE, Payload
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.codecs.unreadable import explain
from lkis_stream.formats.input_settings import InputSettings

# Asked in this order. Each returns a document, or NOT_MINE, or raises Refusal for a damaged record of its own format.
CODECS: list[Callable[[Payload], Any]] = [
    with_schema.decode,
    json_text.decode,
    bare_number.decode,
    line_protocol.decode,
    graphite.decode,
    otlp_protobuf.decode,
]


def parse_payload(raw: bytes, settings: InputSettings) -> Any:
    """The record's value as a document, still in its Kafka Connect envelope if it has one."""
    if len(raw) > (limit := settings.limits.record_bytes):
        raise Refusal("too_large", f"{len(raw):,} bytes; the limit is {limit:,} (input.limits.record_bytes)")
    payload = Payload(raw, settings)
    for codec in CODECS:
        if (document := codec(payload)) is not NOT_MINE:
            return document
    raise explain(payload)
