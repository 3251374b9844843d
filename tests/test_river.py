import pickle
from datetime import datetime, timedelta

import numpy as np
import pytest
from river import anomaly, compose

import lkis_stream
from lkis_stream.river import LkisDetector


def pump(rows, seed):
    angle = np.arange(rows) * 0.3
    return np.column_stack([np.sin(angle), np.cos(angle)]) + np.random.default_rng(seed).normal(0, 0.05, (rows, 2))


@pytest.fixture(scope="module")
def model():
    return lkis_stream.train(pump(1500, 0), channels=["temp", "rpm"], period=1.0, epochs=3, restarts=1)


@pytest.fixture(scope="module")
def rows():
    rows = pump(300, 1)
    rows[250:260, 0] += 5
    return rows


def run(detector, samples):
    scores = []
    for x in samples:
        scores.append(detector.score_one(x))
        detector.learn_one(x)
    return np.array(scores)


def test_a_pipeline_scores_as_detect_does(model, rows, tmp_path):
    model.save(tmp_path / "pump.lkis")
    pipeline = compose.Renamer({"t": " Temp"}) | compose.Discard("site") | LkisDetector(tmp_path / "pump.lkis")
    scores = run(pipeline, [{"rpm": rpm, "site": "north", "t": temp} for temp, rpm in rows])
    np.testing.assert_allclose(scores, model.detect(rows).score, rtol=1e-6)
    assert scores[:250].max() < 1 < scores[250:260].max()


def test_times_and_missing_features_follow_the_same_rules_as_detect(model, rows):
    seconds = np.arange(300.0) + 2 * (np.arange(300) > 200)
    gappy = rows.copy()
    gappy[220, 1] = np.nan
    start = datetime(2024, 1, 1)
    samples = [
        {"at": start + timedelta(seconds=second), "temp": temp} | ({} if np.isnan(rpm) else {"rpm": rpm})
        for second, (temp, rpm) in zip(seconds, gappy, strict=True)
    ]
    expected = model.detect(gappy, times=1_704_067_200 + seconds).score
    np.testing.assert_allclose(run(LkisDetector(model, time_feature="at"), samples), expected, rtol=1e-6)


def test_names_and_numeric_times_follow_the_same_rules_as_detect(model, rows):
    seconds = 1_704_067_200 + np.arange(300) + 2 * (np.arange(300) > 200)
    samples = [
        {"TS": 1000 * second, "Te mp": temp, "r_p_m": rpm} for second, (temp, rpm) in zip(seconds, rows, strict=True)
    ]
    expected = model.detect(rows, times=seconds).score
    np.testing.assert_allclose(run(LkisDetector(model, time_feature="ts"), samples), expected, rtol=1e-6)


def test_scoring_changes_nothing_pickles_carry_on_and_clones_start_afresh(model, rows):
    samples = [{"temp": temp, "rpm": rpm} for temp, rpm in rows]
    detector = LkisDetector(model)
    run(detector, samples[:200])
    before = detector.score_one(samples[200])
    assert detector.score_one({"temp": 1e6, "rpm": 0}) > 1
    assert detector.score_one(samples[200]) == before == pickle.loads(pickle.dumps(detector)).score_one(samples[200])
    assert detector.clone().score_one(samples[200]) == model.detect(rows[200:]).score[0] != before


def test_a_sample_without_a_score_gets_the_warmup_score(model):
    detector, sample = LkisDetector(model, time_feature="ts", warmup_score=-1.0), {"ts": 5, "temp": 0, "rpm": 1}
    assert run(detector, [sample, sample])[1] == -1


def test_rivers_quantile_filter_flags_the_fault(model, rows):
    detector = anomaly.QuantileFilter(LkisDetector(model, warmup_score=0.0), q=0.99, protect_anomaly_detector=False)
    samples = [{"temp": temp, "rpm": rpm} for temp, rpm in rows]
    run(detector, samples[:250])
    assert detector.classify(detector.score_one(samples[250]))
    assert not detector.classify(0.01)


@pytest.mark.parametrize(
    ("x", "message"), [({"a": 1, "b": 2}, "none of the model's"), ({"temp": "hot"}, "'temp' is 'hot'")]
)
def test_wrong_features_are_named(model, x, message):
    with pytest.raises(lkis_stream.DataError, match=message):
        LkisDetector(model).score_one(x)
