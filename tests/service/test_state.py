"""The stored formats. `python -m tests.service.test_state` writes the fixture of the current version."""

import base64
import json
import random
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

import lkis_stream
from bench.chaos.workload import START, healthy
from lkis_stream.errors import StateError
from lkis_stream.service.durability.state_topic import (
    VERSION,
    Checkpoint,
    Progress,
    StateKeys,
    decode_stream,
    encode_stream,
)
from tests.service.fake_kafka import FakeKafka
from tests.service.rig import MID_INCIDENT, Site, signal

FIXTURES = Path(__file__).parent / "fixtures"


def send_history(site):
    site.send("quiet", range(3))
    site.send("pump", range(MID_INCIDENT))


def write_fixture():
    """One stream in mid-incident with input left to reread, one silent, and one only just admitted."""
    with tempfile.TemporaryDirectory() as folder:
        site = Site(FakeKafka(random.Random(0)), "test", Path(folder))
        history = healthy(400, 2, np.random.default_rng(0))  # a short history makes a small file
        options = {"channels": ["c0", "c1"], "delay": 6, "observables": 4, "hidden": 8, "epochs": 20}
        lkis_stream.train(history, times=START + np.arange(400), **options).save(site.model_path)
        send_history(site)
        daemon = site.start(streams={"silent_after": 10}).catch_up().wait(6)
        site.send("pump", range(MID_INCIDENT, MID_INCIDENT + 3))
        site.send("new", range(1))
        daemon.catch_up().wait(6)
        latest = {record.key.decode(): base64.b64encode(record.value).decode() for record in site.records("state")}
        offset, note = site.client.offsets[0]
        note = json.dumps(json.loads(note) | {"state_from": 0})  # as only the latest records are kept here
        ids = sorted(alarm["id"] for alarm in site.alarms())
        stored = {"state": latest, "offset": offset, "metadata": note, "open_incidents": ids, "clock": site.now}
        FIXTURES.mkdir(exist_ok=True)
        (FIXTURES / f"state-{VERSION}.json").write_text(json.dumps(stored, indent=1) + "\n")
        shutil.copy(site.model_path, FIXTURES / f"state-{VERSION}.lkis")


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_state_of_every_version_resumes(tmp_path, version):
    stored = json.loads((FIXTURES / f"state-{version}.json").read_text())
    site = Site(kafka := FakeKafka(random.Random(0)), "test", tmp_path)
    site.model_path, site.now = FIXTURES / f"state-{version}.lkis", stored["clock"]
    kafka.logs[site.topics.state, 0] = [(key.encode(), base64.b64decode(text)) for key, text in stored["state"].items()]
    kafka.offsets[0] = stored["offset"], stored["metadata"]
    send_history(site)
    site.send("pump", range(MID_INCIDENT, MID_INCIDENT + 3))
    site.send("new", range(1))

    site.send("quiet", [3])
    site.send("pump", range(MID_INCIDENT + 3, 500))
    daemon = site.start().catch_up()

    assert daemon.value("lkis_restored_streams_total") == 3
    assert site.story() == [("silence", "recovered"), ("anomaly", "recovered")]
    assert sorted(alarm["id"] for alarm in site.alarms()) == stored["open_incidents"]
    offline = lkis_stream.load(site.model_path).detect(signal()[:500], times=START + np.arange(500))
    scores = [event["score"] for event in site.scores("pump")]
    assert None not in scores
    # The stored averages are those of the release that wrote them, and fade.
    assert scores[-100:] == pytest.approx(offline.score[-100:], rel=0.05)


def test_damaged_and_newer_records_are_refused():
    record = encode_stream(Progress(1, 2, 3.0, 4.0, 5, 6.0), b"engine")
    assert decode_stream(record) == (Progress(1, 2, 3.0, 4.0, 5, 6.0), b"engine")
    for value, cause in [(record[:20], "cut short"), (b"\x02" + record[1:], "format"), (b"", "format")]:
        with pytest.raises(StateError, match=cause):
            decode_stream(value)


def test_foreign_offset_metadata_is_no_checkpoint():
    newer = Checkpoint(version=VERSION + 1, owner="a", reread_from=1, state_from=2, streams=3).encode()
    assert [Checkpoint.decode(text) for text in ("", "consumer-1", "{}", newer)] == [None] * 4


def test_services_sharing_a_state_topic_do_not_see_each_other():
    key = StateKeys("group", "input").key("pump")
    owners = [("group", "input"), ("group", "input2"), ("grou", "pinput")]
    assert [StateKeys(*owner).stream(key) for owner in owners] == ["pump", None, None]


if __name__ == "__main__":
    write_fixture()
