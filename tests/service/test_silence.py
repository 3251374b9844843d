"""A sample that is left out is no sign of life."""

import random

import pytest

from bench.chaos.workload import START
from bench.fake_kafka import FakeKafka
from tests.service.rig import Site

SETTINGS = {"streams": {"silent_after": 10, "evict_after": 40}}


@pytest.fixture
def site(tmp_path):
    site = Site(FakeKafka(random.Random(0)), "test", tmp_path)
    site.send("pump", range(30))
    return site


@pytest.mark.parametrize("restart", [None, "stop", "close"])
@pytest.mark.parametrize("resent", [[29], range(20, 30)], ids=["repeated", "late"])
def test_a_gateway_that_only_resends_is_silent_until_it_has_news(site, resent, restart):
    daemon = site.start(**SETTINGS).catch_up()
    seen = site.now
    for turn in range(20):
        site.send("pump", resent)
        daemon.wait(4)
        if restart and turn == 10:
            getattr(daemon, restart)()
            daemon = site.start(**SETTINGS).catch_up()
        silent = turn >= 2
        assert site.story() == [("silence", "firing")] * silent
        assert daemon.value("lkis_stream_silent", stream="pump") == silent
    assert daemon.value("lkis_stream_last_seen_timestamp_seconds", stream="pump") == seen
    assert len(site.scores()) == 30

    site.send("pump", [*resent, 30])
    daemon.catch_up()
    opened, resolved = site.alarms()
    assert (resolved["id"], resolved["resolution"]) == (opened["id"], "recovered")
    assert (opened["source"]["offset"], resolved["source"]["offset"]) == (29, len(site.records("input")) - 1)
    assert (resolved["started_at"], resolved["timestamp"]) == (START + 29, START + 30)
    assert daemon.value("lkis_stream_silent", stream="pump") == 0


def test_one_repeat_does_not_resolve_a_silence(site):
    daemon = site.start(**SETTINGS).catch_up().wait(11)
    site.send("pump", [29])
    assert daemon.catch_up().value("lkis_stream_silent", stream="pump") == 1
    daemon.wait(41)
    assert site.story() == [("silence", "firing"), ("silence", "evicted")]
    assert len({alarm["id"] for alarm in site.alarms()}) == 1
