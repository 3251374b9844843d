import random

import pytest

from bench.fake_kafka import FakeKafka
from lkis_stream.control import Accept, Mute, Orders
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.kafka.errors import BrokerRefused
from tests.service.rig import MID_INCIDENT, Site

SILENCE = {"streams": {"silent_after": 100, "evict_after": 1_000}}


def give(site, order):
    Orders(CompactedTopic(site.client, site.topics.control)).give([order], site.now)


@pytest.mark.parametrize(
    ("pattern", "stream", "covered"),
    [
        ("pump-*", "pump-7", True),
        ("pump-?", "pump-17", False),
        ("pump", "pump-7", False),
        ("disk[0]*", "disk[0]/used", True),
        ("disk[0]", "disk0", False),
        ('{"id":"p*"}', '{"id":"p1"}', True),
        ("*", "two\nlines", True),
    ],
)
def test_patterns(pattern, stream, covered):
    assert Mute(pattern, 0, 1).covers(stream) == covered


def test_a_muted_stream_is_scored_and_opens_nothing_also_after_a_restart(site):
    give(site, Mute("a*", site.now - 1, site.now + 60))
    site.start().catch_up().close()
    daemon = site.start()
    for stream in ("a1", "b"):
        site.send(stream, range(300))
    daemon.catch_up()
    assert {alarm["stream"] for alarm in site.alarms()} == {"b"}
    scores = site.scores("a1")
    assert (
        len(scores) == 300
        and all("muted" in each["flags"] for each in scores)
        and max(each["score"] for each in scores) > 1
    )
    daemon.metrics._fleet._clock = lambda: site.now
    assert daemon.value("lkis_streams", state="muted") == 1 == daemon.value("lkis_stream_muted", stream="a1")
    assert daemon.value("lkis_mute_end_timestamp_seconds", pattern="a*") == site.now + 60


def test_a_mute_ends_the_open_incident_of_a_stream_that_sends_nothing(site):
    site.send("a", range(MID_INCIDENT))
    daemon = site.start().catch_up()
    give(site, Mute("a", site.now + 10, site.now + 60))
    daemon.wait(5)
    assert site.story() == [("anomaly", "firing")]
    daemon.wait(6).close()
    site.start().wait(1)
    assert site.story() == [("anomaly", "firing"), ("anomaly", "muted")]


def test_a_silence_that_outlasts_a_mute_opens_again_under_another_id(site):
    site.send("a", range(50))
    daemon = site.start(**SILENCE).catch_up().wait(101).wait(1)
    give(site, Mute("a", site.now, site.now + 5_000))
    daemon.wait(1).wait(4_000).wait(1).close()
    daemon = site.start(**SILENCE).catch_up().wait(1_050).wait(1)
    assert site.story() == [("silence", "firing"), ("silence", "muted")]
    daemon.wait(60).wait(1)
    site.send("a", range(50, 55))
    daemon.catch_up()
    assert site.story()[2:] == [("silence", "firing"), ("silence", "recovered")]
    first, second, third, fourth = (alarm["id"] for alarm in site.alarms())
    assert first == second != third == fourth


def test_an_order_to_accept_is_obeyed_once_whatever_crashes(site):
    site.send("a", range(MID_INCIDENT))
    site.start().catch_up().close()
    site.now += 5
    give(site, Accept("a", site.now))
    site.client.failure_rate = 0.5
    daemon = site.start()
    daemon.run_until(lambda: setattr(site, "now", site.now + 1) or len(site.alarms()) == 2).close()
    site.client.failure_rate = 0
    site.send("a", range(MID_INCIDENT, 400))
    site.send_raw("a", [b'{"timestamp": 1700000400, "c0": 500, "c1": 0}'])
    site.start().catch_up().wait(2)
    assert site.story() == [("anomaly", "firing"), ("anomaly", "new_normal"), ("anomaly", "firing")]


def test_a_daemon_with_a_model_file_needs_no_new_topic_and_no_new_right(tmp_path):
    class Guarded(FakeKafka):
        refusals = 0

        def partition_counts(self, topics):
            if {"lkis.control", "lkis.models"} & set(topics := list(topics)):
                self.refusals += 1
                raise BrokerRefused("not authorized")
            return super().partition_counts(topics)

    site = Site(Guarded(random.Random(0)), "test", tmp_path)
    site.send("a", range(300))
    daemon = site.start().catch_up()
    daemon.topics.prepare(daemon.health, lambda seconds: False)
    site.assert_equals_detect()
    assert site.client.refusals == 1 and all(name.startswith("test.") for name in site.client.counts)
