"""Streams, settings and brokers that change under the learner."""

import numpy as np
import pytest

from lkis_stream.kafka.errors import BrokerUnavailable
from lkis_stream.learning.history import TIME
from tests.collectors import adapter
from tests.learning.plant import START, Machine, Plant

QUICK = {"epochs": 2, "restarts": 1}


def serving(plant, stream="pump"):
    return plant.catalogue().load(next(each for each in plant.candidates() if each.model == plant.model_of(stream)))


def blamed(plant):
    return [each["channels"][0]["name"] for each in plant.events("alarms") if each["status"] == "firing"]


@pytest.mark.parametrize("channels", [("flow", "pressure", "heat"), ("flow", "heat")], ids=["added", "renamed"])
def test_a_new_channel_is_watched_within_300_rows_whatever_the_budget(channels, caplog):
    plant, pump = Plant(learn={"budget": 0}), Machine()
    plant.run([pump], 600)
    pump.channels = channels
    with caplog.at_level("INFO"):
        plant.run([pump], 300, step=10)
    assert "it also watches 'heat'" in caplog.text and plant.story() == []
    plant.start_learner()
    plant.start_daemon()
    pump.level = np.array([5.0 * (name == "heat") for name in channels])
    plant.run([pump], 20)
    assert blamed(plant) == ["heat"] and len(plant.catalogue().families) == 1


def test_retraining_keeps_a_channel_that_is_younger_than_the_rows_that_it_holds_back():
    plant, pump = Plant(learn={"every": "1h", "train": QUICK}), Machine()
    plant.run([pump], 1_000)
    pump.channels = ("flow", "pressure", "heat")
    plant.run([pump], 450, step=50)
    later = plant.candidates()[[each.reason for each in plant.candidates()].index("channels") :]
    assert len(later) > 1 and all("heat" in plant.catalogue().load(each).channels for each in later[:3])


def test_a_channel_of_a_stream_whose_rows_were_not_kept_is_found_too():
    plant, machines = Plant(learn={"budget": 0}), [Machine(f"m{number}") for number in range(34)]
    plant.run(machines, 400, step=400)
    machines[-1].channels = ("flow", "pressure", "heat")
    plant.run(machines, 450, step=50)
    assert "heat" in serving(plant, "m33").channels and plant.story() == []


def test_a_channel_that_has_gone_leaves_the_models_and_the_kind():
    plant, pump = Plant(learn={"every": "5h", "train": QUICK}), Machine(channels=("flow", "pressure", "heat"))
    plant.run([pump], 400)
    pump.channels = ("flow", "pressure")
    plant.run([pump], 3_000)
    assert serving(plant).channels == ("flow", "pressure") and plant.story() == []


def test_a_series_that_a_collector_adds_is_watched_and_its_counters_are_taken_by_name():
    plant, rng = Plant(learn={"budget": 0}), np.random.default_rng(0)
    for row in range(720):
        series = [("node_load1", 5 + rng.normal(), {}), ("node_iowait_seconds_total", row // 200, {})]
        for device in ["eth0", "eth1", "eth2"][: 2 + (row >= 400)]:
            value = 100 + rng.normal() + 50 * (row >= 700 and device == "eth2")
            series.append(("node_queue", value, {"device": device}))
        plant.now = START + 15 * row
        plant.send_records("", [adapter(plant.now, name, value, **labels) for name, value, labels in series])
        if row % 10 == 9:
            plant.turn()
    assert serving(plant, "b:9100").counters == ("node_iowait_seconds_total",)
    assert blamed(plant) == ['node_queue{device="eth2"}']


def test_short_lived_pods_give_way_to_their_successors():
    plant = Plant()
    for number in range(32):
        plant.feed(Machine(f"pod{number}"), 50)
    successor = Machine("successor")
    successor.row = 50
    plant.run([successor], 450, step=50)
    assert list(plant.candidates()[0].fitted) == ["successor"] and plant.model_of("successor")


def restart_learner(plant, **learn):
    plant.config = plant.config.model_copy(update={"learn": plant.config.learn.model_copy(update=learn)})
    plant.start_learner()


def test_other_settings_reach_the_model_in_service_once_and_an_unknown_channel_is_named(caplog):
    plant, pump = Plant(learn={"budget": 0}), Machine(channels=("flow", "pressure", "heat"))
    plant.run([pump], 600)
    for _ in range(2):
        restart_learner(plant, train={"min_deviation": {"flow": 50, "presure": 1}}, ignore=("H*",))
        plant.run([pump], 100, step=50)
    assert plant.verdicts() == [("first", True), ("settings", True)]
    assert "learn.train.min_deviation names 'presure', which no stream has so far; did you mean" in caplog.text
    pump.level = np.array([5.0, 0, 5])
    plant.run([pump], 30)
    assert serving(plant).channels == ("flow", "pressure") and "flow" not in blamed(plant)


def test_channels_are_chosen_by_pattern():
    plant = Plant(learn={"columns": ["temp_*", "flow"], "ignore": "*_raw"})
    plant.run([Machine(channels=("flow", "flow2", "temp_in", "temp_raw"))], 320)
    assert serving(plant).channels == ("flow", "temp_in")


def test_history_files_may_come_in_any_order(tmp_path):
    pump, paths = Machine(), [tmp_path / "march.csv", tmp_path / "april.csv"]
    for path in paths:
        rows = (f"{time},pump,{a},{b}\n" for time, (a, b) in zip(*pump.rows(400), strict=True))
        path.write_text("timestamp,host,flow,pressure\n" + "".join(rows))
    plant = Plant(learn={"history": [*paths[::-1], paths[0]]})
    assert plant.learner.fleet.keeper.kept["default"].history.table()[:, TIME].tolist() == [
        START + 60 * row for row in range(800)
    ]


def test_a_sensor_with_a_long_gap_is_not_trained_again_and_again():
    plant, (times, values) = Plant(), Machine().rows(1_000)
    rows = [
        {"timestamp": time, "flow": None if 40 <= row < 250 else x}
        for row, (time, (x, _)) in enumerate(zip(times, values, strict=True))
    ]
    plant.send_records("pump", rows[:520])
    plant.input.read()
    assert [plant.learner.work() for _ in range(3)] == [True, False, False]
    plant.send_records("pump", rows[520:])
    plant.turn()
    assert plant.verdicts() == [("first", False), ("first", True)]


def test_a_backlog_is_not_skipped_when_the_broker_fails_in_the_first_round(monkeypatch):
    plant, publish = Plant(), type(Plant().catalogue()).publish
    plant.feed(Machine("a"), 400)
    plant.feed(Machine("b", ("heat",)), 400)

    def fail_for_the_second(catalogue, *arguments):
        if catalogue.candidates:
            raise BrokerUnavailable("the broker is restarting")
        publish(catalogue, *arguments)

    with monkeypatch.context() as patch, pytest.raises(BrokerUnavailable):
        patch.setattr(type(plant.catalogue()), "publish", fail_for_the_second)
        plant.turn()
    plant.start_learner()
    plant.learner.report()
    plant.score()
    plant.turn()
    plant.score()
    assert [each["stream"] for each in plant.events("scores")] == ["a"] * 100 + ["b"] * 100


def test_an_end_that_a_restarting_broker_puts_too_low_skips_nothing(monkeypatch):
    plant = Plant()
    plant.feed(Machine(), 400)
    plant.input.read(deadline=0)
    with monkeypatch.context() as patch:
        patch.setattr(plant.input._reader, "offset_ranges", lambda _: {0: (0, 390)})
        plant.input.read(deadline=0)
    plant.turn()
    assert plant.candidates()[0].rows == 300


@pytest.mark.parametrize("seed", range(2))
def test_a_slow_leak_that_alarms_without_retraining_alarms_with_it(seed):
    rng, rows, opened = np.random.default_rng(seed), np.arange(4_200), []
    values = 50 + rng.normal(size=len(rows)) + 0.008 * np.maximum(rows - 3_000, 0)
    for budget in (0, 3_600):
        plant = Plant(learn={"budget": budget, "every": "2h", "train": QUICK | {"accept_after": "never"}})
        for part in np.split(rows, 84):
            plant.send("app", ["memory"], START + 60 * part, values[part])
            plant.turn()
        opened.append(plant.story()[-1:])
    assert opened == [["firing"]] * 2 and sum(each.accepted for each in plant.candidates()) > 1
