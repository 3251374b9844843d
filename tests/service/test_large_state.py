"""State that is too large for one record. A small limit on the topic makes that of two channels so."""

import base64
import json
import random
from contextlib import closing
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import lkis_stream
from bench.chaos.workload import START, healthy
from bench.fake_kafka import FakeKafka
from lkis_stream.service.durability.parts import Parts
from lkis_stream.service.durability.state_topic import StateKeys, snapshot_start
from lkis_stream.service.ingest import scorer
from tests.service.rig import MID_INCIDENT, Site, signal

FIXTURES = Path(__file__).parent / "fixtures"
KEYS = StateKeys("test", "test.input")
AT_LEAST_ONCE = {"kafka": {"guarantee": "at_least_once"}}
WIDE = tuple(f"c{number}" for number in range(512))


@pytest.fixture
def site(tmp_path):
    site = Site(FakeKafka(random.Random(0)), "test", tmp_path)
    with closing(site.stack):
        yield site


@pytest.fixture
def tight(site):
    site.create_topic(site.topics.state, {"cleanup.policy": "compact", "max.message.bytes": "2000"})
    return site


@cache
def wide_model():
    history = healthy(300, len(WIDE), np.random.default_rng(0))
    return lkis_stream.train(history, times=START + np.arange(300), channels=list(WIDE), epochs=1, restarts=1)


def stored(site):
    """What compaction leaves."""
    return {key: value for key, value in {each.key: each.value for each in site.records("state")}.items() if value}


def parts(site):
    return [key for key in stored(site) if KEYS.stream_of_part(key) is not None]


def saves(site, stream):
    return sum(record.key == KEYS.key(stream) for record in site.records("state"))


@pytest.mark.parametrize("guarantee", ["exactly_once", "at_least_once"])
def test_a_stream_in_parts_goes_on_after_a_crash_and_compaction(tight, guarantee):
    tight.send("pump", range(MID_INCIDENT))
    tight.start(kafka={"guarantee": guarantee}).catch_up().wait(6).close()
    assert len(parts(tight)) > 1
    tight.client.compact(tight.topics.state)
    tight.send("pump", range(MID_INCIDENT, 400))
    assert tight.start(kafka={"guarantee": guarantee}).catch_up().outcome("state_unreadable") == 0
    tight.assert_equals_detect()


@pytest.mark.parametrize("compacted", [False, True])
def test_a_crash_after_any_record_of_a_save_loses_nothing_and_leaves_no_part_behind(tight, compacted):
    kafka, place = tight.client, (tight.topics.state, 0)
    tight.send("pump", range(MID_INCIDENT))
    daemon = tight.start(**AT_LEAST_ONCE).catch_up().wait(6)
    tight.send("pump", range(MID_INCIDENT, MID_INCIDENT + 3))
    daemon.catch_up()
    before, offsets = len(kafka.logs[place]), dict(kafka.offsets)
    daemon.stop()
    tight.send("pump", range(MID_INCIDENT + 3, 400))
    logs = {where: list(log) for where, log in kafka.logs.items()}
    assert len(logs[place]) >= before + 6
    for written in range(before, len(logs[place]) + 1):
        kafka.logs.update({where: log[:written] if where == place else list(log) for where, log in logs.items()})
        kafka.offsets = dict(offsets)
        if compacted:
            kafka.compact(tight.topics.state)
        tight.start(**AT_LEAST_ONCE).catch_up().stop()
        tight.assert_equals_detect()
        assert len({key.rpartition(b"-")[0] for key in parts(tight)}) == 1


@pytest.mark.parametrize("crash", [False, True])
def test_an_evicted_stream_leaves_nothing(tight, crash):
    settings = {"streams": {"silent_after": "off", "evict_after": 100}, **AT_LEAST_ONCE}
    tight.send("pump", range(100))
    daemon = tight.start(**settings).catch_up().wait(6)
    offsets, log = dict(tight.client.offsets), tight.client.logs[tight.topics.state, 0]
    assert parts(tight)
    daemon.wait(200).wait(1).close()
    if crash:
        del log[log.index((KEYS.key("pump"), None)) + 1 :]
        tight.client.offsets = offsets
        tight.start(**settings).catch_up()
    assert list(stored(tight)) == [KEYS.checkpoint]


def test_a_record_that_fits_again_is_whole_and_its_parts_are_gone(tight):
    tight.send("pump", range(MID_INCIDENT))
    tight.start().catch_up().stop()
    del tight.client.configs[tight.topics.state]["max.message.bytes"]
    tight.send("pump", range(MID_INCIDENT, 400))
    tight.start().catch_up().stop()
    assert set(stored(tight)) == {KEYS.checkpoint, KEYS.key("pump")}
    tight.assert_equals_detect()


@pytest.mark.parametrize("damage", [lambda key, value: None, lambda key, value: (key, value[::-1])])
def test_an_incident_is_resolved_even_if_a_part_is_lost(tight, damage, caplog):
    tight.send("pump", range(MID_INCIDENT))
    tight.start().catch_up().stop()
    log, key = tight.client.logs[tight.topics.state, 0], parts(tight)[0]
    log[:] = [damage(*record) if record[0] == key else record for record in log]
    assert tight.start().catch_up().outcome("state_unreadable") == 1
    assert tight.story() == [("anomaly", "firing"), ("anomaly", "reset")]
    assert "parts is missing or damaged" in caplog.text and not parts(tight)


def test_stored_parts_still_open():
    """They hold the record of `pump` in the fixture of format 2."""
    whole, cut = (json.loads((FIXTURES / f"state-{name}.json").read_text())["state"] for name in ("2", "parts"))
    key, found = KEYS.key("pump").decode(), Parts(KEYS)
    record = base64.b64decode(cut.pop(key))
    for name, value in cut.items():
        found.add(KEYS.stream_of_part(name.encode()), name.encode(), base64.b64decode(value))
    start = snapshot_start(record)
    assert record[:start] + found.join("pump", record[start:]) == base64.b64decode(whole[key])


def test_a_wide_stream_fits_the_default_limit_and_is_saved_less_often(site):
    wide_model().save(site.model_path)
    daemon, counts = site.start(scores={"forecast": False}), {}
    for row in range(0, 140, 10):
        site.send("host", range(row, row + 10), names=WIDE)
        daemon.wait(10)
        counts[row + 10] = saves(site, "host")
    # Its admission, and then a checkpoint after each 64 rows in place of 8.
    assert [counts[rows] for rows in (60, 70, 130, 140)] == [1, 2, 2, 3]
    daemon.close()
    site.send("host", range(140, 145), names=WIDE)
    site.start(scores={"forecast": False}).catch_up()
    offline = wide_model().detect(signal(len(WIDE))[:145], times=START + np.arange(145))
    assert [event["score"] for event in site.scores()[-5:]] == pytest.approx(offline.score[-5:])


def test_a_checkpoint_saves_only_a_few_wide_streams_in_each_commit(site):
    wide_model().save(site.model_path)
    names = [f"host-{number}" for number in range(5)]
    for name in names:
        site.send(name, range(2), names=WIDE)
    daemon, counts = site.start(streams={"silent_after": "off"}).catch_up(), []
    site.now += 301
    for _ in range(3):
        daemon.loop.step()
        counts.append(sum(saves(site, name) - 1 for name in names))
    assert counts == [2, 4, 5]


def test_a_checkpoint_is_due_by_rows_where_each_record_holds_one_value(site):
    daemon, counts = site.start().catch_up(), []
    for row, values in enumerate(signal()[:12].tolist()):
        records = ({"timestamp": START + row, "name": f"c{at}", "value": value} for at, value in enumerate(values))
        site.send_raw("pump", [json.dumps(record).encode() for record in records])
        daemon.wait(6)
        counts.append(saves(site, "pump"))
    assert counts == [1] * 7 + [2] * 5


@pytest.mark.parametrize(("most", "channels"), [(2, ["c0", "c1"]), (1, [])])
def test_the_scores_of_a_model_above_the_limit_have_no_forecast(site, monkeypatch, most, channels):
    monkeypatch.setattr(scorer, "_MOST_FORECAST_CHANNELS", most)
    site.send("pump", range(300))
    site.start().catch_up()
    last = site.scores()[-1]
    assert list(last["forecast"] or ()) == channels and last["phi"] is not None
