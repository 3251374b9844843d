"""One history, as a file through the backtest and as a topic through daemons that stop and crash."""

import random
from collections import defaultdict

import numpy as np
import polars as pl
import pytest

from bench.chaos import workload
from bench.fake_kafka import FakeKafka
from lkis_stream.formats.history import ReadOptions, open_history
from lkis_stream.formats.model_folder import FALLBACK, file_name
from lkis_stream.pipeline.backtest import Backtest
from lkis_stream.pipeline.routing import load_router
from tests.service.rig import Site, model

STREAMS, DRIFTING = 24, 4
OWN_MODEL = ("s1", "s7")


def history(rng):
    """Interleaved streams with faults, gaps, repeats, late samples and missing values. The first few drift."""
    tables = []
    for number in range(STREAMS):
        count = 1800 if number < DRIFTING else int(rng.integers(1, 400))
        values = workload.faulty(count, 2, rng)
        if number < DRIFTING:
            values[100:] += rng.normal(0, 0.5, values[100:].shape)
        values[rng.random(count) < 0.01, 1] = np.nan
        rows = np.repeat(np.arange(count), rng.choice([0, 1, 2], count, p=[0.01, 0.98, 0.01]))
        rows = np.maximum(rows - 3 * (rng.random(len(rows)) < 0.005), 0)
        times = workload.START + rows + 500 * (rows > rng.integers(3 * count))
        columns = {"timestamp": times, "c0": values[rows, 0], "c1": values[rows, 1]}
        tables.append(pl.DataFrame(columns | {"stream": f"s{number}", "turn": np.sort(rng.random(len(rows)))}))
    return pl.concat(tables).sort("turn").drop("turn").fill_nan(None)


def detect(models, path):
    """Scores and alarms by stream, in the terms of the daemon's events, and the drift after each row."""
    scores, alarms, drift = defaultdict(list), defaultdict(list), {}
    with open_history(str(path), ReadOptions(key_column="stream"), ("c0", "c1")) as file:
        backtest = Backtest(load_router(models, horizon=2), file)
        for step in (step for _, steps in backtest.score() for step in steps):
            scored, rows, id = step.scored, step.samples.positions.tolist(), step.loaded.model.id
            names = [backtest.pipeline.names[index] for index in step.samples.streams.tolist()]
            drift |= zip(rows, scored.drift.tolist(), strict=True)
            for at in np.flatnonzero(scored.accepted).tolist():
                exact = rows[at], step.samples.times[at], scored.alarm[at], id
                scores[names[at]].append((exact, [scored.score[at], scored.phi[at], *scored.forecast[at].T.flat]))
            for change in scored.transitions:
                blamed = [blame.name for blame in change.channels]
                exact = rows[change.row], change.opened_position, change.status, change.started_at, blamed, id
                alarms[names[change.row]].append((exact, [change.score, change.peak_score, change.phi]))
    return scores, alarms, drift


def published(site, row_at):
    scores, alarms, opened = defaultdict(list), defaultdict(list), {}
    for event in site.scores():
        exact = row_at[*event["source"].values()], event["timestamp"], event["alarm"], event["model"]
        forecast = np.ravel(list(event["forecast"].values())) if event["forecast"] else [None] * 4
        scores[event["stream"]].append((exact, [event["score"], event["phi"], *forecast]))
    for event in site.alarms():
        row, blamed = row_at[*event["source"].values()], [blame["name"] for blame in event["channels"]]
        exact = row, opened.setdefault(event["id"], row), event["status"], event["started_at"], blamed, event["model"]
        alarms[event["stream"]].append((exact, [event["score"], event["peak_score"], event["phi"]]))
    return scores, alarms


def assert_same(served, detected, forecast_from):
    assert served.keys() == detected.keys()
    for stream in served:
        (exact, numbers), (wanted, wanted_numbers) = (zip(*side[stream], strict=True) for side in (served, detected))
        assert exact == wanted, stream
        (numbers, forecast), (wanted_numbers, wanted_forecast) = (
            np.hsplit(np.array(side, float), [forecast_from]) for side in (numbers, wanted_numbers)
        )
        np.testing.assert_allclose(numbers, wanted_numbers, rtol=1e-8, atol=1e-8, err_msg=stream)
        rounding = 5.1e-7 * np.nanmax(np.abs(wanted_forecast), initial=0)  # an event has 7 digits
        np.testing.assert_allclose(forecast, wanted_forecast, rtol=0, atol=rounding, err_msg=stream)


@pytest.mark.parametrize("seed", range(3))
def test_detect_and_the_daemon_give_the_same_events_and_drift(tmp_path, seed):
    rng, table = random.Random(seed), history(np.random.default_rng(seed))
    site = Site(FakeKafka(rng), "test", tmp_path, partitions=3)
    site.model_path = tmp_path / "models"
    site.model_path.mkdir()
    model().save(site.model_path / FALLBACK)
    for stream in OWN_MODEL:
        model(seed=1).save(site.model_path / file_name(stream))
    table.write_parquet(tmp_path / "history.parquet")
    scores, alarms, drift = detect(site.model_path, tmp_path / "history.parquet")

    def start():
        tuning = {
            "service": {"batch_size": rng.choice([40, 5000])},
            "state": {"checkpoint_samples": rng.choice([2, 500])},
        }
        return site.start(scores={"horizon": 2}, streams={"silent_after": "off"}, **tuning).catch_up()

    def shown_drift():
        families = (family for family in daemon.metrics.registry.collect() if family.name == "lkis_stream_drift")
        return {sample.labels["stream"]: bool(sample.value) for sample in next(families).samples}

    daemon, row_at, drifting, restored_drifting = start(), {}, {}, 0
    payloads = table.drop("stream").write_ndjson().encode().splitlines()
    for row, (stream, payload) in enumerate(zip(table["stream"], payloads, strict=True)):
        partition = int(stream[1:]) % 3
        row_at[partition, len(site.client.logs[site.topics.input, partition])] = row
        site.send_raw(stream, [payload], partition)
        drifting[stream] = drift[row]
        if rng.random() < 1 / 300 or row == len(table) - 1:
            daemon.wait(rng.uniform(0, 6))
            assert shown_drift() == drifting
            if rng.random() < 0.5:
                rng.choice([daemon.stop, daemon.close])()
                daemon = start()
                assert shown_drift() == drifting
                restored_drifting += any(drifting.values())

    assert restored_drifting and len(alarms) > DRIFTING
    for served, detected, forecast_from in zip(published(site, row_at), (scores, alarms), (2, 3), strict=True):
        assert_same(served, detected, forecast_from)
