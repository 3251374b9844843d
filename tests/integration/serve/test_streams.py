"""Silence, eviction, the cap on streams, and warnings about streams that cannot be scored well."""

import json

from bench.chaos.workload import START
from tests.service.rig import MID_INCIDENT


def test_a_silence_outlives_a_restart_and_ends_with_the_next_sample(site):
    site.send("pump", range(5))
    daemon = site.start(streams={"silent_after": 60}).catch_up().wait(59)
    assert site.alarms() == []
    assert daemon.wait(2).value("lkis_incidents_total", cause="silence") == 1
    daemon.close()
    daemon = site.start(streams={"silent_after": 60}).catch_up().wait(100)
    site.send("pump", [500])
    daemon.catch_up()
    opened, resolved = site.alarms()
    assert site.story() == [("silence", "firing"), ("silence", "recovered")]
    assert opened["id"] == resolved["id"]
    assert (resolved["started_at"], resolved["timestamp"]) == (START + 4, START + 500)


def test_the_daemons_own_downtime_is_no_silence(site):
    site.send("pump", range(5))
    site.start().catch_up().stop()
    site.now += 5000
    daemon = site.start().catch_up().wait(299)
    assert site.alarms() == []
    daemon.wait(2)
    assert site.story() == [("silence", "firing")]


def test_eviction_resolves_incidents_and_is_not_undone_by_a_catch_up(site):
    site.send("pump", range(MID_INCIDENT))
    daemon = site.start(streams={"silent_after": 10, "evict_after": 100}, state={"checkpoint_samples": 10**6})
    daemon.catch_up().wait(11).wait(90)
    assert site.story() == [(cause, status) for status in ("firing", "evicted") for cause in ("anomaly", "silence")]
    assert len({alarm["id"] for alarm in site.alarms()}) == 2
    assert daemon.outcome("evicted") == 1
    assert not any(sample.labels.get("stream") for each in daemon.metrics.registry.collect() for sample in each.samples)
    daemon.close()
    assert len(site.start().catch_up().loop.streams) == 0


def test_streams_past_the_limit_are_dead_lettered_until_there_is_room(site, caplog):
    site.send("first", range(3))
    site.send("second", range(4))
    daemon = site.start(streams={"limit": 1, "evict_after": 10}).catch_up()
    assert daemon.outcome("stream_limit") == daemon.value("lkis_rejects_total", reason="stream_limit") == 4
    assert "streams.limit (1) is reached" in caplog.text
    daemon.wait(11)
    site.send("second", range(4, 6))
    daemon.catch_up()
    assert [record.key for record in site.records("dead_letters")] == [b"second"] * 4
    assert [event["stream"] for event in site.scores()] == ["first"] * 3 + ["second"] * 2


def test_streams_that_cannot_be_scored_well_are_named_once(make_site, caplog):
    site = make_site(partitions=2)

    def send(stream, step):
        samples = [{"timestamp": START + step * row, "c0": row % 7, "c1": 0} for row in range(600)]
        site.send_raw(stream, [json.dumps(sample).encode() for sample in samples])

    send("hourly", 3600)
    send("slow", 3)
    site.send(None, range(3))
    site.send_raw("gone", [None])
    daemon = site.start(service={"batch_size": 100}).catch_up()
    assert caplog.text.count("stream 'hourly' has had no forecast") == daemon.outcome("never_warm") == 1
    assert "gaps in its timestamps" in caplog.text
    assert caplog.text.count("stream 'slow' runs at another rate") == 1
    assert caplog.text.count("without a key") == daemon.outcome("stream_split") == 1
    assert daemon.value("lkis_rejects_total", reason="tombstone") == 1
