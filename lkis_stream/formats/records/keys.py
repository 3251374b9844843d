"""The names that record keys give to streams."""

import re
from contextlib import suppress
from typing import Any

import msgspec

from lkis_stream.formats.codecs.envelope import is_envelope, unwrap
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
    if (document := decode_key(key, settings)) is not NOT_MINE:
        return _name_in(document, limits, has_schema=True)
    if (body := key[frame_length(key) :])[:1] in (b"{", b'"'):
        with suppress(ValueError, msgspec.DecodeError, RecursionError):
            document = msgspec.json.decode(body)
            return _name_in(unwrap(document), limits, has_schema=is_envelope(document))
    try:
        return checked_name("0x" + key.hex() if CONTROL.search(key) else key.decode(), limits)
    except UnicodeDecodeError:
        return checked_name("0x" + key.hex(), limits)


def _name_in(key: Any, limits: Limits, has_schema: bool) -> str:
    """By what it holds, so that a new version of the key's schema does not rename the stream."""
    if has_schema and isinstance(key, dict) and len(key) == 1:
        (key,) = key.values()
    return (
        "" if key is None else checked_name(key if isinstance(key, str) else msgspec.json.encode(key).decode(), limits)
    )


def checked_name(name: str, limits: Limits) -> str:
    if len(name) > limits.key_length:
        raise _key_too_long(len(name), limits)
    if not name.isascii() and re.search("[\ud800-\udfff]", name):
        raise Refusal("bad_stream", f"the stream's name is not valid Unicode: {quote(name)}")
    return name


def _key_too_long(length: int, limits: Limits) -> Refusal:
    detail = f"the stream's name has {length:,} characters; the limit is {limits.key_length:,}"
    return Refusal("key_too_long", f"{detail} (input.limits.key_length)")
