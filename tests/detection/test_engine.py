import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lkis_stream
from bench import synthetic
from lkis_stream.detection.outcomes import Flag
from lkis_stream.errors import ConfigError, DataError, StateError
from lkis_stream.koopman.windows import delay_windows
from tests.trained import PERIOD, openings, plant, wave


def untidy(values, seed):
    """With a fault, missing values, a repeat, a short gap and a long one."""
    values = synthetic.with_fault(values[:700], "level shift", seed, 250, seed)
    values[np.random.default_rng(seed).random(values.shape) < 0.01] = np.nan
    kept = np.r_[0:150, 149, 155:500, 540:700]
    return kept * PERIOD, values[kept]


def feed(engine, slot, times, values, first=0):
    return engine.step(np.full(len(values), slot), times, values, first + np.arange(len(values)))


@pytest.mark.parametrize("fitted", [plant, lambda: wave(preset="paper")], ids=["default", "paper"])
def test_the_compiled_loop_equals_the_numpy_model(fitted):
    model, values = fitted()
    result = model.detect(values, horizon=40)
    rows = (values.reshape(len(values), -1) - model.centre) / model.scale
    forecast = model.dynamics.forecast(delay_windows(rows, model.warmup), 40)[1:]
    assert_allclose((result.forecast[model.warmup :] - model.centre) / model.scale, forecast, atol=1e-3)
    assert_allclose(result.expected[model.warmup + 1 :], result.forecast[model.warmup : -1, 0], rtol=1e-4, atol=1e-3)
    phi = np.abs(model.eigenfunctions(values)[model.warmup :, 0])
    assert_allclose(result.phi[model.warmup :], phi, atol=1e-3 * phi.max())
    assert np.isnan(result.phi[: model.warmup]).all() and np.isfinite(result.score[model.warmup :]).all()
    assert np.isfinite(result.score[: model.warmup]).all() == (model.preset == "default")


def test_batches_other_streams_and_snapshots_change_nothing():
    model, values = plant()
    streams = [untidy(values[200 * seed :], seed) for seed in range(3)]
    random = np.random.default_rng(0)
    order = random.permutation(np.repeat(np.arange(3), len(streams[0][0])))
    rows = np.array([np.sum(order[:index] == stream) for index, stream in enumerate(order)])
    times, samples = (np.array([streams[s][part][row] for s, row in zip(order, rows, strict=True)]) for part in (0, 1))

    engine, batches = model.engine(), []
    slots = np.array([engine.add() for _ in streams])
    for batch in np.split(np.arange(len(order)), np.sort(random.integers(0, len(order), 60))):
        batches.append(engine.step(slots[order[batch]], times[batch], samples[batch], rows[batch]))
        blobs, engine = [engine.snapshot(slot) for slot in slots], model.engine()
        slots = np.array([engine.add() for _ in streams])[::-1]
        assert all(engine.restore(slot, blob) for slot, blob in zip(slots, blobs, strict=True))

    for stream, (own_times, own_values) in enumerate(streams):
        alone = model.detect(own_values, times=own_times)
        assert alone.alarm.any()
        for name in ("score", "phi", "alarm", "forecast", "flags"):
            joined = np.concatenate([getattr(batch, name) for batch in batches])
            assert_array_equal(joined[order == stream], getattr(alone, name))


def test_later_rows_never_affect_earlier_ones():
    model, values = plant()
    times, values = untidy(values, 1)
    whole = model.detect(values, times=times)
    for cut in (0, 1, 152, 260, 497):
        part = model.detect(values[:cut], times=times[:cut])
        for name in ("score", "phi", "alarm", "forecast"):
            assert_array_equal(getattr(part, name), getattr(whole, name)[:cut])


def test_a_reused_slot_starts_afresh():
    model, values = plant()
    engine, (times, values) = model.engine(), untidy(values, 0)
    slot = engine.add()
    first = feed(engine, slot, times[:300], values[:300])
    assert engine.incident_open(slot)
    engine.remove(slot)
    assert engine.add() == slot
    assert_array_equal(feed(engine, slot, times[:300], values[:300]).score, first.score)


def test_a_slot_removed_twice_is_not_shared_and_a_removed_one_is_refused():
    model, values = plant()
    engine = model.engine()
    slot = engine.add()
    engine.remove(slot)
    engine.remove(slot)
    with pytest.raises(DataError, match="removed"):
        feed(engine, slot, np.zeros(1), values[:1])
    assert engine.add() != engine.add()


@pytest.mark.parametrize("length", [1, 5, 20])
def test_short_gaps_are_bridged_and_raise_no_alarm(length):
    model, values = plant()
    kept = np.flatnonzero(np.arange(len(values)) % 200 < 200 - length)
    result = model.detect(values[kept], times=kept * PERIOD)
    assert np.count_nonzero(result.flags == Flag.BRIDGED) == 7
    assert np.isfinite(result.score[model.warmup :]).all() and not result.alarm.any()


def test_a_lost_channel_raises_no_alarm_and_the_others_are_still_watched():
    model, values = plant()
    values = values.copy()
    values[300:1000, 0] = np.nan
    assert not openings(model, values)
    values[700, 5] += 8 * values[:, 5].std()
    assert [(event.row, event.channels[0].name) for event in openings(model, values)] == [(700, "value6")]


@pytest.mark.parametrize(("wild", "alarms"), [(np.inf, 0), (-1e308, 1), (1e12, 1)])
def test_a_wild_value_does_not_poison_what_follows(wild, alarms):
    model, values = wave()
    spoiled = values.copy()
    spoiled[500] = wild
    clean, result = model.detect(values), model.detect(spoiled)
    assert np.isfinite(result.score[model.warmup :]).all()
    assert [event.status for event in result.transitions] == ["firing", "resolved"] * alarms
    assert_allclose(result.forecast[500:], clean.forecast[500:], atol=0.2)
    assert_allclose(result.score[1000:], clean.score[1000:], atol=0.01)


def test_another_model_takes_over_the_buffer_and_the_open_incident():
    (old, values), (new, _) = wave(), wave(seed=1)
    values, times = values[:600, None] + 3 * (np.arange(600) >= 400)[:, None], np.full(600, np.nan)
    before, after = old.engine(), new.engine()
    slot, new_slot = before.add(), after.add()
    feed(before, slot, times[:450], values[:450])
    assert after.restore(new_slot, before.snapshot(slot)) is False
    scored = feed(after, new_slot, times[450:], values[450:], 450)
    assert_allclose(scored.forecast, new.detect(values).forecast[450:], atol=1e-3)
    assert scored.alarm.all() and after.close_incident(new_slot).opened_position == 400
    assert after.close_incident(new_slot) is None

    other = plant()[0].engine()
    other.restore(other.add(), before.snapshot(slot))
    assert other.close_incident(0).opened_position == 400


def test_damaged_or_newer_state_is_refused():
    engine = wave()[0].engine()
    blob = engine.snapshot(engine.add())
    for bad, message in ((blob[:9], "cut short"), (blob[:-4], "damaged"), (b"\x03" + blob[1:], "version 3")):
        with pytest.raises(StateError, match=message):
            engine.restore(0, bad)


def test_wrong_arguments_are_named():
    model, values = plant()
    with pytest.raises(DataError, match="expected 8 channel"):
        model.detect(values[:, :3])
    with pytest.raises(ConfigError, match="horizon"):
        model.detect(values, horizon=-1)
    with pytest.raises(lkis_stream.LkisError, match="slot"):
        feed(model.engine(), 0, np.zeros(1), values[:1])
