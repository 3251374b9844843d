"""Values that must be joined or put into buckets: from training, through `detect`, to daemons that crash."""

import json
import random

import numpy as np
import pytest

import lkis_stream
from bench.chaos import workload
from bench.fake_kafka import FakeKafka
from lkis_stream.formats.history import ReadOptions, open_history
from lkis_stream.pipeline.backtest import Backtest
from lkis_stream.pipeline.routing import load_router
from lkis_stream.training.fleet import read_corpus
from tests.collectors import START, tag_value
from tests.service.rig import Site, model, signal

SPIKE, FAULT = 500, 1500


def plant(count, seed, faulty=False):
    """(time, tag, value): a flow at random moments with codes among its values, and a mode that is sent on change."""
    rng, time, mode = np.random.default_rng(seed), float(START), "ON"
    yield time, "mode", mode
    for number in range(count):
        time = round(time + 0.01 + rng.exponential(2) + 40 * (number % 700 == 699), 3)
        flow = 30 + 3 * np.sin(time / 200) + 0.3 * rng.normal() + 40 * (faulty and number == SPIKE)
        yield time, "flow", -9999 if number % 97 == 50 else round(flow, 3)
        if rng.random() < 0.02:
            yield time, "mode", (mode := "IDLE" if mode == "ON" else "ON")
        elif faulty and number == FAULT:
            yield from [(time + 0.001, "mode", "FAULT"), (time + 0.002, "mode", mode)]


def write(path, values):
    path.write_text("time,tag,value\n" + "".join(f"{time},{tag},{value}\n" for time, tag, value in values))
    return str(path)


def train(path, **options):
    corpus = read_corpus([path], ReadOptions(), [], lambda *_: None)
    return corpus.train({"epochs": 2, "restarts": 1} | options, lambda *_: None)


def detect(model_path, path):
    router = load_router(model_path, horizon=0)
    with open_history(path, None, router.any().model.channels, router.statuses()) as history:
        steps = [step for _, steps in Backtest(router, history).score() for step in steps]
    rows = [
        row
        for s in steps
        for row in zip(s.origins.tolist(), s.samples.times.tolist(), s.scored.score.tolist(), strict=True)
    ]
    return rows, [change for step in steps for change in step.scored.transitions]


@pytest.fixture(scope="module")
def bucketed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plant")
    train(write(folder / "history.csv", plant(4000, 0)), resample="10s").save(folder / "plant.lkis")
    return folder / "plant.lkis"


@pytest.fixture
def site(tmp_path):
    return Site(FakeKafka(random.Random(0)), "test", tmp_path)


def test_the_model_remembers_its_buckets_codes_and_words(bucketed):
    loaded = lkis_stream.load(bucketed)
    assert (loaded.period, loaded.summary()["resample"], set(loaded.statuses["mode"])) == (10, 10, {"ON", "IDLE"})
    verdict = " ".join(loaded.verdict())
    assert "-9999 is read as a missing value in 'flow'" in verdict and "sent on change" in verdict


def test_irregular_values_get_buckets_unasked_and_regular_ones_do_not(tmp_path, monkeypatch):
    trained = model()
    monkeypatch.setattr(lkis_stream, "train", lambda _, **given: periods.append(given.get("period")) or trained)
    periods, scans = [], [(START + row + at / 100, tag, row % 7) for row in range(300) for at, tag in enumerate("ab")]
    for values, options in ((plant(600, 0), {}), (plant(600, 0), {"resample": "off"}), (scans, {})):
        train(write(tmp_path / "history.csv", values), **options)
    assert periods == [5, None, None]


def test_a_stream_ten_times_as_fast_as_its_model_is_quiet_but_for_a_spike_of_one_sample(tmp_path):
    def wave(name, times, spike=None):
        values = (
            np.sin(times / 100)
            + 0.05 * np.random.default_rng(len(times)).normal(size=len(times))
            + 3 * (times == spike)
        )
        np.savetxt(
            tmp_path / name, np.column_stack([START + times, values]), delimiter=",", header="time,level", comments=""
        )
        return str(tmp_path / name)

    train(wave("history.csv", np.arange(0, 20_000, 10))).save(tmp_path / "slow.lkis")
    rows, changes = detect(tmp_path / "slow.lkis", wave("fast.csv", np.arange(6000), spike=4003))
    assert [time - START for _, time, _ in rows[6:]] == list(range(10, 6000, 10))
    assert [change.started_at - START for change in changes if change.status == "firing"] == [4000]


def test_a_spike_and_a_new_word_outlive_their_buckets_and_daemons_agree_with_detect(bucketed, site, tmp_path):
    values, rng = list(plant(1800, 1, faulty=True)), random.Random(0)
    rows, changes = detect(bucketed, write(tmp_path / "live.csv", values))
    opened = {change.started_at: change for change in changes if change.status == "firing"}
    spike, fault = (
        next(time for time, _, x in values if is_it(x)) // 10 * 10
        for is_it in (lambda x: x != str(x) and x > 60, lambda x: x == "FAULT")
    )
    assert min(opened) == spike and opened[spike].channels[0].observed > 60
    assert opened[fault].summary == "mode is 'FAULT', a word that the history never had."

    site.model_path = bucketed
    daemon = site.start(streams={"silent_after": "off"}).catch_up()
    for time, tag, value in values:
        site.send_raw("p1", [tag_value(time, tag, value)])
        if value == "FAULT" or rng.random() < 0.01:
            daemon.wait(6)
            (daemon.stop if value == "FAULT" or rng.random() < 0.5 else daemon.close)()
            daemon = site.start(streams={"silent_after": "off"}).catch_up()
    daemon.catch_up()
    served = [(event["source"]["offset"], event["timestamp"], event["score"]) for event in site.scores()]
    np.testing.assert_allclose(np.array(served, float), rows[:-1], rtol=0, atol=1e-4)  # the last bucket is still open
    assert [alarm["summary"] for alarm in site.alarms()] == [change.summary for change in changes]


def test_tags_score_as_the_rows_that_they_came_from(site):
    daemon, rng = site.start().catch_up(), np.random.default_rng(0)
    parts = [
        tag_value(workload.START + row, f"c{at}", x[at])
        for row, x in enumerate(signal()[:250])
        for at in rng.permutation(2)
    ]
    site.send("whole", range(250))
    for start in range(0, len(parts), 99):  # so that a row is open at every other restart
        site.send_raw("parts", parts[start : start + 99])
        daemon.wait(6)
        (daemon.stop if start % 4 else daemon.close)()
        daemon = site.start().catch_up()
    whole, joined = ([event["score"] for event in site.scores(stream)] for stream in ("whole", "parts"))
    assert len(joined) == 250 and max(filter(None, joined)) > 1
    np.testing.assert_allclose(np.array(joined, float), np.array(whole, float), rtol=1e-8)


def test_an_open_row_outlives_a_change_of_model(site):
    daemon = site.start().catch_up()
    site.send_raw("p1", [tag_value(START, "c0", 0.5)])
    daemon.catch_up()
    model(seed=1).save(site.model_path)
    daemon.wait(60)
    site.send_raw("p1", [tag_value(START, "c1", 0.5)])
    daemon.catch_up()
    assert [(event["model"], "missing" in event["flags"]) for event in site.scores()] == [(model(seed=1).id, False)]


def test_a_silence_that_an_open_row_ends_does_not_share_its_id_with_the_next(site):
    daemon = site.start().catch_up()
    scans = [{"ts": START + row, "tag": name, "value": 0.5} for row in range(2) for name in ("c0", "c1")]
    for record in (json.dumps(scans[:3]).encode(), tag_value(START + 2, "c0", 0.5)):
        site.send_raw("p1", [record])
        daemon.catch_up().wait(400).wait(1).wait(1)
    assert site.story() == [("silence", "firing"), ("silence", "recovered"), ("silence", "firing")]
    assert len({alarm["id"] for alarm in site.alarms()}) == 2


def test_other_records_are_counted_and_a_stream_of_nothing_else_gets_one_warning(site, caplog):
    daemon = site.start().catch_up()
    for row in range(5):
        site.send_raw("mixed", [tag_value(START + row, name, 0.5) for name in ("a", "b", "c", "d", "c0", "c1")])
        site.send_raw("stranger", [json.dumps({"timestamp": START + row, "humidity": 3}).encode()])
        daemon.catch_up()
    assert (site.records("dead_letters"), len(site.scores("mixed"))) == ([], 5)
    assert (daemon.value("lkis_rejects_total", reason="other_channels"), daemon.outcome("all_skipped")) == (25, 1)
    assert "stream 'stranger' sends nothing that its model takes: it has 'timestamp', 'humidity'" in caplog.text


def test_a_second_series_for_a_channel_is_kept_out_with_a_warning(site):
    lines = [
        b"%s,host=a c0=%d,c1=1 %d" % (name, x, START + row)
        for row in range(9)
        for name, x in ((b"mem", 0), (b"disk", 90))
    ]
    site.send_raw("a", lines)
    daemon = site.start().catch_up()
    assert [event["source"]["offset"] for event in site.scores()] == list(range(0, 18, 2))
    assert (daemon.value("lkis_rejects_total", reason="other_series"), daemon.outcome("shared_channel")) == (9, 1)


def test_python_callers_get_buckets_and_a_result_for_each_of_their_rows():
    rng = np.random.default_rng(0)
    times = START + np.arange(4000) / 2
    values = np.sin(times / 40) + 0.05 * rng.normal(size=len(times))
    trained = lkis_stream.train(values, times=times, resample="5s", epochs=2, restarts=1)
    values[3003] += 20
    result = trained.detect(values, times=times)
    assert np.flatnonzero(np.isfinite(result.score))[-3:].tolist() == [3979, 3989, 3999]
    assert result.transitions[0].row == 3009 and result.alarm[3009:3015].all() and not result.alarm[:3009].any()
