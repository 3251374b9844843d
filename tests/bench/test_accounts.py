"""The check of a chaos run with learned models must be able to fail."""

import json

import pytest

from bench.chaos.accounts import count, forecast, lasting
from bench.chaos.checker import Tally
from tests.learning.plant import START, Machine, Plant


@pytest.fixture(scope="module")
def topics():
    plant, pump = Plant(), Machine()
    plant.run([pump], 400)
    plant.run([pump], 10, noise=3)
    plant.run([pump], 90)
    roles = ("input", "scores", "alarms", "dead_letters")
    return {role: plant.kafka.records(getattr(plant.config.topics, role), 0) for role in roles}


@pytest.mark.parametrize(
    ("role", "spoil", "wrong"),
    [
        ("scores", lambda records: records, {}),
        ("scores", lambda records: records[:9] + records[10:], {"scores": (1, 0, 0)}),
        ("scores", lambda records: records[100:], {"scores": (25, 0, 0)}),
        ("scores", lambda records: records + records[-1:], {"scores": (0, 1, 0)}),
        ("alarms", lambda records: records[:1], {"alarms": (1, 0, 0)}),
        ("alarms", lambda records: [], {"alarms": (1, 0, 0)}),
        ("alarms", lambda records: records[:1] + records, {"alarms": (0, 1, 0)}),
    ],
)
def test_what_is_lost_repeated_or_left_open_is_counted(topics, role, spoil, wrong):
    tallies = count(*(topics | {role: spoil(topics[role])}).values(), START + 60 * 300)
    counts = {name: (each.lost, each.repeated, each.different) for name, each in tallies.items()}
    assert {name: each for name, each in counts.items() if any(each)} == wrong


def test_a_lasting_fault_that_is_missed_or_called_recovered_and_an_unwatched_channel_are_counted(topics):
    onsets = {"pump": START + 60 * 399, "other": START}
    assert lasting(onsets, topics["alarms"]) == Tally(2, lost=1, repeated=0, different=1)
    assert lasting(onsets, topics["alarms"][:1]).different == 0
    assert forecast(["flow", "heat"], topics["scores"]).lost == 1


def test_an_incident_that_opens_in_a_catch_up_is_announced_although_its_first_scores_were_calm(topics):
    events = [json.loads(record.value) for record in topics["scores"]]
    first = next(row for row, event in enumerate(events) if event["alarm"])
    scores = list(topics["scores"])
    scores[first] = scores[first]._replace(value=json.dumps(events[first] | {"alarm": False}).encode())
    for alarms, lost in ((topics["alarms"], 0), ([], 1)):
        assert count(topics["input"], scores, alarms, topics["dead_letters"], START + 60 * 300)["alarms"].lost == lost
