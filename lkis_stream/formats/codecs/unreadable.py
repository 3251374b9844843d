"""Says what a value is that no codec reads."""

from lkis_stream.formats.codecs.otlp_protobuf import lacks_its_extra
from lkis_stream.formats.codecs.payload import APICURIO, GLUE, ZIPPED_GLUE, Payload, frame_length
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.names import quote


def explain(payload: Payload) -> Refusal:
    text = payload.text
    if payload.is_framed or text is None or (not payload.raw.isascii() and _is_protobuf(payload.raw)):
        return _binary(payload.raw, payload.settings.schema_registry is not None)
    if not text:
        return Refusal("malformed", "the record is empty")
    return Refusal("malformed", f"neither JSON, a number nor line protocol: {quote(text)}")


def _binary(raw: bytes, has_registry: bool) -> Refusal:
    """Neither format marks itself, but few other bytes parse as Protobuf's fields."""
    remedy = "which needs its schema; set input.schema_registry or input.schema_file"
    if has_registry:
        remedy = "which names no schema in the registry; set input.schema_file"
    if raw.startswith((GLUE, ZIPPED_GLUE)) and len(raw) > 18:
        remedy = "set input.schema_file, and leave the serializer's compression off"
        return Refusal("avro", f"data behind the framing of AWS Glue, whose registry is not read; {remedy}")
    if raw.startswith(APICURIO) and len(raw) > 9 and any(raw[:9]):
        remedy = "set input.schema_file, or apicurio.registry.as-confluent in the producer"
        return Refusal("avro", f"data behind Apicurio's id of 8 bytes, which is not looked up; {remedy}")
    if raw.startswith((b"Obj\x01", b"\xc3\x01")):
        return Refusal(
            "avro", "an Avro container or single-object encoding, which is not read; send plain or framed Avro"
        )
    if raw.startswith(b"\x1f\x8b"):
        return Refusal("malformed", "a gzip file; let the Kafka producer compress instead (compression.type)")
    if 0 < frame_length(raw) < len(raw):
        body = raw[frame_length(raw) :]
        # Protobuf's frame goes on with the path of the message in its schema: a zigzag count, then that many indexes.
        if body[0] in (0, 2, 4, 6) and _is_protobuf(body[1 + body[0] // 2 :]):
            return Refusal("protobuf", f"Protobuf behind Schema Registry framing, {remedy}")
        return Refusal("avro", f"binary data behind Schema Registry framing, most likely Avro, {remedy}")
    if _is_protobuf(raw):
        if lacks_its_extra(raw):
            remedy = f"{remedy}. If it is OTLP, it needs only the `protobuf` extra: pip install '.[protobuf]'"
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
