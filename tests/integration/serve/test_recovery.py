"""Each defined outcome of a restart, on Apache Kafka."""

import time
from contextlib import closing

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import AdminClient

from bench.chaos.processes import wait_for
from lkis_stream.kafka.provisioning import wait_for_partitions
from lkis_stream.service.durability.state_topic import VERSION, StateKeys
from tests.service.rig import MID_INCIDENT, model

OPENED, RECOVERED, RESET = ("anomaly", "firing"), ("anomaly", "recovered"), ("anomaly", "reset")


@pytest.fixture
def admin(bootstrap_servers):
    return AdminClient({"bootstrap.servers": bootstrap_servers})


def wait(futures):
    for future in futures.values():
        future.result(30)


def stop_in_mid_incident(site):
    site.send("pump", range(MID_INCIDENT))
    site.start().catch_up().stop()
    assert site.story() == [OPENED]


def overwrite_state(site, change):
    key = StateKeys(site.name, site.topics.input).key("pump")
    with closing(site.client.producer()) as producer:
        *_, latest = (record.value for record in site.records("state") if record.key == key)
        producer.send(site.topics.state, [key], [change(latest)], partition=0)
        producer.flush()


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
def test_a_crash_in_mid_incident_changes_nothing(make_site, client):
    site = make_site(client=client)
    site.send("pump", range(100))
    daemon = site.start().catch_up()
    site.send("pump", range(100, 155))
    daemon.catch_up()
    site.send("pump", range(155, MID_INCIDENT))
    daemon.catch_up().close()
    site.send("pump", range(MID_INCIDENT, 400))
    daemon = site.start().catch_up()
    site.assert_equals_detect()
    assert daemon.value("lkis_restored_streams_total") == 1
    assert daemon.value("lkis_samples_total") == 400 - MID_INCIDENT


def test_a_second_member_takes_its_share_and_the_first_keeps_the_rest(make_site):
    site = make_site(partitions=2, session_timeout=3)
    for partition, stream in enumerate("ab"):
        site.send(stream, range(MID_INCIDENT), partition)
    first, second = site.start().catch_up(), site.start()

    def shared():
        first.loop.step()
        return len(first.loop.ownership.live) == len(second.loop.ownership.live) == 1

    second.run_until(shared)
    for partition, stream in enumerate("ab"):
        site.send(stream, range(MID_INCIDENT, 400), partition)
    first.catch_up(), second.catch_up()
    site.assert_equals_detect()
    assert len(first.loop.streams) == len(second.loop.streams) == 1
    assert [each.value("lkis_restored_streams_total") for each in (first, second)] == [0, 1]


def test_a_restore_waits_for_an_open_transaction_and_is_not_ready_meanwhile(site):
    stop_in_mid_incident(site)
    with closing(site.client.producer(f"{site.name}-dead")) as dead:
        dead.send(site.topics.state, [StateKeys(site.name, site.topics.input).key("pump")], [None], partition=0)
        dead.flush()
        site.send("pump", range(MID_INCIDENT, 400))
        daemon = site.start()
        daemon.run_until(lambda: daemon.loop.ownership.loading)
        for _ in range(5):
            daemon.loop.step()
            assert daemon.health.why_not_ready() == "restoring"
    daemon.catch_up()
    site.assert_equals_detect()


def test_a_producers_open_transaction_is_no_stall(site):
    daemon = site.start(service={"stall_timeout": 1}).catch_up()
    with closing(site.client.producer(f"{site.name}-slow")) as slow:
        slow.send(site.topics.input, [b"pump"], [b'{"c0": 1, "c1": 1}'])
        slow.flush()
        deadline = time.monotonic() + 1.5
        daemon.run_until(lambda: time.monotonic() > deadline)
        assert daemon.value("lkis_lag_records", partition="0") == 1
        assert daemon.health.why_not_live() is None


def test_after_an_expired_offset_it_goes_on_and_resolves_the_incident(site, admin, caplog):
    stop_in_mid_incident(site)
    site.send("pump", range(MID_INCIDENT, 600))
    wait(admin.delete_records([TopicPartition(site.topics.input, 0, 250)]))
    daemon = site.start().catch_up()
    assert daemon.outcome("offset_expired") == 1
    assert f"offsets {MID_INCIDENT} to 249 were deleted" in caplog.text
    assert [event["source"]["offset"] for event in site.scores()] == [*range(MID_INCIDENT), *range(250, 600)]
    opened, resolved = site.alarms()
    assert (resolved["id"], resolved["status"]) == (opened["id"], "resolved")


def test_an_offset_that_expires_under_a_running_daemon(site, admin):
    site.send("pump", range(10))
    daemon = site.start().catch_up()
    daemon.loop.member.pause([0])
    site.send("pump", range(10, 50))
    wait(admin.delete_records([TopicPartition(site.topics.input, 0, 30)]))
    daemon.loop.member.seek({0: 11})  # a fetch from 10 may have been answered before the records were deleted
    assert daemon.catch_up().outcome("offset_expired") == 1
    assert len(site.scores()) == 30


def test_rewound_offsets_resolve_incidents_and_score_again(site, admin):
    stop_in_mid_incident(site)
    rewind = ConsumerGroupTopicPartitions(site.name, [TopicPartition(site.topics.input, 0, 0)])
    wait(admin.alter_consumer_group_offsets([rewind]))
    daemon = site.start().catch_up()
    assert daemon.outcome("offset_moved") > 0
    assert site.story() == [OPENED, RESET, OPENED]
    scores = [event["score"] for event in site.scores()]
    assert scores[MID_INCIDENT:] == pytest.approx(scores[:MID_INCIDENT])


def test_skipped_input_is_not_reread(site, admin):
    site.send("pump", range(100))
    site.start().catch_up().stop()
    site.send("pump", range(100, 300))
    skip = ConsumerGroupTopicPartitions(site.name, [TopicPartition(site.topics.input, 0, 300)])
    wait(admin.alter_consumer_group_offsets([skip]))
    assert site.start().catch_up().outcome("offset_moved") == 1
    assert (len(site.scores()), site.alarms()) == (100, [])


def test_starting_from_the_latest_offset_loses_nothing_after_that(site):
    site.send("pump", range(10))
    site.start(kafka={"start_from": "latest"}).catch_up().close()
    site.send("pump", range(10, 15))
    site.start(kafka={"start_from": "latest"}).catch_up()
    assert [event["source"]["offset"] for event in site.scores()] == list(range(10, 15))


def test_added_partitions_grow_the_state_topic(site, caplog):
    site.send("pump", range(10))
    options = {"metadata_max_age_ms": 300}
    client = type(site.client)(site.config(kafka={"options": options}).kafka)
    daemon = site.start(client, streams={"silent_after": 10}).catch_up()
    with closing(client.admin()) as admin, closing(client.producer()) as producer:
        admin.add_partitions(site.topics.input, 2)
        wait_for_partitions(admin, {site.topics.input: 2})
        daemon.run_until(lambda: len(daemon.loop.ownership.live) == 2).wait(8)
        producer.send(site.topics.input, [b"pump"], [b'{"c0": 1, "c1": 1}'], partition=1)
        producer.flush()
        daemon.catch_up().wait(8)
        assert admin.partition_counts([site.topics.state]) == {site.topics.state: 2}
    assert daemon.outcome("partitions_added") == daemon.outcome("stream_split") == 1
    assert "arrives on partitions [0, 1]" in caplog.text
    assert [event["source"]["partition"] for event in site.scores()] == [0] * 10 + [1]
    assert (site.alarms(), len(daemon.loop.streams)) == ([], 1), "a key that moved is not silent"


def test_an_input_topic_that_is_deleted_and_made_again(site, admin):
    site.send("pump", range(MID_INCIDENT))
    daemon = site.start().catch_up()
    with daemon.topics.watch():
        wait(admin.delete_topics([site.topics.input]))
        daemon.run_until(lambda: "missing" in (daemon.health.why_not_ready() or ""))
    assert daemon.outcome("input_missing") == 1
    daemon.close()
    site.create_topic(site.topics.input)
    site.send("pump", range(20))
    site.start().catch_up()
    assert site.story() == [OPENED, RESET]
    assert len(site.scores()) == MID_INCIDENT + 20


def test_state_of_another_model_keeps_its_incident(site):
    stop_in_mid_incident(site)
    model(seed=1).save(site.model_path)
    site.send("pump", range(MID_INCIDENT, 500))
    assert site.start().catch_up().outcome("state_other_model") == 1
    assert site.story() == [OPENED, RECOVERED]
    assert [alarm["model"] for alarm in site.alarms()] == [model().id, model(seed=1).id]
    assert len({alarm["id"] for alarm in site.alarms()}) == 1


@pytest.mark.parametrize("kept", [55, -10], ids=["in the daemon's blocks", "in the snapshot"])
def test_a_damaged_snapshot_resolves_its_incident_and_warms_up_again(site, kept):
    stop_in_mid_incident(site)
    overwrite_state(site, lambda value: value[:kept])
    site.send("pump", range(200, 400))
    assert site.start().catch_up().outcome("state_unreadable") == 1
    assert site.story() == [OPENED, RESET]
    assert len({alarm["id"] for alarm in site.alarms()}) == 1
    assert site.scores()[MID_INCIDENT]["phi"] is None and site.scores()[-1]["phi"] is not None


def test_state_of_a_newer_format_is_set_aside(site, caplog):
    stop_in_mid_incident(site)
    overwrite_state(site, lambda value: b"\x63" + value[1:])
    site.send("pump", range(200, 210))
    assert site.start().catch_up().outcome("state_unreadable") == 1
    assert f"its format is none of the versions 1 to {VERSION}" in caplog.text
    assert site.scores()[-1]["phi"] is None


def test_a_deleted_state_topic_is_reported(site, admin):
    stop_in_mid_incident(site)
    wait(admin.delete_topics([site.topics.state]))
    wait_for(lambda: site.topics.state not in admin.list_topics().topics, "the deletion")
    site.send("pump", range(200, 210))
    assert site.start().catch_up().outcome("state_missing") == 1
    assert len(site.scores()) == MID_INCIDENT + 10
