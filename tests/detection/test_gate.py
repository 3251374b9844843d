"""What a stream may learn, and what it must not."""

import numpy as np
import pytest

import lkis_stream
from bench import synthetic
from bench.situations import generate
from tests.detection.test_mute_and_accept import Stream
from tests.trained import openings, wave

QUICK = {"epochs": 2, "restarts": 1}
START = 1_700_000_000


def steady(rows, seed):
    return 50 + np.random.default_rng(seed).normal(size=rows)


@pytest.mark.parametrize("source", [steady, synthetic.noisy_periodic, synthetic.autoregressive])
def test_no_healthy_row_is_in_alarm_after_a_muted_shift(source):
    values = source(6_000, 0)
    stream = Stream(lkis_stream.train(values[:2_000], **QUICK))
    stream.feed(values[2_000:2_300])
    stream.feed(values[2_300:4_500] + 10 * values.std(), muted=True)
    assert not stream.feed(values[4_500:]).alarm.any()


@pytest.mark.parametrize("accepted_rows", [30, 600])
def test_a_repair_after_an_operators_accept_is_at_most_a_brief_incident(accepted_rows):
    model, values = wave()[0], synthetic.noisy_periodic(3_000, 1)
    stream, repaired = Stream(model), 400 + accepted_rows
    stream.feed(values[:300])
    stream.feed(values[300:400] + 5)
    stream.engine.accept(stream.slot)
    stream.feed(values[400:repaired] + 5)
    assert stream.feed(values[repaired:2_500]).alarm.sum() < 150
    assert stream.feed(values[2_500:2_510] + 5).alarm.all()


def test_noise_that_an_operator_has_accepted_opens_no_other_incident():
    model, values = wave()[0], synthetic.noisy_periodic(1_000, 1)
    for seed in range(12):
        stream, noisy = Stream(model), values + 3 * np.random.default_rng(seed).normal(size=len(values))
        stream.feed(values[:300])
        assert stream.feed(noisy[300:330]).alarm[-1]
        stream.engine.accept(stream.slot)
        assert not stream.feed(noisy[330:380]).alarm.any()


def test_a_leak_is_one_incident_until_it_has_stopped_growing():
    rows = np.arange(9_000)
    model = lkis_stream.train(steady(2_000, 0), accept_after=300, **QUICK)
    opened, ended = model.detect(steady(len(rows), 1) + 0.02 * (rows - 500).clip(0, 6_000)).transitions
    assert opened.row < 900 and ended.resolution == "new_normal" and 6_500 < ended.row < 6_500 + 5 * 300


def test_a_lasting_change_with_a_daily_course_is_no_growth():
    rows = np.arange(288 * 12)
    times, values = START + 300.0 * rows, steady(len(rows), 0)
    model = lkis_stream.train(values[:1_440], times=times[:1_440], **QUICK)
    for phase in range(0, 288, 48):
        changed = values + (rows >= 1_700) * (60 + 30 * np.sin(2 * np.pi * (rows + phase) / 288))
        ended = model.detect(changed[1_440:], times=times[1_440:]).transitions[1]
        assert ended.resolution == "new_normal" and ended.row <= 260 + 2 * 288


def test_a_fault_that_keeps_coming_back_is_caught_every_time():
    model, values = wave()[0], synthetic.noisy_periodic(12_000, 1)
    values[400::400] += 2.5
    assert [event.row for event in openings(model, values)] == list(range(400, 12_000, 400))


@pytest.mark.parametrize("kind", ["night_outage", "counters"])
@pytest.mark.parametrize("years", [10, 10.3])
def test_one_timestamp_years_ahead_opens_no_incident(kind, years):
    situation = generate(kind, 1)
    times = situation.times[:600].copy()
    times[300] += years * 365.25 * 86_400
    assert not openings(situation.train(**QUICK), situation.values[:600], times=times)


def test_such_a_timestamp_does_not_make_an_open_incident_the_new_normal():
    model, values = wave(accept_after="1h", period=10.0)
    times = 10.0 * np.arange(600)
    times[450] += 3e8
    result = model.detect(values[:600] + 5 * (np.arange(600) >= 400), times=times)
    assert [change.status for change in result.transitions] == ["firing"]


def member_of_another_plant(seed):
    values = synthetic.coupled_channels(4_000, seed)
    return (values - values.min(axis=0)) / np.ptp(values, axis=0)


def test_members_whose_channels_are_related_otherwise_are_mostly_quiet_and_are_forecast_within_their_range():
    model = lkis_stream.train(synthetic.coupled_channels(3_000, 0), **QUICK)
    results = [model.detect(member_of_another_plant(seed)) for seed in range(1, 7)]
    assert np.mean([result.alarm for result in results]) < 0.08  # 0.03 over twelve seeds, and at most 0.06 for one
    assert all(np.nanmin(result.forecast) > -0.75 and np.nanmax(result.forecast) < 1.75 for result in results)


@pytest.mark.parametrize("rows_later", [5, 20])
def test_a_settled_member_is_watched_straight_after_a_change_of_model(rows_later):
    def fleet_model(seed):
        hosts = [(1 + host) * synthetic.noisy_periodic(600, 10 * seed + host) + 5 * host for host in range(6)]
        return lkis_stream.train(hosts, **QUICK)

    values = 3 * synthetic.noisy_periodic(1_500, 99) + 40
    before, after = Stream(fleet_model(0)), Stream(fleet_model(1))
    before.feed(values[:1_000])
    after.engine.restore(after.slot, before.engine.snapshot(before.slot))
    values[1_000 + rows_later :][:8] += 10
    assert [event.row for event in after.feed(values[1_000:]).transitions if event.status == "firing"] == [rows_later]


def test_a_member_that_is_still_settling_is_watched_for_large_faults():
    model, values = lkis_stream.train(synthetic.coupled_channels(3_000, 0), **QUICK), member_of_another_plant(2)
    values[150:180, 3] += 3
    (event, *_) = openings(model, values)
    assert (event.row, event.channels[0].name) == (150, model.channels[3])


@pytest.mark.parametrize("held", [-4.31, 7.7, 31.31])
def test_a_members_channel_that_stands_still_at_first_is_later_reported_with_its_true_values(held):
    history = synthetic.noisy_periodic(2_000, 0)
    values = np.where(np.arange(300) < 200, held, held + 3)
    (event, *_) = openings(lkis_stream.train(history, **QUICK), values)
    assert event.row == 200 and event.score < 1_000 and event.channels[0].expected == pytest.approx(held, abs=0.5)


def test_more_channels_do_not_mean_more_false_incidents():
    values = np.random.default_rng(0).standard_t(5, size=(6_000, 100)).clip(-12, 12)  # beyond that, a spike is real
    assert len(openings(lkis_stream.train(values[:1_000], **QUICK), values[1_000:])) <= 1


def test_a_smallest_deviation_can_be_a_share_of_the_expected_value():
    values = steady(3_000, 0) + 150
    values[[2_300, 2_700]] += 15, 40
    for share, rows in (("1%", [300, 700]), ("10 %", [700])):
        model = lkis_stream.train(values[:2_000], min_deviation={"value": share}, **QUICK)
        assert [event.row for event in openings(model, values[2_000:])] == rows
    with pytest.raises(lkis_stream.ConfigError, match="'five%' for 'value' is no deviation"):
        lkis_stream.train(values, min_deviation={"value": "five%"})
