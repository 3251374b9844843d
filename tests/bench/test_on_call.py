import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from river.anomaly import HalfSpaceTrees
from river.preprocessing import MinMaxScaler

import lkis_stream
from bench import datasets
from bench.baselines import alarming, online_trees, seasonal_z
from bench.incidents import Alarms, Counts, count, nab, total
from bench.quality.__main__ import main
from bench.quality.answers import VARIANTS
from bench.quality.on_call import headline


def mask(rows, *spans):
    marked = np.zeros(rows, bool)
    for first, last in spans:
        marked[first : last + 1] = True
    return marked


def alarms(rows, *spans):
    return Alarms(mask(rows, *((first, first) for first, _ in spans)), mask(rows, *spans))


def test_faults_are_widened_and_caught_only_by_an_opening():
    labels = mask(200, (20, 21), (42, 42), (100, 100), (150, 150))  # faults: 10 to 52, 90 to 110, 140 to 160
    counts = count(labels, alarms(200, (10, 11), (52, 54), (89, 105), (161, 161)))
    assert counts == Counts(faults=3, caught=1, false=2, normal_rows=115, alarm_rows=4, stuck=0, series=1)
    assert (counts.f1, counts.time_in_alarm) == (2 / 6, 4 / 115)
    assert count(labels, alarms(200, (89, 94), (95, 105))).caught == 1  # by superseding


def test_a_series_is_stuck_beyond_a_quarter():
    assert [count(mask(100), alarms(100, (0, last))).stuck for last in (24, 25)] == [0, 1]


def test_the_headline_pools_a_folder_and_averages_the_folders():
    entries = [datasets.OnCallEntry(name, Path(name), 0, 0) for name in ("a/1", "a/2", "b/1")]
    counts = Counts(1, 1, 0, 100, 0), Counts(3, 0, 3, 300, 40), Counts(2, 2, 0, 10, 0)
    assert headline(dict(zip(entries, counts, strict=True))) == pytest.approx(((2 / 8 + 1) / 2, 0.05))


@pytest.mark.parametrize(
    ("detections", "earned"),
    [
        ([], -1),
        ([20], 1),
        ([20, 25], 1),
        ([25], 0.848284 / 0.986614),
        ([29], 0.244919 / 0.986614),
        ([5, 20], 1 - 0.11),
        ([32], -1 - 0.11 * 0.682262),  # 3/9 of a window late
        ([60], -1.11),
    ],
)
def test_the_nab_score(detections, earned):
    counts = nab(mask(100, (20, 29)), alarms(100, *((row, row) for row in detections)))
    assert counts.nab_sum == pytest.approx(earned, abs=1e-5)
    assert total([counts, Counts(nab_sum=1, nab_windows=1)]).nab_score == pytest.approx(25 * (earned + 3), abs=1e-3)


def test_the_baselines_get_the_hysteresis_of_the_frozen_detector():
    model = lkis_stream.load(Path(__file__).parents[1] / "detection/fixtures/v1-default.lkis")
    fixture = np.load(Path(__file__).parents[1] / "detection/fixtures/v1-scores.npz")
    result = model.detect(fixture["values"], horizon=0)
    assert result.alarm.any() and not result.alarm.all()
    np.testing.assert_array_equal(alarming.incidents(result.score), Alarms.of(result))


def test_a_relapse_makes_the_wait_longer():
    score = 2.0 * mask(200, (0, 0), (21, 21))
    np.testing.assert_array_equal(alarming.incidents(score), alarms(200, (0, 11), (21, 60)))


def test_a_score_at_its_ceiling_still_alarms_and_a_constant_one_never():
    ceiling = 1.0 + mask(300, (10, 11), (200, 200))
    assert np.flatnonzero(alarming.against_own_past(ceiling, (0.9999,))[0] >= 1).tolist() == [200]
    assert np.nanmax(alarming.against_own_past(np.ones(300), (0.9999,))) == 0


def daily(rows=1500):
    values = 10 + np.sin(2 * np.pi * np.arange(rows) / 96) + np.random.default_rng(0).normal(0, 0.03, rows)
    return values[:, None], 1.7e9 + 900.0 * np.arange(rows)


@pytest.mark.parametrize("baseline", [online_trees, seasonal_z])
def test_baselines_and_their_thresholds_are_causal_and_see_a_spike(baseline):
    values, times = daily()
    values = np.random.default_rng(0).normal(size=values.shape)
    values[1200], values[700] = 20, np.nan
    whole, part = (alarming.against_own_past(baseline.score(values[:n], times[:n]), (0.99,))[0] for n in (1500, 1111))
    np.testing.assert_allclose(whole[:1111], part)
    assert whole[1200] > 0.8 > np.median(whole[1000:1200])


def test_the_trees_score_as_rivers_own_pipeline_does():
    values, times = daily(600)
    pipeline, scores = MinMaxScaler() | HalfSpaceTrees(seed=0), []
    for (value,) in values.tolist():
        scores.append(pipeline.score_one({0: value}))
        pipeline.learn_one({0: value})
    np.testing.assert_allclose(1 - np.exp(-online_trees.score(values, times)[250:]), scores[250:])


def test_the_seasonal_z_score_knows_the_time_of_day():
    values, times = daily()
    values[96 * 12 + 24] = 10  # an ordinary value, at the peak
    assert 500 + np.argmax(seasonal_z.score(values, times)[500:]) == 96 * 12 + 24


def test_the_suite_counts_a_refused_history_and_ablates_without_training(tmp_path, monkeypatch, capsys):
    values, times = daily()
    labels = mask(1500, (1200, 1209))
    stamps = pl.Series((times * 1e6).astype(int)).cast(pl.Datetime("us"))
    table = pl.DataFrame({"timestamp": stamps, "value": values[:, 0] + 5 * labels, "label": labels.astype("i1")})
    (tmp_path / "on-call/nab").mkdir(parents=True)
    for name in ("long", "short"):
        table.write_parquet(tmp_path / f"on-call/nab/{name}.parquet")
    (tmp_path / "on-call/index.csv").write_text("file,history_rows\nnab/long.parquet,900\nnab/short.parquet,3\n")
    flags = ["--suites", "on-call", "--methods", "lkis", "seasonal-z", "--option", "epochs=2", "--workers", "1"]
    flags += map(str, ["--data", tmp_path, "--cache", tmp_path / "cache", "--json", tmp_path / "figures.json"])
    assert main(flags) == 0
    details = json.loads((tmp_path / "figures.json").read_text())[0]["details"]
    ours = [(own["half"], own["caught"], own["faults"]) for own in details if own["method"] == "lkis-stream"]
    assert ours == [("A", 1, 1), ("B", 0, 1)]
    assert "Seasonal z-score, tuned on the labels" in capsys.readouterr().out
    monkeypatch.setattr(lkis_stream, "train", None)
    assert main([*flags, "--ablate"]) == 0
    assert "lkis-stream without " in capsys.readouterr().out
    unseen = (labels | mask(1500, (1400, 1402))).astype("i1")
    table.with_columns(label=unseen).write_parquet(tmp_path / "on-call/nab/long.parquet")
    assert main([*flags, "--ablate", "--suites", "answers"]) == 0
    rows = {row[0]: row for row in json.loads((tmp_path / "figures.json").read_text())[0]["rows"]}
    assert rows["Without answers"][5:9] == ["0.00", 0, 0, 0] and rows["With answers"][5:9] == ["0.50", 0, 0, 1]
    assert len(rows) == 2 + len(VARIANTS)
