"""The names that record keys give to streams."""

import re

import msgspec

from lkis_stream.formats.codecs.envelope import unwrap
from lkis_stream.formats.codecs.payload import CONTROL, NOT_MINE, frame_length
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.codecs.with_schema import decode_key
from lkis_stream.formats.input_settings import InputSettings, Limits
from lkis_stream.names import quote


def key_name(key: bytes, settings: InputSettings) -> str:
    """The stream that a record's key names. Binary keys, such as Java's longs, are spelt in hexadecimal."""
    limits = settings.limits
    if len(key) > 64 * limits.key_length:  # room for an envelope
        raise _key_too_long(len(key), limits)
    body = key[frame_length(key) :]
    if settings.schema_registry and (document := decode_key(key, settings)) is not NOT_MINE:
        # By what it holds, so that a new version of the key's schema does not rename the stream.
        inner = next(iter(document.values())) if isinstance(document, dict) and len(document) == 1 else document
        return (
            ""
            if inner is None
            else checked_name(inner if isinstance(inner, str) else msgspec.json.encode(inner).decode(), limits)
        )
    if body[:1] in (b"{", b'"'):
        try:
            document = msgspec.json.decode(body)
            inner = unwrap(document)
            if inner is not document and isinstance(inner, dict) and len(inner) == 1:
                (inner,) = inner.values()
            if inner is None:
                return ""
            return checked_name(inner if isinstance(inner, str) else msgspec.json.encode(inner).decode(), limits)
        except (ValueError, msgspec.DecodeError, RecursionError):
            pass
    try:
        return checked_name("0x" + key.hex() if CONTROL.search(key) else key.decode(), limits)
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
