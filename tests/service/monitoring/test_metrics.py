import logging
import re
import subprocess
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from devtools.tools import require_tool
from lkis_stream.detection.outcomes import Blame, Flag, Transition
from lkis_stream.pipeline.pipeline import Samples
from lkis_stream.pipeline.routing import Router
from lkis_stream.service import blocks
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.metrics import OUTCOMES, Metrics
from lkis_stream.service.streams import anomalies, progress, silence
from lkis_stream.service.streams.silence import Silence
from lkis_stream.service.streams.table import Streams
from tests import made_up
from tests.learning.plant import Plant

REFERENCE = Path(__file__).parents[3] / "docs" / "monitoring.md"


class Engine:
    """Answers with the output that the test has made up."""

    def __init__(self):
        self.free, self.slots, self.output = [], count(), None

    def add(self):
        return self.free.pop() if self.free else next(self.slots)

    def remove(self, slot):
        self.free.append(slot)

    def step(self, slots, times, values, positions, muted):
        return self.output(positions)

    def answer(self, slot, feedback):
        return None

    def snapshot(self, slot):
        return b""

    def restore(self, slot, snapshot):
        return False

    def drifting(self, slot):
        return False


class Fleet:
    def __init__(self, keys=("a", "b", "c"), **options):
        self.now = 1_700_000_010.0
        self.metrics, self.router = Metrics(Health(60), clock=lambda: self.now, **options), Router(horizon=0)
        self.streams = Streams(self.router, blocks.SAVED, blocks.TRANSIENT, blocks.PER_MODEL)
        self.metrics.show_models(self.router)
        self.metrics.show_streams(self.streams)
        self.pump = self.install("pump", made_up.model())
        for partition, key in enumerate(keys):
            self.streams.add(partition, key, self.pump)

    def install(self, name, model):
        loaded = self.router.install(name, model, name, modified=1e9)
        loaded.engine = Engine()
        return loaded

    def feed(self, indices, scores, values=None, **options):
        """Does the scorer's part too."""
        indices, scores = np.array(indices, np.int64), np.array(scores, float)
        self.pump.engine.output = lambda rows: made_up.scored(scores[rows], **options)
        values = np.full(len(indices), 21.0) if values is None else np.array(values, float)
        samples = Samples(indices, np.full(len(indices), np.nan), values[:, None], np.arange(len(indices)), ("temp",))
        progress.note_accepted(self.streams, indices, samples.positions, samples.times, self.now)
        for step in self.streams.pipeline.score(samples):
            for index, alarm in dict(
                zip(step.samples.streams.tolist(), step.scored.alarm.tolist(), strict=True)
            ).items():
                self.set_alarm(index, alarm)
            self.metrics.observe(self.streams, step)

    def set_alarm(self, index, alarm):
        status = "firing" if alarm else "resolved"
        anomalies.note(self.streams, index, SimpleNamespace(status=status, opened_position=0, started_at=0))

    def value(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"lkis_{name}", labels)

    def samples(self):
        page = generate_latest(self.metrics.registry).decode()
        return [sample for family in text_string_to_metric_families(page) for sample in family.samples]

    def shown(self):
        return {sample.labels["stream"] for sample in self.samples() if "stream" in sample.labels}


def test_a_stream_shows_its_newest_sample_with_its_band():
    fleet = Fleet()
    fleet.feed([0, 1, 0], [0.2, 1.5, 0.3], values=[1, 2, 3])
    names = ("observed", "expected", "expected_lower", "expected_upper")
    assert [fleet.value(f"channel_{name}", stream="a", channel="temp") for name in names] == [3, 20, 19, 22]
    assert fleet.value("stream_phi", stream="a") == 0.6
    assert [fleet.value("stream_alarm", stream=key) for key in "ab"] == [0, 1]
    assert fleet.value("stream_last_seen_timestamp_seconds", stream="a") == fleet.now


def test_a_warming_stream_has_no_score_rather_than_a_healthy_one():
    fleet = Fleet()
    fleet.feed([0, 1, 2], [np.nan, 0.1, 3])
    assert fleet.value("stream_score", stream="a") is None
    assert [fleet.value("streams", state=state) for state in ("warming", "normal", "alarm")] == [1, 1, 1]


@pytest.mark.parametrize("offset", [0, 7, 29.9])
def test_a_spike_between_scrapes_is_held_for_every_scraper_and_then_fades(offset):
    fleet = Fleet(peak_seconds=30)
    fleet.now += offset
    spiked_at = fleet.now
    fleet.feed([0, 0, 0], [0.1, 7.0, 0.1])
    for _ in range(3):
        fleet.now += 10
        fleet.feed([0], [0.2])
        assert fleet.value("stream_score", stream="a") == 7
    assert fleet.value("stream_alarm", stream="a") == 0
    assert fleet.value("stream_last_alarm_timestamp_seconds", stream="a") == spiked_at
    fleet.now += 31
    assert fleet.value("stream_score", stream="a") == 0.2


def test_samples_left_out_are_counted_and_change_nothing():
    fleet = Fleet()
    fleet.feed([0], [0.5], values=[3])
    fleet.feed([0, 0], [np.nan, np.nan], values=[99, 99], flags=Flag.LATE)
    fleet.feed([], [])
    assert fleet.value("channel_observed", stream="a", channel="temp") == 3
    assert (fleet.value("samples_total"), fleet.value("irregular_samples_total", kind="late")) == (1, 2)


def test_the_cap_keeps_the_urgent_streams_of_a_large_fleet():
    fleet = Fleet([f"s{slot}" for slot in range(100_000)], max_streams=4)
    fleet.feed(range(100_000), np.full(100_000, 0.1))
    fleet.feed([99_999, 70_000, 70_000], [2, 2, 0.1])
    silence.mark(fleet.streams, 50_000, Silence.OPEN)
    assert fleet.shown() == {"s99999", "s70000", "s50000", "s0"}
    assert fleet.value("streams_hidden") == 99_996
    assert fleet.value("streams", state="normal") == 99_998


def test_the_cap_spans_models():
    fleet = Fleet(max_streams=2)
    fleet.install("unused", made_up.model())
    fleet.set_alarm(fleet.streams.add(0, "restored", fleet.install("fan", made_up.model(["rpm"]))), True)
    assert fleet.shown() == {"restored", "a"}
    assert fleet.value("stream_info", stream="restored", model="fan") == 1


def test_series_vanish_and_a_reused_slot_starts_clean():
    fleet = Fleet()
    firing = Transition(0, 1, "firing", "anomaly", 0, 0, 0, 5, 5, 1, (Blame("temp", 30, 20, 0.8),))
    fleet.feed([1], [5], transitions=[firing])
    assert fleet.value("channel_blame_ratio", stream="b", channel="temp") == 0.8
    fleet.streams.remove(1)
    assert fleet.shown() == {"a", "c"}
    assert fleet.streams.add(0, "new", fleet.pump) == 1
    assert fleet.value("channel_observed", stream="new", channel="temp") is None
    assert fleet.value("stream_score", stream="new") is None
    assert fleet.value("channel_blame_ratio", stream="new", channel="temp") is None
    assert fleet.value("stream_last_alarm_timestamp_seconds", stream="new") == 0


def test_drift_is_shown_apart_from_alarms_and_a_new_model_clears_only_the_drift(caplog):
    fleet = Fleet(["a", "b"])
    with caplog.at_level(logging.WARNING):
        fleet.feed([0] * 2000 + [1], [0.5] * 2000 + [2], drift=True)
    assert "no longer fits stream 'a': retrain" in caplog.text
    assert (fleet.value("stream_drift", stream="a"), fleet.value("stream_alarm", stream="a")) == (1, 0)

    retrained = fleet.install("pump", made_up.model(id="retrained"))
    for index in (0, 1):
        fleet.streams.move(index, retrained)
    fleet.router.release_unused()
    assert (fleet.value("stream_drift", stream="a"), fleet.value("stream_alarm", stream="b")) == (0, 1)
    assert [s.labels["id"] for s in fleet.samples() if s.name == "lkis_model_info"] == ["retrained"]


def test_a_stream_that_returns_to_a_model_does_not_show_the_values_of_another():
    fleet = Fleet(["a"])
    fleet.feed([0], [0.1], values=[1])
    fleet.streams.move(0, fleet.install("own", made_up.model(id="own")))
    fleet.feed([fleet.streams.add(0, "b", fleet.pump)], [0.1], values=[2])
    fleet.streams.move(0, fleet.pump)
    assert [fleet.value("channel_observed", stream=key, channel="temp") for key in "ab"] == [None, 2]


def test_a_key_on_two_partitions_has_one_series_and_the_alarm_wins():
    fleet = Fleet(["a", "a"])
    fleet.feed([0, 1], [0.1, 2])
    assert [sample.value for sample in fleet.samples() if sample.name == "lkis_stream_alarm"] == [1]


def test_latency_and_lag():
    fleet = Fleet()
    fleet.metrics.latency.observe(np.array([-3, 0.1, 0.2, np.nan, 1e6]))
    assert [fleet.value("latency_seconds_bucket", le=le) for le in ("0.005", "0.1", "0.25", "+Inf")] == [1, 2, 3, 4]
    fleet.metrics.lag.set({0: 5, 1: 7})
    fleet.metrics.lag.set({1: 8})
    assert [fleet.value("lag_records", partition=partition) for partition in "01"] == [None, 8]


def test_odd_keys_stay_text_and_promtool_accepts_the_page():
    keys = ['a"} 1\nlkis_fake{x="', "back\\slash", "泵-1", "bad\udcffbyte"]
    fleet = Fleet(keys)
    fleet.feed(range(4), [0.1, 2, 0.3, 0.4], values=[np.inf, np.nan, 1e308, 0])
    assert fleet.shown() == {*keys[:3], "bad\\udcffbyte"}
    promtool = require_tool("promtool", package="prometheus")
    page = generate_latest(fleet.metrics.registry)
    result = subprocess.run([promtool, "check", "metrics"], input=page, capture_output=True)
    assert result.returncode == 0, result.stderr


def test_the_reference_lists_exactly_the_metrics_and_outcomes_that_exist():
    plant = Plant()
    plant.turn()
    plant.score()
    page = generate_latest(plant.metrics.registry).decode()
    reference = REFERENCE.read_text()
    documented = re.findall(r"^\| `(lkis_\w+)\S*` \| (\w+) \|", reference, re.MULTILINE)
    assert set(documented) == set(re.findall(r"^# TYPE (lkis_\w+) (\w+)", page, re.MULTILINE))
    reference += REFERENCE.with_name("guarantees.md").read_text()
    assert [kind for kind in OUTCOMES if f"`{kind}`" not in reference] == []
