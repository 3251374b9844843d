"""Makes what a registry says of a Protobuf schema into descriptors that Google's library takes."""

import re
from collections.abc import Iterable, Sequence
from importlib import import_module

from google.protobuf.descriptor_pb2 import DescriptorProto, FieldDescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool

_Field = FieldDescriptorProto
_GOOGLES = re.compile(r"google/(protobuf|type)/(\w+)\.proto")
_MAP = re.compile(r"map<\s*(\w+)\s*,\s*([\w.]+)\s*>")


def pool_of(files: Sequence[FileDescriptorProto]) -> DescriptorPool:
    """One for each schema, since two versions of a message have the same name."""
    pool, added = DescriptorPool(), set()

    def add(file: FileDescriptorProto) -> None:
        for name in file.dependency:
            if name not in added and (known := _built_in(name)):
                add(known)
        if file.name not in added:
            _repair(file.message_type, file.syntax == "proto3")
            pool.AddSerializedFile(file.SerializeToString())
            added.add(file.name)

    for file in files:
        add(file)
    return pool


def _built_in(name: str) -> FileDescriptorProto | None:
    """A registry leaves these imports out."""
    if found := _GOOGLES.fullmatch(name):
        return FileDescriptorProto.FromString(
            import_module(f"google.{found[1]}.{found[2]}_pb2").DESCRIPTOR.serialized_pb
        )
    if name == "confluent/meta.proto":  # it holds only options, which say nothing of how to read
        return FileDescriptorProto(name=name, package="confluent", syntax="proto3")
    if name in ("confluent/type/decimal.proto", "confluent/types/decimal.proto"):
        decimal = _message("Decimal", value="bytes", precision="uint32", scale="int32")
        return FileDescriptorProto(name=name, package="confluent.type", syntax="proto3", message_type=[decimal])
    return None


def _message(name: str, /, **kinds: str) -> DescriptorProto:
    message = DescriptorProto(name=name)
    for number, (own_name, kind) in enumerate(kinds.items(), 1):
        field = message.field.add(name=own_name, number=number, label=_Field.LABEL_OPTIONAL)
        if kind.islower() and (scalar := getattr(_Field, f"TYPE_{kind.upper()}", None)):
            field.type = scalar
        else:
            field.type_name = kind
    return message


def _repair(messages: Iterable[DescriptorProto], is_proto3: bool) -> None:
    """Karapace leaves a map and an optional field as the text has them, where protoc adds an entry type and a oneof."""
    for message in messages:
        _repair(message.nested_type, is_proto3)
        for field in message.field:
            if found := _MAP.fullmatch(field.type_name):
                entry = _message(field.name.title().replace("_", "") + "Entry", key=found[1], value=found[2])
                entry.options.map_entry = True
                message.nested_type.append(entry)
                field.type_name, field.label = entry.name, _Field.LABEL_REPEATED
            elif field.proto3_optional and not is_proto3:
                field.ClearField("proto3_optional")
            elif field.proto3_optional and not field.HasField("oneof_index"):
                field.oneof_index = len(message.oneof_decl)
                message.oneof_decl.add(name=f"_{field.name}")
