"""Newer serializers put a schema's id into a header instead of in front of the data."""

from dataclasses import replace

from lkis_stream.kafka.interface import Batch


def with_schema_ids(batch: Batch) -> Batch:
    """The same records with those ids in front, where the codecs look for them."""
    keys, values = list(batch.keys), list(batch.values)
    for record, offset in enumerate(batch.offsets):
        for name, frame in batch.headers_at(int(offset)):
            column = values if name == "__value_schema_id" else keys if name == "__key_schema_id" else None
            if column is not None and frame and (data := column[record]) is not None:
                column[record] = frame + data
    return replace(batch, keys=keys, values=values)
