"""Protobuf messages, read by their descriptors with Google's library."""

import base64
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from google.protobuf import descriptor_pb2, json_format, message_factory
from google.protobuf.descriptor import Descriptor
from google.protobuf.message import DecodeError

from lkis_stream.formats.codecs.envelope import scaled
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.schemas import Reader
from lkis_stream.formats.schemas.proto_files import pool_of
from lkis_stream.names import listing, quote

_FAULTS = (DecodeError, TypeError, KeyError, ImportError)
# Messages that stand for one value. Kafka Connect writes its decimals, dates and times as these.
_SCALARS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "confluent.type.Decimal": lambda own: scaled(base64.b64decode(own["value"]), own["scale"]),
    "google.type.Decimal": lambda own: own["value"],
    "google.type.Date": lambda own: "{year:04}-{month:02}-{day:02}".format_map(own),
    "google.type.TimeOfDay": lambda own: "{hours:02}:{minutes:02}:{seconds:02}".format_map(own),
}


def registry_reader(schema: bytes, references: Sequence[tuple[str, bytes]]) -> Reader:
    """From serialized FileDescriptorProtos. Each record says which of the file's messages it is."""
    try:
        files = [_file(data, name) for name, data in references]
        files.append(main := _file(schema, "the record's schema.proto"))
        pool = pool_of(files)
    except _FAULTS as error:
        raise ValueError(quote(error, 200)) from None

    def read(data: bytes, is_framed: bool) -> Any:
        indexes, body = _message_indexes(data)
        names, messages = [main.package] if main.package else [], main.message_type
        for index in indexes:
            if not 0 <= index < len(messages):
                raise Refusal("protobuf", f"Protobuf whose schema has no message at {indexes}")
            names.append(messages[index].name)
            messages = messages[index].nested_type
        return _read(pool.FindMessageTypeByName(".".join(names)), body)

    return read


def file_reader(data: bytes, name: str | None) -> Reader:
    """From a FileDescriptorSet, and the name of a message in it."""
    try:
        files = descriptor_pb2.FileDescriptorSet.FromString(data).file
        pool = pool_of(files)
    except _FAULTS as error:
        raise ValueError(quote(error, 200)) from None
    own = files if name else files[-1:]  # protoc puts the imports first
    known = [f"{file.package}.{each.name}".lstrip(".") for file in own for each in file.message_type]
    fitting = [each for each in known if name is None or name in (each, each.rpartition(".")[2])]
    if len(fitting) != 1:
        raise ValueError(f"set input.schema_message to one of its messages: {listing(known) or 'it has none'}")
    descriptor = pool.FindMessageTypeByName(fitting[0])
    return lambda data, is_framed: _read(descriptor, _message_indexes(data)[1] if is_framed else data)


def _file(data: bytes, name: str) -> descriptor_pb2.FileDescriptorProto:
    file = descriptor_pb2.FileDescriptorProto.FromString(data)
    file.name = name  # as it is imported
    return file


def _message_indexes(data: bytes) -> tuple[list[int], bytes]:
    """A zigzag count and that many indexes, or a single 0 for the first message. Also what follows them."""
    numbers: list[int] = []
    value = shift = 0
    for position, byte in enumerate(data[:200], 1):
        value, shift = value | (byte & 127) << shift, shift + 7
        if byte < 128:
            numbers.append((value >> 1) ^ -(value & 1))
            value = shift = 0
            if len(numbers) == numbers[0] + 1:
                return numbers[1:] or [0], data[position:]
    raise Refusal("protobuf", "Protobuf whose frame does not say which message it is")


def _read(descriptor: Descriptor, data: bytes) -> Any:
    try:
        message = message_factory.GetMessageClass(descriptor).FromString(data)
        # A zero is not sent, but is a reading all the same.
        document = json_format.MessageToDict(
            message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
        )
        return _with_scalars(document, descriptor)
    except (DecodeError, json_format.Error, KeyError, TypeError, ValueError):
        raise Refusal("protobuf", f"Protobuf that is no {descriptor.full_name}") from None


def _with_scalars(value: Any, descriptor: Descriptor | None) -> Any:
    if descriptor is None or descriptor.full_name.startswith("google.protobuf."):
        return value
    if isinstance(value, list):
        return [_with_scalars(item, descriptor) for item in value]
    if descriptor.full_name in _SCALARS:
        return _SCALARS[descriptor.full_name](value)
    inner = _inner_messages(descriptor)
    if descriptor.GetOptions().map_entry:
        return {key: _with_scalars(item, inner.get("value")) for key, item in value.items()}
    return value | {name: _with_scalars(value[name], own) for name, own in inner.items() if name in value}


@lru_cache(maxsize=256)
def _inner_messages(descriptor: Descriptor) -> dict[str, Descriptor]:
    return {field.name: field.message_type for field in descriptor.fields if field.message_type}
