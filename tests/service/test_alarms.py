"""What the daemon makes of every way in which an engine can explain and end an incident."""

import dataclasses
import json
import logging
import random

import numpy as np
import pytest

from bench.chaos.checker import Tally
from bench.chaos.workload import START
from bench.fake_kafka import FakeKafka
from lkis_stream.detection.engine.engine import Engine
from lkis_stream.detection.outcomes import Blame, Transition
from tests.service.rig import Site

# Row: status, the row that opened the incident, kind and resolution.
SCRIPT = {
    10: [("firing", 10, "level shift", None)],
    20: [("resolved", 10, "level shift", "superseded"), ("firing", 20, "stuck", None)],
    30: [("resolved", 20, "stuck", "new_normal")],
}
STORY = [("anomaly", "firing"), ("anomaly", "superseded"), ("anomaly", "firing"), ("anomaly", "new_normal")]


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Its engines, in the daemon and in `detect`, have the incidents of SCRIPT."""
    step = Engine.step

    def scripted(self, slots, times, values, positions, muted=None):
        transitions = []
        for at, row in enumerate(np.nan_to_num(times - START).tolist()):
            for status, opened, kind, resolution in SCRIPT.get(row, ()):
                position = int(positions[at] // row * opened)  # positions are multiples of the row
                facts = "anomaly", START + opened, position, START + row, 2.0, 3.0, 0.5
                explanation = (Blame("c0", 9.0, 1.0, 1.0, kind),), f"c0: {kind}.", resolution
                transitions.append(Transition(at, int(slots[at]), status, *facts, *explanation))
        return dataclasses.replace(step(self, slots, times, values, positions), transitions=transitions)

    monkeypatch.setattr(Engine, "step", scripted)
    return Site(FakeKafka(random.Random(0)), "test", tmp_path)


@pytest.mark.parametrize("crash_after", [15, 21, 35])
def test_one_sample_can_end_an_incident_and_open_the_next(site, crash_after, caplog):
    caplog.set_level(logging.INFO)
    site.send("pump", range(crash_after))
    site.start().catch_up().close()
    assert site.start().catch_up().value("lkis_stream_alarm", stream="pump") == (crash_after < 30)
    site.send("pump", range(crash_after, 40))
    site.start().catch_up()
    site.assert_equals_detect()
    assert site.story() == STORY
    first, superseded, second, accepted = site.alarms()
    assert first["id"] == superseded["id"] != second["id"] == accepted["id"]
    assert (second["summary"], second["channels"][0]["kind"]) == ("c0: stuck.", "stuck")
    assert f"({second['id']}): c0: stuck." in caplog.text


def test_the_kind_is_a_metric_and_the_last_new_normal_survives_a_crash(site):
    site.send("pump", range(25))
    daemon = site.start().catch_up()
    assert daemon.value("lkis_channel_blame_info", stream="pump", channel="c0", kind="stuck") == 1
    assert daemon.value("lkis_stream_last_new_normal_timestamp_seconds", stream="pump") == 0
    site.send("pump", range(25, 40))
    daemon.catch_up().close()
    accepted_at, site.now = site.now, site.now + 60
    assert site.start().catch_up().value("lkis_stream_last_new_normal_timestamp_seconds", stream="pump") == accepted_at


@pytest.mark.parametrize(("right", "wrong"), [("superseded", "recovered"), ('"level shift"', '"dip"'), ("c0: ", "")])
def test_the_checker_sees_a_wrong_resolution_kind_or_summary(site, right, wrong):
    site.send("pump", range(40))
    site.start().catch_up()
    published = site.client.logs[site.topics.alarms, 0]
    published[1] = published[1][0], published[1][1].replace(right.encode(), wrong.encode())
    assert site.tallies()["alarms"] == Tally(expected=4, lost=0, repeated=0, different=1)


def test_a_silence_is_explained_too(site):
    site.send("pump", range(5))
    daemon = site.start(streams={"silent_after": 10}).catch_up().wait(11)
    site.send("pump", [5])
    daemon.catch_up()
    summaries = [json.loads(record.value)["summary"] for record in site.records("alarms")]
    assert summaries == ["The stream has stopped sending usable samples.", "The stream is sending again."]
