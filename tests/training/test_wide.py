from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lkis_stream
from bench.situations.wide import wide_host

HISTORY, QUICK = 600, {"epochs": 2, "restarts": 1}


@cache
def host(series=1_500):
    names, times, values = wide_host(series, HISTORY + 1_000, seed=1)
    model = lkis_stream.train(values[:HISTORY], times=times[:HISTORY], channels=names, **QUICK)
    return model, times[HISTORY:], values[HISTORY:]


def blamed(model, times, values):
    changes = model.detect(values, times=times, horizon=0).transitions
    return [(change.row, change.channels[0].name) for change in changes if change.status == "firing"]


def test_1_500_healthy_series_raise_at_most_one_incident_in_1_000_rows():
    assert len(blamed(*host())) <= 1


@pytest.mark.parametrize(
    ("column", "spoil"),
    [
        (701, lambda x: 1.2 * x),
        (700, lambda x: x + 0.3 * x.mean()),
        (703, lambda x: x[0] + 2 * (x - x[0])),
        (706, lambda x: 2 * x + 50),
    ],
    ids=["noise", "related", "counter", "constant"],
)
def test_one_fault_among_1_500_series_is_named(column, spoil):
    model, times, values = host()
    values = values[:140].copy()
    values[100:, column] = spoil(values[100:, column])
    assert [name for row, name in blamed(model, times[:140], values) if row >= 100][:1] == [model.channels[column]]


def test_groups_hold_the_channels_that_follow_one_cause():
    groups = host(240)[0].summary()["groups"]
    assert sorted(groups[:3]) == sorted([f"related_{80 * g + 10 * c}" for c in range(8)] for g in range(3))


def test_every_channel_is_forecast_in_its_own_column():
    model, times, values = host(240)
    result, kinds = model.detect(values, times=times, horizon=3), np.array([name[:4] for name in model.channels])
    errors = np.abs(result.forecast[100:-3, 2] / np.maximum(values[103:], 1e-9) - 1).mean(axis=0)
    assert errors[np.isin(kinds, ["nois", "walk", "cons"])].max() < 0.03 and errors[kinds == "rela"].max() < 0.1
    inside = (result.lower[100:-1, 0] <= values[101:]) & (values[101:] <= result.upper[100:-1, 0])
    assert 0.85 < inside[:, kinds == "nois"].mean() < 0.95


def test_a_file_a_snapshot_and_the_cut_into_batches_change_nothing(tmp_path):
    model, times, values = host(240)
    values = values[:200].copy()
    values[90:130, 11] *= 2
    whole, scores, snapshot = model.detect(values, times=times[:200]), [], b""
    model.save(tmp_path / "wide.lkis")
    for rows in np.array_split(np.arange(200), [1, 92, 111]):
        engine = lkis_stream.load(tmp_path / "wide.lkis").engine()
        slot = engine.add()
        assert not snapshot or engine.restore(slot, snapshot)
        scores.append(engine.step(np.full(len(rows), slot), times[rows], values[rows], rows).score)
        snapshot = engine.snapshot(slot)
    assert whole.alarm[100:130].all()
    assert_array_equal(np.concatenate(scores), whole.score)


def erratic(width, rows, seed=0):
    """Bursts with heavy tails, as a host's disks and sockets have, and a memory gauge that wanders."""
    rng = np.random.default_rng(seed)
    values = 10 * np.exp(rng.standard_t(3, (rows, width)).clip(-8, 8) / 2)
    values[:, 0] = 1e9 * (1 + 0.002 * rng.standard_t(2, rows).clip(-10, 10).cumsum())
    return 1.7e9 + np.arange(rows), values


@pytest.mark.parametrize("width", [30, 150])
def test_bursts_of_a_young_host_are_no_incidents_and_a_lasting_fault_is(width):
    times, values = erratic(width, 900)
    values[800:830, 0] *= 3
    model = lkis_stream.train(values[:225], times=times[:225], **QUICK)
    assert blamed(model, times[225:], values[225:]) == [(800 - 225 + 9, "value1")]


def test_a_channel_that_came_late_is_learned_from_its_own_rows():
    rng = np.random.default_rng(0)
    values = np.sin(np.arange(2_300)[:, None] / 5 + np.arange(3)) + 0.05 * rng.normal(size=(2_300, 3))
    values[:, 2] = np.where(np.arange(2_300) >= 1_700, 50 + rng.normal(size=2_300), np.nan)
    model = lkis_stream.train(values[:2_000], **QUICK)
    values[2_200:, 2] += 12
    assert model.summary()["groups"] == [["value1", "value2"]]
    assert blamed(model, None, values[2_000:]) == [(200, "value3")]


def test_what_is_said_of_a_channel_decides_how_it_is_read():
    rng, rows = np.random.default_rng(0), np.arange(400)
    values = np.column_stack([rows // 150, np.cumsum(rng.random(400) < 0.2), rows * 2.0, rng.normal(size=400)])
    names = ["iowait", "cached", "uptime", "load"]
    assert lkis_stream.train(values, channels=names, **QUICK).counters == ("cached", "uptime")
    read_as = {"iowait": "counter", "cached": "gauge", "uptime": "gauge"}
    assert lkis_stream.train(values, channels=names, read_as=read_as, **QUICK).counters == ("iowait", "uptime")


@pytest.mark.parametrize(("width", "options"), [(10_001, {}), (513, {"signal": "phi"})])
def test_too_many_channels_are_refused(width, options):
    with pytest.raises(lkis_stream.DataError, match=f"{width:,} channels"):
        lkis_stream.train(np.zeros((200, width)), **options)
