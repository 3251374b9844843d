"""Consume and produce with kafka-python and do nothing else. Each record is padded to the size of a score event.

The client is tuned as well as its options allow, and the daemon's partitions and batch size are used.
"""

import json
import sys

from kafka import KafkaConsumer, KafkaProducer, OffsetAndMetadata


def main(
    servers: str, group: str, source: str, output: str, transactional: bool, record_bytes: int, batch: int
) -> None:
    common = {"bootstrap_servers": servers, "metrics_enabled": False, "retry_backoff_ms": 10}
    producer = KafkaProducer(
        **common, transactional_id=group if transactional else None, linger_ms=20, batch_size=512 << 10
    )
    if transactional:
        producer.init_transactions()
    consumer = KafkaConsumer(
        source,
        **common,
        group_id=group,
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
        fetch_max_wait_ms=100,
        max_partition_fetch_bytes=4 << 20,
    )
    while True:
        if not (fetched := consumer.poll(5000, batch)):
            continue
        if transactional:
            producer.begin_transaction()
        for partition, records in fetched.items():
            for record in records:
                producer.send(output, record.value.ljust(record_bytes), record.key, partition=partition.partition)
        producer.flush()
        offsets = {each: OffsetAndMetadata(records[-1].offset + 1, "", -1) for each, records in fetched.items()}
        if transactional:
            producer.send_offsets_to_transaction(offsets, consumer.group_metadata())
            producer.commit_transaction()
        else:
            consumer.commit(offsets)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
