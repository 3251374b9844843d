"""Avro and Protobuf records, made by confluent-kafka's own serializers."""

import json

from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext


def avro_schema(**fields):
    return json.dumps(
        {"type": "record", "name": "Reading", "fields": [{"name": n, "type": t} for n, t in fields.items()]}
    )


def serializer(registry, schema, in_header=False, field=MessageField.VALUE):
    """For an Avro schema or a Protobuf class: a function from a record to its bytes, which fills a list of headers."""
    api = SchemaRegistryClient({"url": registry.url})
    options = {"subject.name.strategy.type": "TOPIC"} | (
        {"schema.id.serializer": header_schema_id_serializer} if in_header else {}
    )
    made = (
        ProtobufSerializer(schema, api, options)
        if isinstance(schema, type)
        else AvroSerializer(api, schema, conf=options)
    )
    return lambda record, headers=None: made(record, SerializationContext("readings", field, headers))
