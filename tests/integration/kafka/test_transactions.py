"""Groups, commits and fencing: the same behaviour from both clients."""

import time

import pytest
from kafka import KafkaAdminClient
from kafka.admin import MemberToRemove

from lkis_stream.kafka.errors import BrokerError


def test_a_member_reads_nothing_until_it_seeks(kafka):
    topic = kafka.topic(partitions=2)
    kafka.write(topic, [b"a", b"b"], partition=1)
    member = kafka.member(topic)
    assert member.rebalancing
    assert kafka.join(member) == {0, 1}
    assert not member.rebalancing
    assert member.take_assignment() is None
    assert member.committed([0, 1]) == {0: None, 1: None}
    assert member.poll(0.2, 10) == []
    member.seek({0: 0, 1: 1})
    assert kafka.read(member, 1) == [b"b"]


@pytest.mark.parametrize("transactional", [True, False])
def test_offsets_and_notes_are_committed_with_the_records(kafka, unique, transactional):
    source, output = kafka.topic(partitions=2), kafka.topic("out")
    member, producer = kafka.member(source), kafka.producer(unique if transactional else None)
    kafka.join(member)
    producer.commit()
    producer.send(output, [b"k"], [b"result"])
    producer.commit(member, {0: (7, '{"note": "é"}')})
    producer.commit(member, {1: (3, "")})
    assert member.committed([0, 1]) == {0: (7, '{"note": "é"}'), 1: (3, "")}
    assert kafka.read_all(output) == [(0, b"k", b"result")]


def test_a_note_survives_a_change_of_client(open_kafka, kafka, client_name):
    topic = kafka.topic(partitions=40)
    member = kafka.member(topic)
    kafka.join(member)
    offsets = {partition: (1, "n" * (3 * partition)) for partition in range(40)}
    kafka.producer().commit(member, offsets)
    other = open_kafka(client="confluent" if client_name == "kafka-python" else "kafka-python")
    assert other.member(topic).committed(offsets) == offsets


def test_closing_aborts_and_readers_pass_over_aborted_records(kafka, unique):
    topic, producer = kafka.topic(), kafka.producer(unique)
    producer.send(topic, [b"k"], [b"committed"])
    producer.commit()
    producer.send(topic, [b"k"] * 2, [b"aborted"] * 2)
    producer.flush()
    reader = kafka.reader(topic)
    assert reader.offset_ranges([0]) == {0: (0, 2)}
    assert reader.offset_ranges([0], uncommitted=True) == {0: (0, 4)}
    producer.close()
    for _ in kafka.until(lambda: reader.offset_ranges([0]) == {0: (0, 5)}, timeout=10):
        time.sleep(0.02)
    assert kafka.read_all(topic) == [(0, b"k", b"committed")]


def test_a_transaction_with_a_failed_record_never_commits(kafka, unique):
    source, good = kafka.topic(), kafka.topic("good")
    strict = kafka.topic("strict", config={"max.message.bytes": "1000"})
    member, producer = kafka.member(source), kafka.producer(unique)
    kafka.join(member)
    producer.send(good, [b"k"], [b"fine"])
    producer.send(strict, [b"k"], [b"x" * 5000])
    for _ in range(2):
        with pytest.raises(BrokerError):
            producer.commit(member, {0: (9, "")})
    producer.close()

    successor = kafka.producer(unique)
    successor.send(good, [b"k"], [b"next"])
    successor.commit()
    assert member.committed([0]) == {0: None}
    assert kafka.read_all(good) == [(0, b"k", b"next")]


def test_a_successor_fences_the_producer(kafka, unique):
    topic, old = kafka.topic(), kafka.producer(unique)
    old.send(topic, [b"k"], [b"zombie"])
    old.flush()
    kafka.producer(unique)
    with pytest.raises(BrokerError):
        old.commit()
    assert kafka.read_all(topic) == []


@pytest.mark.parametrize("transactional", [True, False])
def test_an_expelled_member_cannot_commit(open_kafka, bootstrap_servers, unique, transactional):
    """Once its heartbeat has failed, the client's generation is -1, which the broker would let through."""
    kafka = open_kafka(session_timeout=2, options={"group_instance_id": "expelled"})
    source, output = kafka.topic(), kafka.topic("out")
    member, producer = kafka.member(source), kafka.producer(unique if transactional else None)
    kafka.join(member)
    admin = KafkaAdminClient(bootstrap_servers=bootstrap_servers)
    admin.remove_group_members(unique, [MemberToRemove(group_instance_id="expelled")])
    admin.close()
    time.sleep(1)
    producer.send(output, [b"k"], [b"stale"])
    with pytest.raises(BrokerError):
        producer.commit(member, {0: (5, "")})
    producer.close()
    assert kafka.join(member) == {0}
    assert member.committed([0]) == {0: None}


def test_members_that_work_between_short_polls_share_the_partitions(kafka):
    topic = kafka.topic(partitions=4)
    first, second = kafka.member(topic), kafka.member(topic)
    held = {first: kafka.join(first), second: frozenset()}
    for _ in kafka.until(lambda: all(len(partitions) == 2 for partitions in held.values())):
        for member in held:
            member.poll(0, 10)
            if (assignment := member.take_assignment()) is not None:
                held[member] = assignment
        time.sleep(0.1)
    assert held[first] | held[second] == {0, 1, 2, 3}
    with pytest.raises(BrokerError, match="no longer assigned"):
        kafka.producer().commit(first, {min(held[second]): (1, "")})
    second.close()
    assert kafka.join(first) == {0, 1, 2, 3}


def test_added_partitions_are_assigned(open_kafka, client_name):
    option = "metadata_max_age_ms" if client_name == "kafka-python" else "topic.metadata.refresh.interval.ms"
    kafka = open_kafka(options={option: "300"})
    topic = kafka.topic()
    member = kafka.member(topic)
    assert kafka.join(member) == {0}
    kafka.admin().add_partitions(topic, 2)
    assert kafka.join(member) == {0, 1}


def test_interleaved_transactions_are_told_apart_from_any_starting_offset(kafka, unique):
    topic, kept = kafka.topic(), []
    good = kafka.producer(f"{unique}-good")
    for turn in range(3):
        flaky = kafka.producer(f"{unique}-flaky")
        for producer, commits in ((good, True), (flaky, turn == 1), (good, True), (flaky, turn == 1)):
            values = [b"%d-%d" % (len(kept), index) if commits else b"aborted" for index in range(3)]
            producer.send(topic, [b"k"] * 3, values)
            producer.flush()
            kept += values if commits else []
        good.commit()
        flaky.commit() if turn == 1 else flaky.close()
    assert [value for _, _, value in kafka.read_all(topic)] == kept
    reader = kafka.reader(topic)
    reader.seek({0: 4})  # inside the first aborted batch
    assert kafka.read(reader, len(kept) - 3) == kept[3:]


def test_a_fenced_producer_with_records_under_way_fails_like_any_other(kafka, unique):
    topic, old = kafka.topic(partitions=4), kafka.producer(unique)
    old.send(topic, [b"k"], [b"first"], partition=0)
    old.flush()
    kafka.producer(unique)
    with pytest.raises(BrokerError):
        for partition in range(4):
            old.send(topic, [b"k"] * 100, [b"zombie"] * 100, partition=partition)
        time.sleep(0.3)  # so that the fatal error and the failed deliveries are reported together
        old.commit()
