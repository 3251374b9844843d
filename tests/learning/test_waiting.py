"""A stream without a model always has a reason, in the log, in the metrics and in `models`."""

import tracemalloc

import numpy as np
import pytest

from lkis_stream.cli.models import _learner_lines
from tests.learning.plant import START, Machine, Plant


def told(plant, caplog, reason):
    plant.turn()
    plant.now += 60
    plant.turn()
    plant.score()
    assert plant.metric("lkis_streams_waiting", reason=reason) > 0
    (cause,) = (each for each in plant.catalogue().status.causes if each.reason == reason)
    assert caplog.text.count(cause.advice) >= 1 and cause.advice in "\n".join(_learner_lines(plant.catalogue()))
    return cause.advice


def test_a_key_that_is_new_in_every_record(caplog):
    plant = Plant()
    for number in range(200):
        plant.send_records(f"{number:08x}", [{"timestamp": START + number, "host": "web1", "load": 1.5}])
    assert "input.stream" in told(plant, caplog, "changing_key")


def test_a_large_fleet_with_fixed_keys_only_needs_patience():
    plant = Plant()
    plant.run([Machine(f"m{number}") for number in range(200)], 2, step=1)
    assert [each.reason for each in plant.catalogue().status.causes] == ["collecting"]


@pytest.mark.parametrize("key", ["", "web1"])
def test_records_that_cannot_be_read(caplog, key):
    plant = Plant()
    plant.send_records(key, [b"{broken"] * 40)
    assert "JSON" in told(plant, caplog, "unreadable")


def test_patterns_that_leave_no_channel(caplog):
    plant = Plant(learn={"columns": "temp*"})
    plant.feed(Machine(), 40)
    assert "learn.columns" in told(plant, caplog, "none_chosen")


def test_more_streams_than_the_limit(caplog):
    plant = Plant(learn={"max_streams": 1})
    plant.run([Machine("a"), Machine("b")], 10)
    assert "learn.max_streams" in told(plant, caplog, "stream_limit")


def test_a_rejection_names_the_channels_and_the_remedy(caplog):
    plant, pump = Plant(), Machine()
    plant.feed(pump, 320)
    pump.level = np.array([0, 9.0])
    plant.feed(pump, 60)
    advice = told(plant, caplog, "rejected")
    assert "because of 'pressure'" in advice and "learn.ignore" in advice


def test_thousands_of_names_that_hardly_repeat_take_little_memory_and_stop_no_other_stream(caplog):
    plant = Plant()
    plant.send_records("odd", ({"timestamp": START + n, "tag": f"t{n % 9_000}", "value": n} for n in range(17_000)))
    tracemalloc.start()
    plant.input.read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    plant.feed(Machine(), 320)
    assert "learn.ignore" in told(plant, caplog, "too_many_channels")
    assert peak < 200 << 20 and plant.model_of("pump")


def test_the_statuses_of_1_000_waiting_streams_add_under_50_megabytes_a_day():
    plant = Plant()
    plant.run([Machine(f"host-{number:04}") for number in range(1_000)], 5)
    log = plant.kafka.logs[plant.config.topics.models, 0]
    before = len(log)
    for _ in range(600):
        plant.now += 1
        plant.learner.report()
    assert 0 < sum(len(value) for _, value in log[before:]) * 144 < 50e6
