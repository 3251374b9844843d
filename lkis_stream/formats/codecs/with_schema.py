"""Avro and Protobuf, whose bytes mean nothing without the schema that a registry or a file gives."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from lkis_stream.errors import ConfigError
from lkis_stream.formats.codecs.json_text import check_depth
from lkis_stream.formats.codecs.payload import APICURIO, GLUE, NOT_MINE, Payload, frame_length
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.schemas import MissingExtra, Reader, extra
from lkis_stream.formats.schemas.registry import registry_for


def decode(payload: Payload) -> Any:
    settings = payload.settings
    if not (settings.schema_registry or settings.schema_file) or _is_json_object(payload.body):
        return NOT_MINE
    if settings.schema_registry and (frame := frame_of(payload.raw)):
        reader = registry_for(settings.schema_registry).reader(frame)
        document = reader(payload.body, True) if reader else NOT_MINE
    elif settings.schema_file:
        document = _by_file(payload, _file_reader(settings.schema_file, settings.schema_message))
    else:
        return NOT_MINE
    check_depth(document, settings.limits)
    return document


def decoder_like(example: bytes, settings: InputSettings) -> Callable[[bytes], Any] | None:
    """`decode` for records under this one's schema, less the check of depth. None if no schema reads the example."""
    if decode(Payload(example, settings)) is NOT_MINE:
        return None
    if not (settings.schema_registry and (frame := frame_of(example))):
        return lambda raw: decode(Payload(raw, settings))
    reader, length = registry_for(settings.schema_registry).reader(frame), len(frame)
    assert reader

    def decode_framed(raw: bytes) -> Any:
        body = raw[length:]
        return reader(body, True) if raw.startswith(frame) and not _is_json_object(body) else NOT_MINE

    return decode_framed


def decode_key(key: bytes, settings: InputSettings) -> Any:
    """NOT_MINE for a key that only looks framed, as a small Java long does."""
    if settings.schema_registry and (frame := frame_of(key)):
        with suppress(Refusal):
            if reader := registry_for(settings.schema_registry).reader(frame):
                return reader(key[len(frame) :], True)
    return NOT_MINE


def frame_of(raw: bytes | None) -> bytes | None:
    """What the registry must be asked for before this key or value can be read. No schema has the id 0."""
    if not raw or not (length := frame_length(raw)) or len(raw) < length or not any(raw[1:length]):
        return None
    return None if raw.startswith((APICURIO, GLUE)) or _is_json_object(raw[length:]) else raw[:length]


def check_schemas(settings: InputSettings) -> None:
    """Raises now what the first record would: for a file that cannot be used, or an extra that is missing."""
    if settings.schema_registry:
        registry_for(settings.schema_registry)
    if settings.schema_file:
        _file_reader(settings.schema_file, settings.schema_message)


def _is_json_object(body: bytes) -> bool:
    return body.startswith(b'{"') and body.rstrip().endswith(b"}")


def _by_file(payload: Payload, reader: Reader) -> Any:
    try:
        return reader(payload.raw, False)
    except Refusal:
        if not payload.is_framed:
            raise
    return reader(payload.body, True)


@cache
def _file_reader(path: Path, message: str | None) -> Reader:
    try:
        data = path.read_bytes()
        if path.suffix == ".proto":
            raise ValueError(
                f"compile it first: protoc --include_imports --descriptor_set_out={path.stem}.desc {path.name}"
            )
        if path.suffix in (".avsc", ".json") or data.lstrip(b"\xef\xbb\xbf \t\r").startswith((b"{", b"[", b'"')):
            return extra("avro").reader(data.decode("utf-8-sig"))
        return extra("protobuf").file_reader(data, message)
    except MissingExtra:
        raise
    except (OSError, ValueError) as error:
        raise ConfigError(f"input.schema_file: cannot use {path}: {getattr(error, 'strerror', error)}") from None
