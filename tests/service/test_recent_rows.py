"""The rows that a daemon keeps of each stream, and the traces that its alarms carry."""

import json
import random
from contextlib import closing

import numpy as np
import pytest

import lkis_stream
from bench.chaos.workload import START, healthy, payload
from bench.fake_kafka import FakeKafka
from lkis_stream.service.recent import keeping
from tests.service.rig import BURST, MID_INCIDENT, Site, model


def send(site, values, names=("c0", "c1"), first=0):
    site.send_raw("pump", [payload(first + row, each, list(names)) for row, each in enumerate(values)])


def long_fault(rows=300, start=150):
    values = healthy(rows + 300, 2, np.random.default_rng(1))
    values[start : start + rows, 1] += 4 + np.random.default_rng(2).normal(size=rows)
    values[start + rows // 2, 1] += 2
    return values


def test_a_firing_alarm_has_the_rows_before_as_detect_scores_them(site):
    send(site, values := long_fault(20, start=200))
    site.start(scores={"every": "off"}).catch_up()
    firing, offline = site.alarms()[0], model().detect(values, times=START + np.arange(len(values)))
    trace, opened = firing["trace"], int(firing["started_at"] - START)
    rows = np.arange(opened - 31, opened + 1)
    assert (trace["rows"], trace["times"]) == ((rows + 1).tolist(), (START + rows).tolist())
    assert trace["alarm"] == [False] * 31 + [True]
    assert trace["score"] == pytest.approx(offline.score[rows], rel=0.006)
    assert trace["phi"] == pytest.approx(offline.phi[rows], rel=0.01)
    assert [each["name"] for each in trace["channels"]] == [each["name"] for each in firing["channels"]]
    channel = trace["channels"][0]
    assert channel["observed"] == pytest.approx(values[rows, 1], rel=1e-6)
    assert channel["lower"][:-1] == pytest.approx(offline.lower[rows[:-1] - 1, 0, 1], abs=0.003)
    assert channel["upper"][:-1] == pytest.approx(offline.upper[rows[:-1] - 1, 0, 1], abs=0.003)
    assert channel["lower"][-1] < firing["channels"][0]["expected"] < channel["upper"][-1]


def test_a_resolved_alarm_spans_a_long_incident_evenly_with_its_peak_and_its_end(site):
    send(site, values := long_fault())
    site.start().catch_up()
    firing, resolved = site.alarms()[:2]
    trace = resolved["trace"]
    rows = np.array(trace["rows"])
    assert resolved["timestamp"] - resolved["started_at"] > 300
    assert (len(rows), trace["times"][0], trace["times"][-1]) == (32, firing["started_at"], resolved["timestamp"])
    assert np.diff(rows[-12:]).tolist() == [1] * 11 and np.diff(rows).max() < 45
    assert max(trace["score"]) == pytest.approx(resolved["peak_score"], rel=0.006)
    assert trace["alarm"] == [True] * 31 + [False]
    assert trace["channels"][0]["observed"] == pytest.approx(values[rows - 1, 1], rel=1e-6)


def test_traces_depend_neither_on_crashes_nor_on_batches_nor_on_repeats(site, tmp_path):
    def traces(site):
        return [alarm["trace"] for alarm in site.alarms()]

    values = long_fault()
    send(site, values)
    site.start().catch_up()
    other = Site(FakeKafka(random.Random(0)), "test", tmp_path)
    with closing(other.stack):
        for first in range(0, len(values), 47):
            send(other, values[max(first - 2, 0) : first + 47], first=max(first - 2, 0))
            other.start(service={"batch_size": 13}, state={"checkpoint_samples": 60}).catch_up().close()
        assert len(traces(site)) >= 2 and traces(other) == traces(site)


@pytest.mark.parametrize("channels", [("c0", "c1"), ("c0",)], ids=["the same channels", "others"])
def test_an_incident_keeps_its_rows_under_another_model_as_far_as_they_fit(site, channels):
    site.send("pump", range(MID_INCIDENT))
    daemon = site.start().catch_up()
    model(1, channels).save(site.model_path)
    daemon.wait(10)
    site.send("pump", range(MID_INCIDENT, 400))
    daemon.catch_up()
    trace = site.alarms()[1]["trace"]
    (channel,) = (each for each in trace["channels"] if each["name"] == "c0")
    earlier = [row <= MID_INCIDENT for row in trace["rows"]]
    assert trace["rows"][0] - 1 in BURST and None not in trace["score"]
    assert [value is None for value in channel["observed"]] == [each and len(channels) == 1 for each in earlier]


def test_a_counter_is_traced_as_its_change_for_each_second(site):
    def counts(rates):
        return np.column_stack([1e12 + np.cumsum(10 * rates[:, 0]), rates[:, 1]])

    rng = np.random.default_rng(0)
    history, rates = 5 + healthy(1500, 2, rng), 5 + healthy(250, 2, rng)
    options = {"channels": ["sent", "c1"], "epochs": 3, "restarts": 1}
    lkis_stream.train(counts(history), times=START + 10 * np.arange(1500), **options).save(site.model_path)
    rates[200:, 0] += 20
    rows = [{"timestamp": START + 10 * row, "sent": sent, "c1": c1} for row, (sent, c1) in enumerate(counts(rates))]
    site.send_raw("pump", [json.dumps(row).encode() for row in rows])
    site.start().catch_up()
    (firing,) = site.alarms()
    channel = firing["trace"]["channels"][0]
    assert channel["rate"] and channel["observed"] == pytest.approx(rates[169:201, 0], rel=1e-4)
    assert channel["observed"][-1] == pytest.approx(firing["channels"][0]["observed"])
    assert 3 < min(channel["lower"]) < max(channel["upper"]) < 7


def test_loading_the_kernel_at_start_leaves_nothing_for_a_batch_to_compile(site):
    site.send("pump", range(MID_INCIDENT))
    for scores in ({}, {"every": "off"}):
        site.start(scores=scores).catch_up().close()
    assert len(keeping._keep.signatures) == 1
