"""The state, models and control topics as release 51be81c wrote them. Never write this fixture again.

Its daemon was stopped with `pump` in an incident, `fan` at a level of its own, `mixer` at one that an operator had
accepted, and `valve` under a mute that has 140 rows to run.
"""

import base64
import gzip
import json
from pathlib import Path

import pytest

from tests.learning.plant import Machine, Plant

RELEASED = json.loads(gzip.decompress((Path(__file__).parent / "fixtures/release-51be81c.json.gz").read_bytes()))


def decoded(record):
    return tuple(map(base64.b64decode, record))


@pytest.fixture
def plant():
    plant = Plant(learn={"budget": 0})
    kafka, topics, offset = plant.kafka, plant.config.topics, RELEASED["offset"]
    for role, records in RELEASED["topics"].items():
        kafka.logs[getattr(topics, role), 0] = list(map(decoded, records))
    kafka.logs[topics.input, 0] = [(None, None)] * (offset - 1) + [decoded(RELEASED["last_record"])]
    kafka.stamps[topics.input, 0, offset - 1] = RELEASED["last_stamp"]
    plant.now, kafka.offsets[0] = RELEASED["clock"], (offset, RELEASED["metadata"])
    plant.start_daemon()
    machines = Machine("pump", level=4), Machine("fan", level=50, size=8), Machine("valve"), Machine("mixer", level=5)
    plant.machines = {machine.name: machine for machine in machines}
    for machine in machines:
        machine.row = RELEASED["rows"]
    return plant


def go_on(plant, rows, **levels):
    for name, machine in plant.machines.items():
        machine.level = levels.get(name, machine.level)
        plant.feed(machine, rows)
    plant.score()


def test_the_incident_stays_open_until_its_fault_is_over_and_no_other_opens(plant):
    go_on(plant, 300)
    assert plant.story() == [] and plant.metric("lkis_restored_streams_total") == 4
    assert {event["model"] for event in plant.events("scores")} == {RELEASED["model"]}
    go_on(plant, 600, pump=0)
    (ended,) = plant.events("alarms")
    assert (ended["id"], ended["resolution"]) == (RELEASED["alarms"][-1]["id"], "recovered")


def test_faults_are_caught_soon_after_the_upgrade_and_the_mute_still_holds(plant):
    go_on(plant, 30)
    go_on(plant, 20, fan=75, valve=3, mixer=8)
    assert sorted(event["stream"] for event in plant.events("alarms")) == ["fan", "mixer"]
    go_on(plant, 120)
    assert plant.story("valve") == ["firing"]
