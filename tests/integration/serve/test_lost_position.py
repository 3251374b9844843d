"""Offsets that are gone, a log that only seems cut, and a topic that is made anew, on Apache Kafka."""

import time
from contextlib import closing

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient

from bench.chaos import workload
from bench.chaos.processes import wait_for
from bench.chaos.topics import delete_group
from lkis_stream.kafka import connect
from tests.service.rig import MID_INCIDENT, signal

CLIENTS = ["kafka-python", "confluent"]


@pytest.mark.parametrize(("client", "start_from"), [("kafka-python", "earliest"), ("confluent", "latest")])
def test_without_its_offsets_the_group_goes_on_where_the_state_ends(make_site, client, start_from):
    site = make_site(client=client)
    site.send("pump", range(MID_INCIDENT))
    daemon = site.start().catch_up()
    site.send("pump", [MID_INCIDENT])  # these two are in no stream's state
    site.send_raw("pump", [b"{broken"])
    daemon.catch_up().close()
    delete_group(site.servers, site.name)
    site.send("pump", range(MID_INCIDENT + 1, 400))
    assert site.start(kafka={"start_from": start_from}).catch_up().outcome("offset_lost") == 1
    site.assert_equals_detect()


def test_markers_and_aborted_records_newer_than_the_input_are_no_cut(site):
    long_ago = int(time.time() - 3600) * 1000
    producer = Producer({"bootstrap.servers": site.servers, "transactional.id": f"{site.name}-source"})
    producer.init_transactions()
    for rows, end in [(range(100), "commit"), (range(5), "abort"), (range(100, MID_INCIDENT), "commit")]:
        producer.begin_transaction()
        for row in rows:
            stamp = long_ago if end == "commit" else 0  # 0 is now
            producer.produce(site.topics.input, workload.payload(row, signal()[row]), b"pump", timestamp=stamp)
        producer.flush()
        getattr(producer, f"{end}_transaction")()
    assert len(site.records("input")) == MID_INCIDENT  # waits for the last marker
    site.start().catch_up().stop()
    site.send("pump", range(MID_INCIDENT, 400))
    assert site.start().catch_up().outcome("input_truncated") == 0
    site.assert_equals_detect()


def make_anew(site):
    admin = AdminClient({"bootstrap.servers": site.servers})
    admin.delete_topics([site.topics.input])[site.topics.input].result(30)
    wait_for(lambda: site.topics.input not in admin.list_topics().topics, "the deletion")
    site.create_topic(site.topics.input)
    site.reconnect()


def test_a_new_topic_that_is_longer_than_the_old_one_is_read_from_its_start(site):
    site.send("pump", range(MID_INCIDENT))
    site.start().catch_up().stop()
    make_anew(site)
    site.send("pump", range(200, 400))
    other_client = connect(site.config(kafka={"client": "confluent"}).kafka)
    assert site.start(other_client, kafka={"start_from": "latest"}).catch_up().outcome("offset_moved") > 0
    assert site.story() == [("anomaly", "firing"), ("anomaly", "reset")]
    assert [event["source"]["offset"] for event in site.scores()] == [*range(MID_INCIDENT), *range(200)]


def test_both_clients_give_a_topic_the_same_id(site):
    def topic_id(client, topic=site.topics.input):
        with closing(connect(site.config(kafka={"client": client}).kafka).admin()) as admin:
            return admin.topic_id(topic)

    assert topic_id("kafka-python") == topic_id("confluent") is not None
    assert [topic_id(client, f"{site.name}.absent") for client in CLIENTS] == [None, None]


def test_a_running_daemon_notices_a_new_topic(site, monkeypatch):
    monkeypatch.setattr("lkis_stream.service.topics._WATCH_SECONDS", 0.1)
    site.send("pump", range(20))
    daemon = site.start().catch_up()
    make_anew(site)
    site.send("pump", range(20, 60))
    with daemon.topics.watch():
        assert daemon.topics.input_replaced.wait(30)
    daemon.run_until(lambda: daemon.outcome("offset_moved")).catch_up()
    assert [event["source"]["offset"] for event in site.scores()] == [*range(20), *range(40)]
