"""Answers from the command line, through the control topic, to a daemon that crashes and changes models."""

import json
import shlex
import time

import msgspec
import numpy as np
import pytest
from typer.testing import CliRunner

from bench.chaos import workload
from lkis_stream.cli.main import build_app
from lkis_stream.control import Accept, Answer, ChannelMute, Mute, Orders, Revert
from lkis_stream.detection.feedback import MOST_ANSWERS
from lkis_stream.errors import ConfigError
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.service.durability.state_topic import fitting_feedback
from lkis_stream.service.streams.obeyed import Obeyed
from tests.service.rig import model

HEALTHY = workload.healthy(4000, 2, np.random.default_rng(1))
OPENED = [("anomaly", "firing"), ("anomaly", "recovered")]


class Pump:
    """One stream, and the person on call for it."""

    def __init__(self, site):
        self.site, self.rows = site, 0
        self.send(150)
        self.daemon = site.start().catch_up()

    def send(self, rows, offset=0.0, channel=0):
        values = HEALTHY[self.rows : self.rows + rows].copy()
        values[:, channel] += offset
        payloads = [workload.payload(self.rows + at, row, ["c0", "c1"]) for at, row in enumerate(values)]
        self.site.send_raw("pump-7", payloads)
        self.rows += rows

    def play(self, *arguments, **more):
        """The alarms that these rows bring."""
        before = len(self.site.story())
        self.daemon.wait(1)
        self.send(*arguments, **more)
        self.daemon.catch_up()
        return self.site.story()[before:]

    def spike(self, size=20, channel=0):
        return self.play(300, size * (np.arange(300) < 2), channel)

    def run(self, command):
        topics = {f"LKIS_TOPICS__{role.upper()}": name for role, name in self.site.topics}
        result = CliRunner().invoke(build_app(), shlex.split(command), env=topics, catch_exceptions=False)
        self.site.now = max(self.site.now, time.time())
        return result

    def answer(self, verb):
        self.run(f"{verb} {(id := self.site.alarms()[-1]['id'])}")
        return id

    def crash(self, **sections):
        self.daemon.close()
        self.daemon = self.site.start(**sections).catch_up()

    def orders(self):
        (orders := Orders(CompactedTopic(self.site.client, self.site.topics.control))).refresh()
        return orders

    def obeyed(self):
        self.daemon.wait(1)
        return Obeyed.read([each.value for each in self.site.records("state") if each.key.endswith(b"pump-7")][-1])


@pytest.fixture
def pump(site, monkeypatch):
    monkeypatch.setattr("lkis_stream.cli.support.topics.connect", lambda settings: site.client)
    return Pump(site)


def test_a_dismissal_outlives_a_crash_another_model_and_eviction_until_it_is_undone(pump):
    assert pump.spike() == OPENED
    pump.answer("dismiss")
    (order,) = pump.orders().standing(0)
    assert pump.spike() == [] and pump.obeyed().shows(order)
    pump.crash()
    assert pump.spike() == []
    model(seed=1).save(pump.site.model_path)
    pump.daemon.wait(30).wait(30)
    assert pump.spike() == [] and pump.site.scores()[-1]["model"] == model(seed=1).id
    pump.crash(streams={"silent_after": "off", "evict_after": 100})
    pump.daemon.wait(200).wait(1)
    assert pump.daemon.outcome("evicted") == 1
    assert pump.play(150) == [] == pump.spike()
    assert pump.spike(-20) == OPENED
    assert "Undone" in pump.run(f"undo {order.id[:8]}").stdout and not pump.obeyed().shows(order)
    assert pump.spike(25) == OPENED


def test_a_catch_up_goes_by_the_answers_that_were_obeyed_then(pump):
    pump.spike()
    id = pump.answer("dismiss")
    assert pump.spike() == []
    pump.daemon.close()
    pump.run(f"undo {id}")
    pump.crash()
    assert pump.site.story() == OPENED and pump.obeyed().answers == ()


def test_dismissing_an_open_incident_ends_it_once_and_confirming_brings_it_back(pump):
    pump.play(1, 8)
    pump.play(20, 16)
    id = pump.answer("dismiss")
    assert pump.play(30, 16) == [("anomaly", "dismissed")] and pump.site.alarms()[-1]["id"] == id
    assert pump.site.alarms()[-1]["summary"].startswith("Dismissed: c0")
    pump.crash()
    assert pump.play(30, 16) == [] and not pump.site.scores()[-1]["alarm"]
    pump.run(f"confirm {id}")
    assert pump.play(5, 16) == [("anomaly", "firing")] and pump.site.alarms()[-1]["id"] != id
    assert [order.verb for order in pump.orders().standing(0)] == ["confirm"]


def test_a_muted_channel_is_quiet_until_the_mute_ends(pump):
    pump.play(5, 20)
    assert "until it is undone" in pump.run("mute 'pump-*' --channel C0").stdout
    assert pump.play(100, 20) == [("anomaly", "muted")]
    pump.crash()
    assert pump.play(200, 20) == [] and pump.spike(channel=1) == OPENED
    assert "mutes channel 'C0'" in pump.run("mute --list").stdout
    pump.run("mute 'pump-*' --end")
    assert pump.play(5, 20) == [("anomaly", "firing")]
    pump.run("mute pump-7 --channel c0 --for 1h")
    assert pump.play(5, 20) == [("anomaly", "muted")]
    pump.site.now += 3600
    assert ("anomaly", "firing") in pump.play(5, 20)


def test_an_accept_can_be_undone_once(pump):
    pump.play(20, 10)
    pump.run("accept pump-7")
    (order,) = pump.orders().standing(0)
    assert pump.play(300, 10) == [("anomaly", "new_normal")] and pump.obeyed().shows(order)
    pump.run(f"undo {order.id}")
    assert pump.play(30, 10) == [("anomaly", "firing")] and not pump.obeyed().shows(order)
    pump.crash()
    assert pump.play(30, 10) == [] and "No order stands" in pump.run("undo --list").stderr


def test_a_missed_fault_reaches_its_stream(pump):
    result = pump.run("missed pump-7 --at 2024-03-01T03:00+01:00")
    assert "missed fault of 'pump-7' at 2024-03-01 02:00:00 UTC" in result.stdout and "warning" not in result.stderr
    assert pump.obeyed().shows(pump.orders().standing(0)[0])
    assert pump.run("undo --stream pump-7").stdout == result.stdout


@pytest.mark.parametrize(
    ("command", "warning"),
    [
        ("accept pump-77", "no stream is named 'pump-77'; did you mean 'pump-7'?"),
        ("missed Pump7 --at 2h", "no stream is named 'Pump7'; did you mean 'pump-7'?"),
        ("mute 'pmup-*' --for 1h", "no stream matches 'pmup-*'; did you mean 'pump-7'?"),
        ("mute pump-7 --channel c11", "'pump-7' has no channel 'c11'; did you mean 'c1'?"),
        ("mute 'pump*' --channel rpm", "'pump*' has no channel 'rpm'; there are 'c0', 'c1'"),
    ],
)
def test_a_name_that_matches_nothing_gets_a_warning(pump, command, warning):
    result = pump.run(command)
    assert f"warning: {warning}" in result.stderr and "Ordered" not in result.stdout


def test_what_cannot_be_ordered_is_refused(pump):
    pump.spike()
    id = pump.answer("dismiss")
    pump.daemon.wait(4000).wait(1)
    for command, message in {
        f"dismiss {id[:-1]}x": f"no incident in topic .* did you mean '{id}'",
        "confirm 0": "no incident in topic",
        f"dismiss {pump.site.alarms()[-1]['id']}": "is a silence, which has no like to dismiss",
        f"undo x{id}": f"no standing order has the id .* did you mean '{id}'",
        "undo": "give the id of an order",
        "missed pump-7 --at 2999-01-01": "lies in the future",
        "missed pump-7 --at soon": "is not a time",
        "mute --channel c0": "name the streams",
        "mute pump-7 --channel c0 --from 3h --to 2h": "cannot be muted in the past",
    }.items():
        with pytest.raises(ConfigError, match=message):
            pump.run(command)
    assert len(pump.orders()) == 1


def test_a_stream_keeps_its_latest_answers_and_as_many_as_its_record_has_room_for(pump):
    orders = pump.orders()
    for number in range(MOST_ANSWERS + 3):
        orders.give([Answer.missed("pump-7", number, pump.site.now)], pump.site.now)
    assert sorted(each.at for each in pump.orders().standing(0)) == list(range(3, MOST_ANSWERS + 3))
    assert len(pump.obeyed().answers) == MOST_ANSWERS
    feedback = pump.orders().feedback_for("pump-7", 0)
    assert 0 < len(few := fitting_feedback(feedback, 2000)) < 10 and few == feedback[-len(few) :]


def test_odd_answers_stop_nothing(pump):
    plain = {"type": "answer", "verb": "dismiss", "id": "a", "stream": "pump-7", "time": 0}
    odd = [
        {"verb": "praise"},
        {"seconds": -1},
        {"verb": "missed", "at": 1e300},
        {"verb": "missed", "at": -1e14},
        {"deviations": [["c0", "spike", 1]] * 11},
        {"deviations": [["x" * 400_000, "spike", 1], ["c1", "new kind", 1e308], ["gone", "dip", 0]]},
        {"verb": "confirm", "deviations": [["c1", "spike", 0], ["c1", "absent", -1e308]]},
    ]
    records = [(b"%d" % at, json.dumps(plain | {"id": f"a{at}"} | each).encode()) for at, each in enumerate(odd)]
    pump.orders().topic.write(records, 500_000)
    assert pump.spike() == OPENED and [id for id, _ in pump.obeyed().answers] == ["a3", "a6"]


def test_answers_end_with_the_control_topic_even_while_no_daemon_runs(pump):
    pump.spike()
    pump.answer("dismiss")
    assert pump.obeyed().answers
    pump.daemon.close()
    pump.site.client.delete_topic(pump.site.topics.control)
    pump.crash()
    assert pump.obeyed().answers == ()


@pytest.mark.parametrize(
    "order", [ChannelMute("*", 0, 1e10, channel="c0"), Revert("a", 1, undoes=0), Answer.missed("a", 0, 1)], ids=repr
)
def test_an_earlier_release_skips_the_new_orders(order):
    """It decodes these two types, and takes what it cannot read for the deletion of that key."""
    with pytest.raises(msgspec.ValidationError):
        msgspec.json.decode(msgspec.json.encode(order), type=Mute | Accept)
    assert not order.key.startswith(b"mute/")
