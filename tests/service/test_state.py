"""The stored formats. `python -m tests.service.test_state` writes the current version's fixture, if it is new."""

import base64
import json
import random
import shutil
import struct
import tempfile
from pathlib import Path

import numpy as np
import pytest

import lkis_stream
from bench.chaos.workload import START, healthy
from bench.fake_kafka import FakeKafka
from lkis_stream.detection.engine.state import Block, StateStore
from lkis_stream.errors import StateError
from lkis_stream.service.blocks import SAVED
from lkis_stream.service.durability.state_topic import (
    CHECKPOINT_VERSION,
    VERSION,
    Checkpoint,
    StateKeys,
    encode_streams,
    load_stream,
)
from tests.service.rig import MID_INCIDENT, Site, model, signal

FIXTURES = Path(__file__).parent / "fixtures"


def send_history(site):
    site.send("quiet", range(3))
    site.send("pump", range(MID_INCIDENT))


def write_fixture(fixtures=FIXTURES):
    """One stream in mid-incident with input left to reread, one silent, and one only just admitted."""
    if existing := sorted(fixtures.glob(f"state-{VERSION}.*")):
        raise FileExistsError(f"{existing[0]} stands for what users have stored, and is never written again")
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
        (fixtures / f"state-{VERSION}.json").write_text(json.dumps(stored, indent=1) + "\n")
        shutil.copy(site.model_path, fixtures / f"state-{VERSION}.lkis")


def test_a_fixture_is_never_written_again(tmp_path):
    (tmp_path / f"state-{VERSION}.json").write_text("released")
    with pytest.raises(FileExistsError):
        write_fixture(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["released"]


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_state_of_every_version_resumes(tmp_path, version):
    fixtures = FIXTURES
    if version == VERSION and not (fixtures / f"state-{version}.json").exists():  # not released yet
        write_fixture(fixtures := tmp_path)
    stored = json.loads((fixtures / f"state-{version}.json").read_text())
    site = Site(kafka := FakeKafka(random.Random(0)), "test", tmp_path)
    site.model_path, site.now = fixtures / f"state-{version}.lkis", stored["clock"]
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


def filled(blocks, count=1):
    store, rng = StateStore(blocks), np.random.default_rng(0)
    for slot in [store.add() for _ in range(count)]:
        for block in blocks:
            store[block.name][slot : slot + 1].view(np.uint8).flat = rng.integers(0, 256, block.nbytes)
    return store


@pytest.mark.parametrize("slots", [[1], [2, 0, 1]])
def test_every_saved_block_comes_back(slots):
    store, other = filled(SAVED, 3), filled(SAVED)
    for slot, record in zip(slots, encode_streams(store, slots, [b"engine"] * len(slots)), strict=True):
        assert load_stream(other, 0, record) == b"engine"
        assert other.dump(0) == store.dump(slot)


def test_a_block_can_be_added_without_a_new_format():
    old, new = filled(SAVED), filled([Block("added", np.int16, (2,), initial=7), *SAVED])
    load_stream(new, 0, encode_streams(old, [0], [b""])[0])
    assert new["added"][0].tolist() == [7, 7]
    assert [new[block.name].tobytes() for block in SAVED] == [old[block.name].tobytes() for block in SAVED]


def test_every_field_of_format_1_reaches_its_block():
    store = filled(SAVED)
    assert load_stream(store, 0, struct.pack("<BqqddqdB", 1, 10, 2, 3.0, 4.0, 5, 6.0, 2) + b"engine") == b"engine"
    rows = [store[name].item(0) for name in ("progress", "anomaly", "silence", "thinning")]
    assert rows == [(10, 4.0, 9, 3.0, 4.0), (5, 6.0), 2, 2]


def test_damaged_and_newer_records_are_refused():
    (record,) = encode_streams(store := filled(SAVED), [0], [b"engine"])
    cut_short = [(value, "cut short") for value in (record[:3], record[:20], b"\x01" + bytes(19))]
    for value, cause in [*cut_short, (bytes([VERSION + 1]) + record[1:], "format"), (b"", "format")]:
        with pytest.raises(StateError, match=cause):
            load_stream(store, 0, value)


def test_foreign_offset_metadata_is_no_checkpoint():
    newer = Checkpoint(version=CHECKPOINT_VERSION + 1, owner="a", reread_from=1, state_from=2, streams=3).encode()
    assert [Checkpoint.decode(text) for text in ("", "consumer-1", "{}", newer)] == [None] * 4


def test_services_sharing_a_state_topic_do_not_see_each_other():
    key = StateKeys("group", "input").key("pump")
    owners = [("group", "input"), ("group", "input2"), ("grou", "pinput")]
    assert [StateKeys(*owner).stream(key) for owner in owners] == ["pump", None, None]


if __name__ == "__main__":
    write_fixture()


@pytest.mark.parametrize("reread", [0, 1, 2])
def test_a_restart_under_a_model_with_a_channel_more_scores_each_sample_once_and_at_once(site, reread):
    site.send("pump", range(100))
    site.start().catch_up().stop()
    site.send("pump", range(100, 100 + reread))
    site.start().catch_up().close()
    model(channels=("c0", "c1", "c2")).save(site.model_path)
    site.send("pump", [100 + reread])
    site.start().catch_up()
    assert [event["source"]["offset"] for event in site.scores()] == list(range(101 + reread))
