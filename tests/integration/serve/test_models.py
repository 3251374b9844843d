"""Reloading and routing models under a running daemon."""

import json

import pytest

from bench.chaos.workload import START
from lkis_stream.formats.model_folder import FALLBACK, file_name
from tests.service.rig import MID_INCIDENT, model

OTHER_CHANNELS = ("flow", "level", "heat")


@pytest.fixture
def folder(site):
    site.model_path = site.model_path.parent / "models"
    site.model_path.mkdir()
    return site.model_path


def test_a_replaced_model_takes_over_the_buffer_and_the_incident(site):
    site.send("pump", range(MID_INCIDENT))
    daemon = site.start().catch_up()
    model(seed=1).save(site.model_path)
    site.now += 3
    site.send("pump", range(MID_INCIDENT, 500))
    assert daemon.catch_up().outcome("model_reloaded") == 1
    scores = site.scores()
    assert [event["model"] for event in scores] == [model().id] * MID_INCIDENT + [model(seed=1).id] * 335
    assert scores[MID_INCIDENT]["phi"] is not None
    opened, resolved = site.alarms()
    assert (resolved["id"], resolved["resolution"]) == (opened["id"], "recovered")
    assert [loaded.model.id for loaded in daemon.wait(3).loop.models.in_use.values()] == [model(seed=1).id]


def test_a_broken_or_missing_file_is_refused_once_and_the_old_model_goes_on(site, caplog):
    site.send("pump", range(MID_INCIDENT))
    daemon = site.start().catch_up()
    site.model_path.write_bytes(site.model_path.read_bytes()[:100])
    assert daemon.wait(3).wait(3).outcome("model_refused") == 1
    assert str(site.model_path) in caplog.text
    site.model_path.unlink()
    site.send("pump", range(MID_INCIDENT, 400))
    assert daemon.wait(3).wait(3).outcome("model_refused") == 2
    site.assert_equals_detect()


def test_a_folder_routes_by_key_and_follows_its_files(site, folder):
    odd = "../hall 2/tank"
    model().save(folder / FALLBACK)
    model(channels=OTHER_CHANNELS).save(folder / file_name(odd))
    daemon = site.start()

    def send_and_see(start):
        site.send("pump", range(start, start + 48))
        site.send(odd, range(start, start + 48), names=OTHER_CHANNELS)
        daemon.catch_up()
        return [site.scores(stream)[-1]["model"] for stream in ("pump", odd)]

    assert send_and_see(0) == [model().id, model(channels=OTHER_CHANNELS).id]
    model(seed=1).save(folder / "pump.lkis")
    daemon.wait(3)
    assert send_and_see(48)[0] == model(seed=1).id
    (folder / "pump.lkis").unlink()
    daemon.wait(3).wait(3)
    assert send_and_see(96)[0] == model().id
    assert tuple(site.scores(odd)[-1]["forecast"]) == OTHER_CHANNELS
    assert (len(site.scores()), site.records("dead_letters")) == (288, [])


def test_without_a_fallback_strangers_are_dead_lettered(site, folder):
    model().save(folder / "pump.lkis")
    model().save(folder / "fan.lkis")
    site.send("pump", range(MID_INCIDENT))
    site.send("stranger", range(2))
    site.send("alien", range(1), names=OTHER_CHANNELS)
    daemon = site.start().catch_up()
    assert daemon.value("lkis_rejects_total", reason="no_model") == len(site.records("dead_letters")) == 3
    (folder / "pump.lkis").unlink()
    daemon.wait(3).wait(3)
    assert site.story() == [("anomaly", "firing"), ("anomaly", "evicted")]


def test_a_record_for_two_models_with_other_channels_is_dead_lettered(site, folder):
    model().save(folder / FALLBACK)
    model(channels=OTHER_CHANNELS).save(folder / "tank.lkis")
    samples = [{"id": name, "timestamp": START, "c0": 1, "c1": 1, "flow": 1} for name in ("pump", "tank")]
    site.send_raw("site", [json.dumps(samples).encode()])
    site.start(input={"stream": "id"}).catch_up()
    assert [event["stream"] for event in site.scores()] == ["pump"]
    assert len(site.records("dead_letters")) == 1
