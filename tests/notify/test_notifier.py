import random
from contextlib import suppress

import pytest

from lkis_stream.kafka.errors import BrokerError
from lkis_stream.notify.notifier import ledger_topic
from lkis_stream.times import DAY
from tests.notify.rig import LINK, Desk, Inbox, firing, resolved


@pytest.fixture
def desk():
    return Desk().start()


def test_an_incident_has_a_message_for_its_start_and_one_for_its_end(desk):
    desk.publish(alarm := firing("pump", desk.now))
    assert desk.wait(25).inbox.story == []
    (start,) = desk.wait(5).inbox.messages
    assert start.title == "pump in alarm: cpu"
    assert start.lines[:2] == ("pump: cpu jumped to 97.5, where 20.1 was expected.", "cpu: 97.5, expected 20.1 (spike)")
    assert start.link == f"{LINK}/incidents/pump"
    desk.wait(270).publish(resolved(alarm, desk.now, peak_score=4))
    desk.publish(alarm, resolved(alarm, desk.now))  # as a daemon without transactions may
    assert desk.wait(1000).inbox.story == [("pump", "firing"), ("pump", "recovered")]
    assert desk.inbox.messages[1].lines[1] == "It lasted 5 min. The highest score was 4.00."
    assert desk.stored() == ["lkis-stream/position"]


def test_sixty_hosts_that_report_once_a_minute_are_one_message_and_one_end(desk):
    alarms = []
    for number in reversed(range(60)):
        alarms.append(firing(f"host-{number}", desk.now))
        desk.publish(alarms[-1])
        desk.wait(1)
    (start,) = desk.wait(60).inbox.messages
    assert (start.id, start.title, len(start.incidents)) == ("host-59", "60 streams in alarm: cpu", 60)
    assert start.lines[0].startswith("host-59 went first: cpu jumped")
    desk.publish(*(resolved(alarm, desk.now) for alarm in alarms[:-1]))
    assert len(desk.wait(60).start().inbox.messages) == 1
    desk.publish(resolved(alarms[-1], desk.now, "new_normal"))
    _, end = desk.wait(5).inbox.messages
    assert (end.id, end.outcome, end.title) == ("host-59", "unresolved", "60 streams: ended as new_normal, recovered")
    assert end.lines[0].startswith("host-0: new_normal. ")


def test_a_fault_that_keeps_spreading_is_told_in_time_and_hides_no_stream(desk):
    for number in range(12):
        desk.publish(firing(f"host-{number}", desk.now))
        desk.wait(10)
        assert bool(desk.inbox.messages) == (number >= 8)
    assert [len(message.incidents) for message in desk.wait(60).inbox.messages] == [9, 3]


@pytest.mark.parametrize(
    ("resolution", "outcome"),
    [("muted", "handled"), ("dismissed", "handled"), ("evicted", "unresolved"), ("of_next_year", "unresolved")],
)
def test_only_a_recovery_is_an_all_clear(desk, resolution, outcome):
    desk.publish(alarm := firing("pump", desk.now), resolved(alarm, desk.now, resolution))
    _, end = desk.wait(30).inbox.messages
    assert (end.outcome, end.title) == (outcome, f"pump: ended as {resolution}")


def test_a_successor_is_told_before_the_end_of_what_it_supersedes_whatever_its_score():
    desk = Desk(min_score=2).start()
    desk.publish(old := firing("pump", desk.now, "old"))
    desk.wait(100).publish(resolved(old, desk.now, "superseded"), firing("pump", desk.now, "new", score=1.1, offset=9))
    assert desk.wait(60).inbox.story == [("old", "firing"), ("new", "firing"), ("old", "handled")]


def test_an_incident_that_the_daemon_has_lost_ends_with_the_streams_next(desk):
    desk.publish(firing("pump", desk.now, "lost"))
    desk.wait(60).publish(firing("pump", desk.now, "next", offset=9))
    assert desk.wait(60).inbox.story == [("lost", "firing"), ("lost", "unresolved"), ("next", "firing")]


def test_min_score_hides_neither_a_silence_nor_what_grows_past_it():
    desk = Desk(min_score=3).start()
    mild, grows, grew = (firing(name, desk.now, channel=name) for name in ("mild", "grows", "grew"))
    desk.publish(mild, grows, grew, firing("silent", desk.now - DAY, cause="silence", score=None, channels=[]))
    assert desk.wait(60).inbox.story == [("silent", "firing")]
    desk.peaks["grows"] = 3.5
    assert desk.wait(60).inbox.story[1:] == [("grows", "firing")]
    desk.publish(resolved(mild, desk.now, peak_score=2.9), resolved(grew, desk.now, peak_score=8))
    assert desk.wait(60).inbox.story[2:] == [("grew", "firing"), ("grew", "recovered")]


def test_a_receiver_that_is_down_for_days_loses_nothing_and_holds_up_no_other():
    desk, down = Desk(), Inbox("down")
    down.refuses = lambda message: True
    desk.start(desk.inbox, down).publish(alarm := firing("pump", desk.now))
    desk.wait(60).publish(resolved(alarm, desk.now))
    health = desk.wait(3 * DAY, step=3600).start(desk.inbox, down).shift.health()
    assert (health.ok, health.sentence) == (False, "down gets no messages, as it is down, and has 2 messages waiting.")
    down.refuses = lambda message: False
    assert desk.wait(20).shift.health().ok
    assert down.story == desk.inbox.story == [("pump", "firing"), ("pump", "recovered")]


def test_a_message_that_is_always_refused_blocks_no_other(desk):
    desk.inbox.refuses = lambda message: message.id == "a"
    desk.publish(firing("a", desk.now, channel="a"), firing("b", desk.now + 1, channel="b"))
    assert desk.wait(90).inbox.story == [("b", "firing")]
    assert not desk.shift.health().ok


def test_a_mended_url_gets_what_the_wrong_one_was_owed_and_an_added_one_what_is_open(desk):
    desk.inbox.refuses = lambda message: True
    desk.publish(over := firing("over", desk.now, channel="a"), resolved(over, desk.now), firing("open", desk.now + 1))
    desk.wait(60).start(mended := Inbox("mended"))
    assert mended.story == [("over", "firing"), ("open", "firing"), ("over", "recovered")]
    desk.start(mended, added := Inbox("added"))
    assert (added.story, len(mended.story)) == ([("open", "firing")], 3)


def test_an_alarm_that_waited_a_day_for_the_notifier_is_told(desk):
    desk.publish(alarm := firing("pump", desk.now), resolved(alarm, desk.now))
    desk.now += DAY
    assert desk.start().wait(30).inbox.story == [("pump", "firing"), ("pump", "recovered")]


def test_a_first_start_tells_only_what_is_open_or_recent():
    desk = Desk()
    desk.publish(old := firing("old", desk.now), resolved(old, desk.now), firing("open", desk.now))
    desk.now += DAY
    desk.publish(recent := firing("recent", desk.now), resolved(recent, desk.now))
    assert desk.start().wait(30).inbox.story == [("open", "firing"), ("recent", "firing"), ("recent", "recovered")]


def test_a_backlog_pages_only_for_what_goes_on_once_the_daemon_has_caught_up(desk):
    desk.kafka.logs[desk.config.topics.input, 0] += [(b"", b"")] * 1000
    desk.kafka.offsets[0] = 10, ""
    desk.publish(long := firing("long", desk.now - 20 * DAY), firing("lasting", desk.now - 10 * DAY))
    assert desk.wait(900).start().wait(900).inbox.story == []
    desk.publish(resolved(long, desk.now - 15 * DAY))
    desk.kafka.offsets[0] = 1000, ""
    assert desk.wait(60).inbox.story == [("lasting", "firing")]


def test_a_replay_that_the_daemon_keeps_up_with_pages_nobody(desk):
    past = desk.now - 300 * DAY
    desk.publish(long := firing("long", past))
    for number in range(20):
        desk.publish(brief := firing("brief", past + 7200 * number, f"brief-{number}", offset=number))
        desk.wait(10).publish(resolved(brief, brief["timestamp"] + 1200))
    desk.publish(resolved(long, past + 2 * DAY))
    assert desk.wait(600).inbox.story == []


@pytest.mark.parametrize("error", [-3 * 3600, 3 * 3600, -1.7e9])
@pytest.mark.parametrize("seconds", [10, 600])
def test_a_device_whose_clock_is_off_is_heard(desk, error, seconds):
    desk.publish(alarm := firing("pump", desk.now + error))
    assert len(desk.wait(seconds).inbox.story) == (seconds > 60)
    desk.publish(resolved(alarm, desk.now + error))
    assert desk.wait(60).inbox.story == [("pump", "firing"), ("pump", "recovered")]


def test_odd_records_stop_nothing(desk):
    good, nested = firing("pump", desk.now), b'{"x":' + b"[" * 5000 + b"]" * 5000 + b"}"
    odd = [good | {"id": "../x"}, good | {"score": float("nan")}, good | {"status": "updated"}, good | {"channels": 1}]
    desk.publish(None, b"\xff", b"[]", nested, *odd, firing("x" * 900_000, 1e300, "huge", "y" * 90_000), good)
    desk.kafka.logs[ledger_topic(desk.config), 0].append((b"lkis-stream/notice/x", nested))
    assert sorted(desk.start().wait(30).inbox.story) == [("huge", "firing"), ("pump", "firing")]


def test_an_alarms_topic_that_is_made_anew_is_read_from_its_start(desk):
    desk.publish(firing("pump", desk.now))
    desk.wait(30).kafka.delete_topic(topic := desk.config.topics.alarms)
    assert topic in desk.start().shift.health().sentence
    desk.kafka.counts[topic], desk.kafka.ids[topic] = 3, "another"
    desk.publish(copied := firing("copied", desk.now), resolved(copied, desk.now))  # as from another cluster
    desk.now += DAY
    desk.publish(firing("pump", desk.now, "later"))
    assert desk.start().wait(30).inbox.story == [("pump", "firing"), ("later", "firing")]


@pytest.mark.parametrize("seed", range(20))
def test_a_crash_at_any_write_loses_nothing_and_repeats_only_whole_messages(seed):
    desk, rng, alarms = Desk(seed).start(), random.Random(seed), []
    desk.kafka.failure_rate, is_up = 0.3, True
    for number in range(80):
        if number < 30:
            alarms.append(firing(f"host-{number}", desk.now - rng.uniform(0, 200), channel=rng.choice("abc")))
            desk.publish(alarms[-1])
        elif alarms:
            desk.publish(resolved(alarms.pop(rng.randrange(len(alarms))), desk.now))
        desk.kafka.failure_rate *= number < 70
        desk.now += rng.choice([1, 10, 40])
        was_up, is_up = is_up, False
        with suppress(BrokerError):
            is_up = bool(desk.wait(0) if was_up else desk.start())
    assert desk.wait(100).kafka.failures
    told = {(each.id, each.outcome, tuple(one.firing.id for one in each.incidents)) for each in desk.inbox.messages}
    starts, ends = ({(id, ids) for id, outcome, ids in told if outcome == kind} for kind in ("firing", "recovered"))
    assert starts == ends and len(dict(starts)) == len(starts)
    assert sorted(id for _, ids in starts for id in ids) == sorted(f"host-{number}" for number in range(30))
