"""Files and topics written by release 0.1.0 (commit 57ac2ff). Never write these fixtures again.

The daemon of that release was killed with one stream in mid-incident, one silent, one calm and one only just admitted,
and with input left to read again. The fixture also holds what it published when it was started once more.
"""

import base64
import json
import random
from pathlib import Path

import pytest

import lkis_stream
from bench.fake_kafka import FakeKafka
from tests.service.rig import Site

TESTS = Path(__file__).parents[1]
MODEL = TESTS / "service/fixtures/release-0.1.0.lkis"
RELEASED = json.loads(MODEL.with_suffix(".json").read_text())
TOLERANCE = 1e-5  # single precision, summed in another order on another processor


def assert_same(ours, released):
    """Objects may have gained fields."""
    if isinstance(released, dict):
        for name, value in released.items():
            assert_same(ours[name], value)
    elif isinstance(released, list):
        for pair in zip(ours, released, strict=True):
            assert_same(*pair)
    elif isinstance(released, float) and released < 1e9:  # times must be exact
        assert ours == pytest.approx(released, rel=TOLERANCE, abs=TOLERANCE)
    else:
        assert ours == released


@pytest.mark.parametrize("restarts", [0, 1])
def test_the_daemon_carries_on_in_mid_incident_as_the_release_did(tmp_path, restarts):
    site = Site(kafka := FakeKafka(random.Random(0)), "test", tmp_path)
    site.model_path, site.now = MODEL, RELEASED["clock"]
    kafka.logs[site.topics.state, 0] = [(key.encode(), base64.b64decode(text)) for key, text in RELEASED["state"]]
    kafka.offsets[0] = RELEASED["offset"], RELEASED["metadata"]
    covered = [(None, None)] * json.loads(RELEASED["metadata"])["replay_from"]
    records = covered + [(key.encode(), value.encode()) for key, value in RELEASED["input"]]
    if restarts:  # which writes the state again, in today's format
        kafka.logs[site.topics.input, 0] = records[: RELEASED["offset"]]
        site.start().catch_up().stop()
    kafka.logs[site.topics.input, 0] = records
    daemon = site.start().catch_up()

    assert daemon.value("lkis_restored_streams_total") == 4
    assert daemon.outcome("state_other_model") == daemon.outcome("state_unreadable") == 0
    assert_same(site.alarms(), RELEASED["alarms_after"])
    assert {alarm["id"] for alarm in site.alarms()} == {alarm["id"] for alarm in RELEASED["alarms_before"]}
    scores = site.scores()
    assert {event["model"] for event in scores} == {RELEASED["model"]}
    rows = [[each["stream"], each["source"]["offset"], each["alarm"], each["score"], each["phi"]] for each in scores]
    assert_same(rows, RELEASED["scores_after"])


IDS = {
    "detection/fixtures/v1-default.lkis": "80884161f542",
    "detection/fixtures/v1-paper.lkis": "0a2088292a6d",
    "service/fixtures/state-1.lkis": "c9b529da230b",
    "service/fixtures/release-0.1.0.lkis": "5044b0f417d4",
}


@pytest.mark.parametrize("file", IDS)
def test_a_released_model_keeps_its_id(file):
    assert lkis_stream.load(TESTS / file).id == IDS[file]


@pytest.mark.parametrize("file", IDS)
def test_a_released_model_keeps_its_id_when_saved_again(tmp_path, file):
    lkis_stream.load(TESTS / file).save(tmp_path / "copy.lkis")
    assert lkis_stream.load(tmp_path / "copy.lkis").id == IDS[file]


@pytest.mark.parametrize("start_from", ["earliest", "latest"])
def test_state_of_the_release_says_where_to_go_on_when_the_offsets_have_expired(tmp_path, start_from):
    site = Site(kafka := FakeKafka(random.Random(0)), "test", tmp_path)
    site.model_path, site.now = MODEL, RELEASED["clock"]
    kafka.logs[site.topics.state, 0] = [(key.encode(), base64.b64decode(text)) for key, text in RELEASED["state"]]
    covered = [(None, None)] * json.loads(RELEASED["metadata"])["replay_from"]
    kafka.logs[site.topics.input, 0] = covered + [(key.encode(), value.encode()) for key, value in RELEASED["input"]]
    assert site.start(kafka={"start_from": start_from}).catch_up().outcome("offset_lost") == 1
    assert_same(site.alarms(), RELEASED["alarms_after"])
    offsets = [event["source"]["offset"] for event in site.scores()]
    # The daemon was killed one sample after its last save, and its state cannot say that this one was published.
    assert offsets == [RELEASED["offset"] - 1, *(offset for _, offset, *_ in RELEASED["scores_after"])]
