"""The learner's own loop, while its topics are deleted, cut or written to by strangers."""

import json
import time
from types import SimpleNamespace

import msgspec
import pytest
from typer.testing import CliRunner

from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.cli.main import build_app
from lkis_stream.detection.model.file import encode
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.kafka.errors import BrokerRefused
from lkis_stream.learning import process
from tests.service.rig import model
from tests.service.test_odd_orders import DEEP, GARBAGE

MODELS, CONTROL = "lkis.models", "lkis.control"


class Finished(Exception):
    pass


@pytest.fixture
def learn(plant, monkeypatch):
    """Runs a learner. Each of the steps is taken in one of its pauses, and two more rounds follow."""

    def learn(*steps):
        left = [*steps, lambda: None, lambda: None]

        def sleep(seconds):
            if not left:
                raise Finished
            if seconds >= 1:
                left.pop(0)()

        monkeypatch.setattr(process, "connect", lambda settings: plant.kafka)
        monkeypatch.setattr(process, "threadpool_limits", lambda threads: None)
        monkeypatch.setattr(process, "time", SimpleNamespace(**vars(time) | {"sleep": sleep}))
        with pytest.raises(Finished):
            process.run(plant.config)

    return learn


def publish(plant, other):
    candidate = msgspec.structs.replace(plant.catalogue().choices(family(plant))[0], model=other.id, reason="schedule")
    plant.catalogue().publish(candidate, encode(other))


def family(plant):
    return plant.catalogue().members["pump"]


def scored_by(plant):
    plant.feed(plant.pump, 5)
    plant.score()
    return plant.model_of("pump")


def offset_of(plant, text):
    return max(at for at, (key, _) in enumerate(plant.kafka.logs[MODELS, 0]) if text in key)


@pytest.mark.parametrize("loss", ["deleted", "emptied", "cut in the model", "cut before the model"])
def test_the_model_in_service_and_its_pin_are_published_again(plant, learn, loss, caplog):
    kafka, name = plant.kafka, family(plant)
    publish(plant, model())
    publish(plant, model(1))
    plant.catalogue().write([("pin", name, model().id)])

    def lose():
        part = offset_of(plant, f"{model().id}/0".encode())
        if loss == "deleted":
            kafka.delete_topic(MODELS)
            kafka.delete_topic(CONTROL)
        else:
            cuts = {"emptied": len(kafka.logs[MODELS, 0]), "cut in the model": part + 1, "cut before the model": part}
            kafka.firsts[MODELS, 0] = cuts[loss]
        assert scored_by(plant) == model().id

    assert scored_by(plant) == model().id
    learn(lose)
    catalogue = plant.catalogue()
    assert catalogue.pins == {name: model().id} and catalogue.members == {"pump": name} and name in catalogue.families
    expected = [model().id, model(1).id] if loss.startswith("cut") else [model().id]
    assert [catalogue.load(each).id for each in catalogue.candidates[name]] == expected
    assert kafka.configs[MODELS]["cleanup.policy"] == "compact" and CONTROL in kafka.counts
    assert "only what it holds now counts" in caplog.text and "is mended" in caplog.text
    plant.start_daemon()
    assert scored_by(plant) == model().id


def test_a_learner_that_starts_after_a_cut_replaces_the_model_that_it_cannot_read(plant, learn):
    plant.kafka.firsts[MODELS, 0] = offset_of(plant, b'"candidate"')
    learn()
    catalogue = plant.catalogue()
    (candidate,) = catalogue.candidates[family(plant)]
    assert catalogue.load(candidate).channels == ("c0", "c1")


def test_a_learner_that_may_not_create_the_control_topic_goes_on(plant, learn, monkeypatch, caplog):
    def refuse(*arguments, **options):
        raise BrokerRefused("not authorized")

    plant.kafka.delete_topic(CONTROL)
    monkeypatch.setattr(plant.kafka, "create_topic", refuse)
    before = plant.catalogue().status.time
    learn()
    assert plant.catalogue().status.time > before and caplog.text.count("goes on without orders") == 1


def test_a_pin_goes_even_if_its_tombstone_was_never_seen(plant):
    first = scored_by(plant)
    publish(plant, model())
    plant.catalogue().write([("pin", family(plant), first)])
    assert scored_by(plant) == first
    plant.catalogue().write([("pin", family(plant), None), ("stream", "fan", family(plant))])
    plant.kafka.compact(MODELS)
    assert scored_by(plant) == model().id


def test_a_reader_that_is_up_to_date_reads_only_what_is_new(plant):
    (catalogue := Catalogue(CompactedTopic(plant.kafka, MODELS), "measurements")).refresh()
    plant.catalogue().write([("pin", "kind", "model")])
    plant.kafka.compact(MODELS)
    assert catalogue.topic.news(lambda entry: entry.value) == ({b'["measurements","pin","kind"]': b'"model"'}, 0, 0)


def test_garbage_stops_no_daemon_no_learner_and_no_command(plant, learn, monkeypatch):
    first, name, log = scored_by(plant), family(plant), plant.kafka.logs[MODELS, 0]
    candidate = msgspec.to_builtins(plant.candidates()[0])
    odd = {
        "status": {"time": 1e300, "learning": {"0": 10**30}},
        "family": {"name": "x", "channels": [], "statuses": [], "period": -1},
        "candidate": candidate | {"model": "absent", "parts": 10**15, "created": 1e300},
    }
    for sort in ("family", "stream", "candidate", "pin", "withdrawn", "status"):
        values = [*GARBAGE, json.dumps(odd[sort]).encode()] if sort in odd else GARBAGE
        keys = (json.dumps(["measurements", sort, "" if sort == "status" else f"x{n}"]) for n in range(len(values)))
        log.extend(zip(map(str.encode, keys), values, strict=True))
    log.extend([(DEEP, DEEP), (b'["measurements","pin",' + DEEP + b"]", b'"x"')])
    plant.kafka.logs[CONTROL, 0].extend((None, value) for value in GARBAGE)
    plant.start_daemon()
    assert scored_by(plant) == first and plant.metric("lkis_streams", state="learning") == 0
    monkeypatch.setattr("lkis_stream.cli.support.topics.connect", lambda settings: plant.kafka)
    result = CliRunner().invoke(build_app(), ["models"], catch_exceptions=False)
    assert result.exit_code == 0 and name in result.stdout and first in result.stdout
    learn()
    assert plant.catalogue().status.learning == {} and plant.catalogue().choices(name)[0].model == first
