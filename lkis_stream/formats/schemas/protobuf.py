"""Protobuf messages, read by their descriptors with Google's library."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from google.protobuf.descriptor import Descriptor
from google.protobuf.message import DecodeError

from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.schemas import Reader
from lkis_stream.names import listing, quote

_FAULTS = (DecodeError, TypeError, KeyError, ImportError)


def registry_reader(schema: bytes, references: Sequence[tuple[str, bytes]]) -> Reader:
    """From serialized FileDescriptorProtos. Each record says which of the file's messages it is."""
    try:
        files = [_file(data, name) for name, data in references]
        files.append(main := _file(schema, "the record's schema.proto"))
        pool = _pool(files)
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
        pool = _pool(files)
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


def _pool(files: Sequence[descriptor_pb2.FileDescriptorProto]) -> descriptor_pool.DescriptorPool:
    """One for each schema, since two versions of a message have the same name."""
    pool, added = descriptor_pool.DescriptorPool(), set()

    def add(file: descriptor_pb2.FileDescriptorProto) -> None:
        for name in file.dependency:
            if name not in added and name.startswith("google/protobuf/") and name[16:-6].isidentifier():
                module = import_module(f"google.protobuf.{name[16:-6]}_pb2")  # a registry leaves these out
                add(descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb))
        if file.name not in added:
            pool.AddSerializedFile(file.SerializeToString())
            added.add(file.name)

    for file in files:
        add(file)
    return pool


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
        return json_format.MessageToDict(
            message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
        )
    except (DecodeError, json_format.Error, TypeError, ValueError):
        raise Refusal("protobuf", f"Protobuf that is no {descriptor.full_name}") from None
