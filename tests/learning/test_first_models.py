import json

import numpy as np
import pytest

import lkis_stream
from bench.learning.service import Service
from tests.learning.plant import START, Machine, Plant


def test_a_stream_shows_as_learning_until_it_has_a_model_and_is_then_watched():
    plant, pump = Plant(), Machine()
    plant.run([pump], 200)
    assert plant.metric("lkis_streams", state="learning") == 1 and plant.metric("lkis_ready") == 1
    assert plant.metric("lkis_stream_learning_seconds_left", stream="pump") == pytest.approx(100 * 60)
    assert plant.events("scores") == []
    plant.run([pump], 200)
    assert plant.metric("lkis_streams", state="learning") == 0
    # No score comes from a model that was fitted to its row.
    assert [each["source"]["offset"] for each in plant.events("scores")] == list(range(225, 400))
    assert plant.metric("lkis_rejects_total", reason="learning") == 225 and plant.events("dead_letters") == []
    plant.run([pump], 20, noise=2)
    assert plant.story() == ["firing"]


def test_better_models_come_as_the_history_grows_and_no_swap_opens_an_incident():
    plant, pump = Plant(), Machine()
    plant.run([pump], 3_500)
    assert plant.verdicts()[:2] == [("first", True), ("growth", True)] and len(plant.verdicts()) < 8
    assert len({each["model"] for each in plant.events("scores")}) >= 2
    assert len(plant.events("scores")) == 3_500 - 225 and plant.story() == []


def test_streams_share_a_model_by_channels_and_period_whatever_their_level():
    kinds = {"a": (("flow", "pressure"), 60), "b": (("flow", "pressure"), 10), "c": (("flow", "pressure", "heat"), 60)}
    machines = [
        Machine(f"{name}{number}", *kind, level=50.0 * number, size=1.0 + number)
        for name, kind in kinds.items()
        for number in range(5)
    ]
    plant = Plant()
    plant.run(machines, 400, step=400)
    assert plant.verdicts() == [("first", True)] * 3
    assert (
        sorted(len({plant.model_of(each.name) for each in machines if each.name[0] == name}) for name in kinds)
        == [1] * 3
    )
    assert len({plant.model_of(each.name) for each in machines}) == 3
    assert plant.events("dead_letters") == [] and plant.story() == []


def test_a_new_stream_of_a_known_kind_is_scored_at_once_and_outlives_a_crash_before_it_is_listed():
    plant, newcomer, stranger = Plant(), Machine("new"), Machine("other", ("flow", "pressure", "heat"))
    plant.run([Machine()], 300)
    for _ in range(2):
        plant.feed(newcomer, 1)
        plant.feed(stranger, 1)
        plant.send_records("other", [b"{broken"])
        plant.score()
        plant.start_daemon()
    assert "new" not in plant.catalogue().members
    assert [each["stream"] for each in plant.events("scores")[75:]] == ["new", "new"]
    assert [value for _, value in plant.kafka.logs["lkis.dead-letters", 0]] == [b"{broken"] * 2


def test_one_value_a_record_with_a_status_and_a_counter():
    plant, (times, values) = Plant(), Machine().rows(460)
    for row, (time, (flow, _)) in enumerate(zip(times.tolist(), values.tolist(), strict=True)):
        tags = {
            "flow": flow,
            "litres": 30 * row + row % 3,
            "mode": "JAMMED" if row >= 450 else ("RUN", "IDLE")[row // 10 % 2],
        }
        plant.send_records("pump", [{"timestamp": time, "tag": tag, "value": value} for tag, value in tags.items()])
        if row % 50 == 9:
            plant.turn()
    model = plant.catalogue().load(plant.candidates()[0])
    assert (set(model.channels), model.counters, set(model.statuses)) == (
        {"flow", "litres", "mode"},
        ("litres",),
        {"mode"},
    )
    assert ["JAMMED" in each["summary"] for each in plant.events("alarms")] == [True]


def test_records_without_times_that_came_in_a_burst_are_taken_as_evenly_spaced():
    plant, values = Plant(), Machine().rows(420)[1][:, 0]
    values[410:] += 3
    plant.send_records("pump", values[:400].tolist())
    plant.turn()
    plant.send_records("pump", values[400:].tolist())
    plant.score()
    assert plant.catalogue().load(plant.candidates()[0]).period is None
    assert [each["source"]["offset"] for each in plant.events("alarms")] == [410]


@pytest.mark.parametrize("key", ["pump", "retired"])
def test_a_history_file_gives_a_model_before_the_topic_could(tmp_path, key):
    pump, path = Machine(), tmp_path / "history.csv"
    rows = (f"{time},{key},{b},{a}\n" for time, (a, b) in zip(*pump.rows(1_000), strict=True))
    path.write_text("timestamp,host,pressure,flow\n" + "".join(rows))
    plant = Plant(learn={"history": path})
    plant.turn()
    assert plant.verdicts() == [("first", True)] and plant.metric("lkis_streams", state="learning") == 0
    plant.run([pump], 60, step=5)
    plant.run([pump], 10, noise=2)
    assert len(plant.events("scores")) == 70 and plant.story() == ["firing"]


def test_a_model_file_serves_until_a_candidate_beats_it(tmp_path):
    pump, (times, values) = Machine(), Machine(cycle=33).rows(500)
    (model := lkis_stream.train(values, times=times, channels=pump.channels, accept_after="50")).save(
        tmp_path / "m.lkis"
    )
    plant = Plant(model=tmp_path / "m.lkis")
    plant.run([pump], 1_500)
    scores = plant.events("scores")
    assert len(scores) == 1_500 and scores[0]["model"] == model.id != scores[-1]["model"]
    assert plant.candidates()[0].reason == "file"


def test_the_rows_that_are_kept_stay_within_the_memory():
    plant, machines = Plant(learn={"memory": 1, "budget": 0}), [Machine(f"m{number}") for number in range(40)]
    plant.run(machines, 1_500, step=500)
    kept = [stream.history.table() for stream in plant.learner.fleet.keeper.kept.values()]
    assert len(kept) == 32 and 0.9 * 2**20 < sum(table.nbytes for table in kept) <= 2**20
    assert plant.verdicts() == [("first", True)]


def test_records_without_numbers_are_reported_once(caplog):
    service = Service(START)
    service.send_records("log", [json.dumps({"line": f"entry {row} of the log"}).encode() for row in np.arange(200)])
    service.turn()
    assert [each.getMessage() for each in caplog.records if each.levelname == "WARNING"] == [
        "nothing can be learned of stream 'log': its records hold no numbers"
    ]
