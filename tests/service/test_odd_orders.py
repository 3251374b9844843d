"""Garbage, wrong clocks, very many mutes, and a control topic that is deleted or cut."""

import json
import random

import numpy as np
import pytest
from typer.testing import CliRunner

from lkis_stream import globs
from lkis_stream.cli.main import build_app
from lkis_stream.control import Accept, Mute, Orders
from lkis_stream.kafka import compacted
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.service.durability.state_topic import Checkpoint
from lkis_stream.service.streams import new_normal
from tests.service.rig import MID_INCIDENT

HOUR = 3600
DEEP = b"[" * 5_000 + b"]" * 5_000
GARBAGE = [
    DEEP,
    b'{"x":' + DEEP + b"}",
    b'{"type":"mute","pattern":"*","start":0,"end":1e12,"x":' + DEEP + b"}",
    b'{"type":"mute","pattern":"*","start":0,"end":1e999}',
    b'{"type":"mute","pattern":"\\ud800","start":0,"end":1e12}',
    b'{"type":"accept","stream":"\xff","time":1}',
    b'{"type":"reboot"}',
    b"",
]
QUIET = {"streams": {"silent_after": "off"}}


def read(site, clock=None):
    (orders := Orders(CompactedTopic(site.client, site.topics.control), clock)).refresh()
    return orders


def log_of(site):
    return site.client.logs[site.topics.control, 0]


def accept(site, error=0.0):
    """From a clock that is off by `error`, on a topic that keeps the sender's timestamps."""
    site.now += 5
    read(site).give([Accept("a", site.now + error)], site.now + error)
    site.client.stamps[site.topics.control, 0, len(log_of(site)) - 1] = int((site.now + error) * 1000)


def obeyed(caplog):
    return caplog.text.count("has a new normal, as ordered")


def test_garbage_stops_neither_the_daemon_nor_the_list(site, monkeypatch, caplog):
    read(site).give([Mute("a", site.now - 1, site.now + 60)], site.now)
    log_of(site).extend((b"key-%d" % number, value) for number, value in enumerate(GARBAGE))
    for stream in "ab":
        site.send(stream, range(300))
    caplog.clear()
    site.start().catch_up().wait(1)
    assert {alarm["stream"] for alarm in site.alarms()} == {"b"}
    (warning,) = (line for line in caplog.messages if "passed over" in line)
    assert f"{site.topics.control!r}: passed over 8 records" in warning and "at offset 1:" in warning
    monkeypatch.setattr("lkis_stream.cli.support.topics.connect", lambda settings: site.client)
    result = CliRunner().invoke(build_app(), ["mute", "--list"], env={"LKIS_TOPICS__CONTROL": site.topics.control})
    assert result.exit_code == 0 and result.stdout.count(" mutes ") == 1 and "mutes 'a'" in result.stdout


def test_garbage_is_no_checkpoint():
    assert [Checkpoint.decode(value) for value in GARBAGE] == [None] * len(GARBAGE)


def test_garbage_under_a_mutes_key_ends_it_before_compaction_does(site):
    (orders := read(site)).give([mute := Mute("a", 0, 1e10)], site.now)
    log_of(site).append((mute.key, b"?"))
    orders.refresh()
    assert orders.mutes == ()


def test_a_mute_under_another_tools_key_can_be_ended(site):
    log_of(site).append((b"maintenance", b'{"type":"mute","pattern":"a","start":0,"end":1e10}'))
    read(site).give([ended := Mute("a", 0.0, site.now)], site.now)
    assert read(site).mutes == (ended,)


@pytest.mark.parametrize("loss", ["deleted", "made anew", "cut", "tombstone", "tail"])
def test_a_mute_that_the_topic_has_lost_hides_nothing(site, loss, caplog):
    kafka, topic, other = site.client, site.topics.control, Mute("other", 0, 1e10)
    read(site).give([mute := Mute("a", 0, 1e10)], site.now)
    daemon = site.start().catch_up()
    if loss in ("deleted", "made anew"):
        kafka.delete_topic(topic)
    if loss == "made anew":  # and as long as before
        site.now += 1
        site.create_topic(topic)
        read(site).give([other], site.now)
    elif loss == "cut":
        kafka.firsts[topic, 0] = 1
    elif loss == "tombstone":
        log_of(site).append((mute.key, None))
        read(site).give([other], site.now)
        kafka.compact(topic)
    elif loss == "tail":
        log_of(site).clear()
        read(site).give([other, Mute("third", 0, 1e10)], site.now)
    daemon.topics.has_control = loss != "deleted"  # as its watch finds
    site.send("a", range(300))
    daemon.wait(1)
    site.assert_equals_detect()
    assert caplog.text.count("only what it holds now counts") == (loss != "tombstone")


def test_a_log_that_is_refilled_to_the_same_length_is_noticed_in_time(site, monkeypatch):
    (orders := read(site)).give([Mute("a", 0, 1e10)], site.now)
    orders.refresh()
    log_of(site).clear()
    read(site).give([other := Mute("b", 0, 1e10)], site.now)
    monkeypatch.setattr(compacted, "_CHECK_SECONDS", 0)
    orders.refresh()
    assert orders.mutes == (other,)


@pytest.mark.parametrize("error", [HOUR, -HOUR])
@pytest.mark.parametrize("is_running", [True, False])
def test_an_order_from_a_wrong_clock_is_obeyed_once_and_blocks_no_other(site, error, is_running, caplog):
    caplog.set_level("INFO")
    site.send("a", range(MID_INCIDENT))
    daemon = site.start(**QUIET).catch_up()
    for count, off in enumerate([error, 0, error, 0], 1):
        if not is_running:
            daemon.close()
        accept(site, off)
        daemon = daemon if is_running else site.start(**QUIET)
        daemon.catch_up().wait(1).close()
        daemon = site.start(**QUIET).catch_up().wait(1)
        assert obeyed(caplog) == count
    daemon.wait(2 * HOUR)
    assert obeyed(caplog) == 4 and site.story() == [("anomaly", "firing"), ("anomaly", "new_normal")]


@pytest.mark.parametrize("error", [HOUR, 0])
def test_an_order_from_before_a_stream_is_not_for_it(site, error):
    accept(site, error)
    site.send("a", range(MID_INCIDENT))
    site.start(**QUIET).catch_up().wait(5).close()
    site.now += 2 * HOUR
    site.start(**QUIET).catch_up().wait(1)
    assert site.story() == [("anomaly", "firing")]


@pytest.mark.parametrize(("last", "given", "count"), [(HOUR, HOUR, 0), (HOUR, 0, 1), (-60, 0, 1), (-60, -90, 0)])
def test_state_that_holds_only_the_time_of_the_last_order(site, last, given, count, caplog):
    caplog.set_level("INFO")
    site.send("a", range(50))
    streams = (daemon := site.start(**QUIET).catch_up()).loop.streams
    streams[new_normal.ORDERED][0], streams[new_normal.SETTLED][0] = site.now + 5 + last, new_normal.SETTLED.initial
    site.send("a", [50])
    daemon.catch_up().stop()
    accept(site, given)
    for _ in range(2):
        site.start(**QUIET).catch_up().wait(1).close()
    assert obeyed(caplog) == count


@pytest.mark.parametrize("error", [HOUR, -HOUR])
def test_an_order_is_dated_by_its_arrival_and_keeps_that_date(site, error):
    orders, before = read(site, lambda: site.now), site.now
    accept(site, error)
    orders.refresh()
    (order,) = orders.accepts
    assert before <= order.time <= site.now
    site.now += 60
    orders.topic.rewind()
    orders.refresh()
    assert orders.accepts == (order,)


def test_the_brokers_timestamp_dates_an_order_and_its_format_stays(site):
    read(site).give([Accept("a", 1e9)], site.now)
    assert json.loads(log_of(site)[0][1]) == {"type": "accept", "stream": "a", "time": 1e9}
    assert read(site).accepts[0].time == pytest.approx(site.now, abs=0.001)


def test_mutes_that_match_nothing_are_not_tried_and_few_are_shown(site, monkeypatch):
    shapes, tried, matches = ("host-{}", "host-{}-*", "*-{}", "pump-*-{}-?"), [], globs.matches
    idle = [Mute(shapes[number % 4].format(number + 100), 0, 1e10) for number in range(10_000)]
    read(site).give([*idle, Mute("pump-?", 0, 2e10)], site.now)
    monkeypatch.setattr(globs, "matches", lambda pattern, name: tried.append(pattern) or matches(pattern, name))
    for stream in ("pump-1", "pump-22"):
        site.send(stream, range(MID_INCIDENT))
    daemon = site.start().catch_up().wait(400).wait(1)
    assert {alarm["stream"] for alarm in site.alarms()} == {"pump-22"}
    assert daemon.value("lkis_streams", state="muted") == 1 and tried == ["pump-?"] * 2
    (ends,) = (each for each in daemon.metrics.registry.collect() if each.name == "lkis_mute_end_timestamp_seconds")
    assert len(ends.samples) == 200 and daemon.value("lkis_mute_end_timestamp_seconds", pattern="pump-?") == 2e10


def test_many_mutes_cover_what_each_would_alone(site):
    rng = random.Random(0)

    def text(letters):
        return "".join(rng.choices(letters, k=rng.randint(1, 5)))

    mutes = [Mute(text("ab[*?"), start := rng.uniform(0, 100), start + 3) for _ in range(150)]
    names = {3 * number: text("ab[*") for number in range(40)}
    read(site).give(mutes, 0)
    samples = [(rng.choice(list(names)), rng.uniform(0, 100), rng.choice([np.nan, 50])) for _ in range(500)]
    expected = [
        any(each.covers(names[index]) and any(each.start <= at < each.end for at in times) for each in mutes)
        for index, *times in samples
    ]
    assert read(site).muted(names, *map(np.array, zip(*samples, strict=True))).tolist() == expected
    assert 100 < sum(expected) < 400
