import msgspec
import pytest

import lkis_stream
from lkis_stream.catalogue.catalogue import KEPT_ACCEPTED, KEPT_CANDIDATES
from lkis_stream.detection.model.file import encode
from tests.learning.plant import Machine
from tests.service.rig import model


def publish(plant, other, accepted=True, file=None):
    fields = {"model": other.id, "created": plant.now, "reason": "schedule", "accepted": accepted}
    plant.catalogue().publish(msgspec.structs.replace(plant.candidates()[0], **fields), file or encode(other))
    plant.run([plant.pump], 5)


@pytest.mark.parametrize(
    "damage", [lambda file: file[:-9], lambda file: file[:-1] + b"\x01", lambda _: encode(model(1))]
)
def test_a_damaged_model_is_refused_and_the_earlier_one_serves_even_after_a_restart(plant, damage):
    first = plant.model_of("pump")
    publish(plant, model(), file=damage(encode(model())))
    assert plant.metric("lkis_outcomes_total", kind="model_refused") == 1
    plant.start_daemon()
    plant.run([plant.pump], 5)
    assert plant.model_of("pump") == first and len(plant.events("scores")) == 85


def test_a_newer_model_takes_over_an_incident_which_outlasts_a_restart_and_a_rollback(plant):
    first, (times, values) = plant.model_of("pump"), Machine(period=1).rows(2_000)
    plant.pump.level = 4
    plant.run([plant.pump], 20)
    publish(plant, other := lkis_stream.train(values, times=times, channels=["c0", "c1"]))
    plant.start_daemon()
    plant.run([plant.pump], 200)
    assert plant.story() == ["firing"] and plant.model_of("pump") == other.id
    plant.catalogue().write([("withdrawn", other.id, plant.now)])
    plant.run([plant.pump], 200)
    assert plant.story() == ["firing"] and plant.model_of("pump") == first
    plant.catalogue().write([("withdrawn", other.id, None)])
    plant.pump.level = 0
    plant.run([plant.pump], 300)
    assert plant.story() == ["firing", "recovered"] and plant.model_of("pump") == other.id
    assert plant.learner.fleet.shadow.pipeline.model_of(0).model.id == other.id


def test_old_candidates_are_deleted_but_not_the_latest_accepted(plant):
    catalogue, first = plant.catalogue(), plant.candidates()[0]
    for number in range(20):
        catalogue.publish(msgspec.structs.replace(first, model=f"m{number}", accepted=number < 5), b"file")
    kept = [each.model for each in catalogue.candidates[first.family]]
    assert kept == [f"m{n}" for n in (*range(5 - KEPT_ACCEPTED, 5), *range(20 - KEPT_CANDIDATES, 20))]
    latest = dict(plant.kafka.logs["lkis.models", 0])
    assert sum(value is not None for key, value in latest.items() if b'"part"' in key) == len(kept)


def test_compaction_changes_nothing_and_strangers_are_passed_over(plant):
    publish(plant, model())
    publish(plant, model(1), accepted=False)
    log = plant.kafka.logs["lkis.models", 0]
    last = {key: at for at, (key, _) in enumerate(log)}
    log[:] = [*(log[at] for at in sorted(last.values())), (None, b"x"), (b'["measurements","candidate","x"]', b"\xff")]
    plant.start_daemon()
    plant.feed(plant.pump, 5)
    plant.score()
    assert plant.model_of("pump") == model().id


def test_an_emptied_topic_leaves_the_model_in_service_until_the_learner_has_another(plant):
    plant.kafka.logs["lkis.models", 0].clear()
    plant.feed(plant.pump, 10)
    plant.score()
    plant.run([plant.pump], 100)
    assert len(plant.events("scores")) == 185 and plant.catalogue().members.keys() == {"pump"}
    assert plant.verdicts() == [("first", True)]
