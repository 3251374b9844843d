"""A change of model changes no incident."""

from functools import cache

import numpy as np
import pytest

import lkis_stream
from lkis_stream.detection.engine.adaptive.signals import DRIFT

START, PERIOD, CHANNELS = 1_700_000_000.0, 300.0, ("latency", "requests", "cpu")
QUICK = {"epochs": 2, "restarts": 1, "accept_after": "never"}


def host(first, rows, size=1.0, seed=0):
    steps, rng = first + np.arange(rows), np.random.default_rng([first, seed])
    load = 1 + 0.3 * np.sin(2 * np.pi * steps / 288)
    values = np.column_stack([80 + 10 * load, 500 * load, 30 * load]) * rng.normal(1, 0.02, (rows, 3))
    return START + PERIOD * steps, size * values


@cache
def trained(rows, sizes=(1.0,), channels=CHANNELS, doubled_from=None):
    times, values = map(list, zip(*(host(0, rows, size, seed + 1) for seed, size in enumerate(sizes)), strict=True))
    if doubled_from:
        values[0][doubled_from:, 0] *= 2
    columns = [CHANNELS.index(name) for name in channels]
    return lkis_stream.train([each[:, columns] for each in values], times=times, channels=channels, **QUICK)


class Stream:
    def __init__(self, model, size=1.0):
        self.engine, self.size, self.row, self.story = model.engine(1), size, 2_000, []
        self.engine.add()

    def run(self, rows, factors=1.0, muted=False):
        times, values = host(self.row, rows, self.size)
        values = (values * factors)[:, [CHANNELS.index(name) for name in self.engine.model.channels]]
        positions, self.row = self.row + np.arange(rows), self.row + rows
        scored = self.engine.step(np.zeros(rows, np.int64), times, values, positions, np.full(rows, muted))
        self.story += [change.resolution or change.channels[0].name for change in scored.transitions]
        return scored

    def swap(self, model):
        snapshot, self.engine = self.engine.snapshot(0), model.engine(1)
        assert not self.engine.restore(self.engine.add(), snapshot)


DOUBLED, FLEET, OTHER_FLEET = [2, 1, 1], (1.0, 3.0, 0.2), (5.0, 1.0, 0.4)
SWAPS = {
    "a longer history": (1.0, (900,), (1_800,)),
    "a first calendar": (1.0, (400,), (1_800,)),
    "back to no calendar": (1.0, (1_800,), (400,)),
    "another fleet": (2.0, (900, FLEET), (1_800, OTHER_FLEET)),
    "a fleet's first calendar": (2.0, (400, FLEET), (1_800, OTHER_FLEET)),
    "a model of its own": (2.0, (900, FLEET), (1_800, (2.0,))),
    "a stranger's model": (1.0, (900,), (1_800, (7.0,))),
    "a channel more": (1.0, (900, (1.0,), CHANNELS[:2]), (1_800, (1.0,), CHANNELS[::-1])),
    "a channel less": (1.0, (900,), (1_800, (1.0,), CHANNELS[1::-1])),
}
swaps = pytest.mark.parametrize(("size", "old", "new"), SWAPS.values(), ids=SWAPS)


@swaps
def test_a_lasting_fault_stays_one_incident_through_a_swap_and_a_rollback(size, old, new):
    stream = Stream(trained(*old), size)
    stream.run(700)
    stream.run(50, DOUBLED)
    for model in (new, old, new):
        stream.swap(trained(*model))
        assert stream.run(150, DOUBLED).alarm.all()
    stream.run(100)
    assert stream.story == ["latency", "recovered"]


@swaps
def test_a_fault_that_outlasts_a_mute_alarms_although_the_model_changed_meanwhile(size, old, new):
    stream = Stream(trained(*old), size)
    stream.run(700)
    stream.run(50, DOUBLED, muted=True)
    stream.swap(trained(*new))
    stream.run(50, DOUBLED, muted=True)
    stream.run(100, DOUBLED)
    assert stream.story == ["latency"]


@swaps
def test_a_healthy_stream_stays_quiet_and_is_watched(size, old, new):
    stream = Stream(trained(*old), size)
    stream.run(700)
    stream.swap(trained(*new))
    stream.run(400)
    assert stream.story == []
    stream.run(20, DOUBLED)
    assert stream.story == ["latency"]


def test_a_fleet_member_is_watched_from_the_first_row_after_a_swap():
    stream = Stream(trained(900, FLEET), 2.0)
    stream.run(700)
    stream.swap(trained(1_800, OTHER_FLEET))
    assert stream.run(200, DOUBLED).alarm.all()


def test_a_model_that_has_seen_the_fault_does_not_end_it():
    stream = Stream(trained(900))
    stream.run(700)
    stream.run(50, DOUBLED)
    stream.swap(trained(1_800, doubled_from=600))
    assert stream.run(300, DOUBLED).alarm.all() and stream.story == ["latency"]


def test_an_accepted_change_and_the_normal_before_it_outlive_a_swap():
    stream = Stream(trained(900))
    stream.run(700)
    stream.run(50, DOUBLED)
    stream.engine.accept(0)
    stream.run(400, DOUBLED)
    stream.swap(trained(1_800))
    stream.run(300, DOUBLED)
    assert stream.story == ["latency"]
    assert not stream.run(300).alarm[100:].any()


def test_an_incident_whose_channel_the_new_model_lacks_is_not_called_recovered():
    stream = Stream(trained(900))
    stream.run(700)
    stream.run(50, DOUBLED)
    stream.swap(trained(1_800, channels=CHANNELS[1:]))
    stream.run(200, DOUBLED)
    assert stream.story == ["latency", "evicted"]


def test_swaps_back_and_forth_leave_a_stream_as_keen_as_one_swap_does():
    peaks = []
    for models in ([1_800], [1_800, 400, 900, 400, 1_800]):
        stream = Stream(trained(900))
        stream.run(700)
        for rows in models:
            stream.swap(trained(rows))
        stream.run(100)
        peaks.append(stream.engine._state["channels"][0]["upper"][:, :DRIFT])
    assert np.abs(peaks[1] - peaks[0]).max() < 0.05
