"""Topics, writing and reading: the same behaviour from both clients."""

import random
import time

import confluent_kafka
import pytest
from confluent_kafka.admin import AdminClient
from kafka.partitioner import murmur2

from lkis_stream.kafka.errors import BrokerError, BrokerRefused, MissingTopics, OffsetOutOfRange
from lkis_stream.kafka.interface import TopicSpec
from lkis_stream.kafka.provisioning import ensure_topics


def test_topics_are_created_once_and_can_grow(kafka, unique):
    admin = kafka.admin()
    assert admin.partition_counts([unique]) == {}
    assert ensure_topics(admin, [TopicSpec(unique, 2, {"cleanup.policy": "compact"})]) == {unique: 2}
    assert ensure_topics(admin, [TopicSpec(unique, 5)]) == {unique: 2}
    admin.create_topic(TopicSpec(unique, 5))
    admin.add_partitions(unique, 3)
    admin.add_partitions(unique, 3)
    assert admin.partition_counts([unique]) == {unique: 3}
    assert admin.topic_config(unique)["cleanup.policy"] == "compact"
    assert int(admin.topic_config(unique)["max.message.bytes"]) > 1_000_000


def test_every_topic_that_cannot_be_created_is_named(kafka, unique):
    specs = [TopicSpec(f"{unique}.a", 2), TopicSpec(f"{unique}.b", 3, {"cleanup.policy": "compact"})]
    with pytest.raises(
        MissingTopics, match=r"\.a \(partitions=2\).*\.b \(partitions=3, cleanup.policy=compact\)"
    ) as info:
        ensure_topics(kafka.admin(), specs, replication_factor=7)
    assert "replication factor" in str(info.value)


def test_records_of_every_shape_come_back_unchanged_and_in_order(kafka):
    rng = random.Random(0)
    sizes = [0, 1, 63, 64, 127, 128, 8191, 8192, 20_000]
    values = [rng.randbytes(rng.choice(sizes)) for _ in range(600)] + [None, b"x" * 900_000] + [b"small"] * 20_000
    keys = [rng.choice([None, b"", b"pump", b"\xff" * 200]) for _ in values]
    keys[600] = b"tombstone"
    topic, producer = kafka.topic(partitions=2), kafka.producer()
    producer.send(topic, keys[:300], values[:300], partition=1)
    producer.send(topic, keys[300:], values[300:], partition=1)
    producer.flush()
    assert kafka.read_all(topic, [0, 1]) == [(1, *pair) for pair in zip(keys, values, strict=True)]


def test_keys_go_where_the_java_client_puts_them(kafka):
    topic, producer = kafka.topic(partitions=5), kafka.producer()
    keys = [f"pump-{index}".encode() for index in range(100)]
    producer.send(topic, keys, keys)
    producer.flush()
    placed = {key: partition for partition, key, _ in kafka.read_all(topic, range(5))}
    assert placed == {key: (murmur2(key) & 0x7FFFFFFF) % 5 for key in keys}


def test_records_without_a_key_keep_their_order(kafka):
    topic, producer = kafka.topic(partitions=5), kafka.producer()
    values = [b"%d" % index for index in range(200)]
    producer.send(topic, [None] * len(values), values)
    producer.flush()
    records = kafka.read_all(topic, range(5))
    assert len({partition for partition, _, _ in records}) == 1
    assert [value for _, _, value in records] == values


def test_headers_go_on_every_record(kafka, bootstrap_servers):
    topic = kafka.topic()
    kafka.write(topic, [b"a", b"b"], headers=[("reason", b"bad")])
    consumer = confluent_kafka.Consumer({"bootstrap.servers": bootstrap_servers, "group.id": topic, "check.crcs": True})
    consumer.assign([confluent_kafka.TopicPartition(topic, 0, 0)])
    assert [message.headers() for message in consumer.consume(2, 30)] == [[("reason", b"bad")]] * 2
    consumer.close()


def test_seek_pause_positions_and_lag(kafka):
    topic = kafka.topic(partitions=2)
    before = time.time() * 1000
    kafka.write(topic, [b"%d" % index for index in range(10)], partition=0)
    kafka.write(topic, [b"other"], partition=1)
    reader = kafka.reader(topic)
    assert reader.offset_ranges([0, 1]) == {0: (0, 10), 1: (0, 1)}
    assert reader.poll(0.05, 10) == []
    reader.seek({0: 4})
    (batch,) = next(batches for _ in kafka.until(lambda: False) if (batches := reader.poll(1, 1)))
    assert (batch.partition, list(batch.offsets), list(batch.values)) == (0, [4], [b"4"])
    assert before - 1 <= batch.timestamps[0] <= time.time() * 1000
    assert kafka.read(reader, 2) == [b"5", b"6"]
    assert (reader.positions(), reader.lag()) == ({0: 7}, {0: 3})
    reader.seek({0: 1})
    assert reader.positions() == {0: 1}
    assert kafka.read(reader, 2) == [b"1", b"2"]
    assert reader.positions() == {0: 3}
    reader.pause([0])
    reader.seek({1: 0})
    assert kafka.read(reader, 1) == [b"other"]
    assert reader.poll(0.2, 10) == []
    assert reader.positions() == {1: 1}


def test_an_expired_offset_is_reported_and_never_skipped_silently(kafka, bootstrap_servers):
    topic = kafka.topic()
    kafka.write(topic, [b"gone", b"gone", b"kept"])
    with AdminClient({"bootstrap.servers": bootstrap_servers}) as admin:
        for future in admin.delete_records([confluent_kafka.TopicPartition(topic, 0, 2)]).values():
            future.result()
    reader = kafka.reader(topic)
    reader.seek({0: 0})
    with pytest.raises(OffsetOutOfRange) as info:
        kafka.read(reader, 1)
    assert info.value.partitions == [0]
    assert reader.poll(0.1, 10) == []
    reader.seek({0: reader.offset_ranges([0])[0][0]})
    assert kafka.read(reader, 1) == [b"kept"]


@pytest.mark.parametrize("codec", ["gzip", "lz4", "snappy", "zstd"])
@pytest.mark.parametrize("compressed_by", ["producer", "broker"])
def test_compressed_input(kafka, open_kafka, codec, compressed_by):
    """librdkafka and the broker's Java code frame the same codec in different ways."""
    topic = kafka.topic(config={"compression.type": codec if compressed_by == "broker" else "producer"})
    values = [b'{"temp": %d, "rpm": 900}' % index * 40 for index in range(2000)]
    options = {"compression.type": codec} if compressed_by == "producer" else {}
    open_kafka(client="confluent", options=options).write(topic, values)
    assert [value for _, _, value in kafka.read_all(topic)] == values


def test_compressed_output(open_kafka):
    kafka = open_kafka(options={"compression_type": "lz4"})
    topic = kafka.topic(config={"max.message.bytes": "20000"})
    values = [b"a" * 1000] * 100  # fits only if compressed
    kafka.write(topic, values)
    assert [value for _, _, value in kafka.read_all(topic)] == values


def test_more_than_the_queue_holds_is_sent_in_full(kafka):
    topic = kafka.topic(config={"retention.ms": "60000"})
    kafka.write(topic, [b"x" * 100_000] * 400)
    assert kafka.reader(topic).offset_ranges([0]) == {0: (0, 400)}


def test_a_refused_record_fails_the_flush_and_names_the_topic(kafka):
    topic = kafka.topic(config={"max.message.bytes": "1000"})
    with pytest.raises(BrokerRefused, match=f"too large for topic '{topic}'"):
        kafka.write(topic, [b"small", b"x" * 5000])


def test_writing_does_not_create_a_topic(open_kafka, unique):
    kafka = open_kafka(request_timeout=1)
    with pytest.raises(BrokerError, match=unique):
        kafka.write(unique, [b"lost"])
    assert open_kafka().admin().partition_counts([unique]) == {}


def test_offsets_are_found_by_time(kafka):
    topic = kafka.topic(partitions=2)
    kafka.write(topic, [b"old"] * 3, partition=0)
    time.sleep(0.01)
    between = int(time.time() * 1000)
    kafka.write(topic, [b"new"], partition=0)
    assert kafka.reader(topic).offsets_at([0, 1], between) == {0: 3, 1: None}


def test_the_brokers_timestamps_are_used_where_the_topic_asks_for_them(kafka, bootstrap_servers):
    stamped = kafka.topic("stamped", config={"message.timestamp.type": "LogAppendTime"})
    plain, sent = kafka.topic(), [int(time.time() * 1000) - age for age in (5000, 9000, 7000)]
    producer = confluent_kafka.Producer({"bootstrap.servers": bootstrap_servers})
    for topic in (stamped, plain):
        for timestamp in sent:
            producer.produce(topic, b"value", timestamp=timestamp, headers=[("trace", b"1"), ("empty", None)])
    producer.flush()

    def timestamps(topic):
        reader, found = kafka.reader(topic), []
        reader.seek({0: 0})
        for _ in kafka.until(lambda: len(found) == 3):
            found.extend([stamp for batch in reader.poll(0.1, 3) for stamp in batch.timestamps])
        return found

    assert timestamps(plain) == sent
    assert min(timestamps(stamped)) >= sent[0] + 5000


def test_the_position_never_runs_ahead_of_the_records_after_a_seek_back(kafka):
    topic = kafka.topic()
    kafka.write(topic, [b"a", b"b", b"c"])
    reader, delivered = kafka.reader(topic), []
    for _ in range(8):
        reader.seek({0: 0})
        delivered.clear()
        for _ in kafka.until(lambda: len(delivered) == 3):
            delivered.extend([offset for batch in reader.poll(0, 10) for offset in batch.offsets])
            assert reader.positions() == {0: len(delivered)}
            time.sleep(0.002)


@pytest.mark.parametrize(("segment_bytes", "taken"), [("67108864", True), ("1", False)])
def test_tuning_that_the_broker_refuses_is_left_out(kafka, unique, segment_bytes, taken):
    admin = kafka.admin()
    ensure_topics(admin, [TopicSpec(unique, 1, {"cleanup.policy": "compact"}, {"segment.bytes": segment_bytes})])
    settings = admin.topic_config(unique)
    assert (settings["cleanup.policy"], settings["segment.bytes"] == segment_bytes) == ("compact", taken)
