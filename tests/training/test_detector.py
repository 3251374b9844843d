"""What a user can expect of a model that was trained with the defaults."""

import numpy as np
import pytest

import lkis_stream
from bench import synthetic
from tests.trained import openings, plant, wave


def on_off(rows, seed):
    stays = 30 + np.random.default_rng(seed).exponential(250, rows).astype(int)
    return np.repeat(np.arange(rows) % 2, stays)[:rows]


@pytest.mark.parametrize("fault", synthetic.FAULTS)
def test_each_kind_of_fault_is_one_incident_that_names_its_channel(fault):
    model, values = plant()
    faulty = synthetic.with_fault(values, fault, 3, 600, 0)
    opened, resolved = model.detect(faulty).transitions
    assert 600 <= opened.row < 660 and resolved.row < 900
    assert opened.channels[0].name == resolved.channels[0].name == "value4"
    assert opened.channels[0].observed == faulty[opened.row, 3]


def test_a_change_of_shape_within_the_usual_range_is_caught():
    model, values = wave()
    values = values.copy()
    values[500:600] = np.sin(np.arange(100) / 4)
    first, *later = (event.row for event in openings(model, values))
    assert 500 <= first < 520 and all(600 <= row < 620 for row in later)  # the jump back is a change of shape too


@pytest.mark.parametrize("kind", synthetic.NORMALS)
def test_normal_data_keeps_to_the_budget_and_to_its_intervals(kind):
    history, values = synthetic.NORMALS[kind](8_000, 0), synthetic.NORMALS[kind](60_000, 1)
    model, louder = (lkis_stream.train(history, epochs=2, false_alarms=budget) for budget in ("1/2000", "1/500"))
    result = model.detect(values)
    incidents = sum(event.status == "firing" for event in result.transitions)
    assert incidents <= 2 * 30
    assert incidents < len(openings(louder, values)) <= 120  # at least 3 more, and at most 97, over eight seeds
    for step in (1, 10):
        lower, upper = (end[200:-step, step - 1, 0] for end in (result.lower, result.upper))
        assert 0.87 < np.mean((lower < values[200 + step :]) & (values[200 + step :] < upper)) < 0.93


def test_no_budget_is_so_strict_that_it_hides_a_plain_fault():
    model = lkis_stream.train(synthetic.autoregressive(8_000, 0), epochs=2, false_alarms="1/year", period=1)
    values = synthetic.autoregressive(2_000, 1)
    values[1_000:1_200] += 10 * values.std()
    assert [event.row for event in openings(model, values)] == [1_000]


@pytest.mark.parametrize("length", [1, 40])
def test_unlabelled_anomalies_in_the_history_do_not_blind_it(length):
    random, history, values = np.random.default_rng(0), synthetic.noisy_periodic(5_000, 1), wave()[1].copy()
    for start in random.choice(4_900, 160 // length):
        history[start : start + length] += random.choice([-2, 2], length) * random.uniform(0.7, 2, length)
    values[500] += 1.5
    screened, trusting = (lkis_stream.train(history, epochs=3, screen=screen) for screen in (True, False))
    assert [event.row for event in openings(screened, values)] == [500]
    assert "looked anomalous" in " ".join(screened.verdict())
    assert not openings(trusting, values)


def test_awkward_channels_are_quiet_and_do_not_hide_the_others():
    def record(rows, seed):
        counts, tiny = np.random.default_rng(seed).poisson(3, rows), synthetic.autoregressive(rows, seed + 1)
        smooth = synthetic.noisy_periodic(rows, seed + 2)
        return np.c_[smooth, on_off(rows, seed), np.full(rows, 7), counts, 1e9 + 1e-3 * tiny, 1e-12 * smooth]

    model, values = lkis_stream.train(record(5_000, 0), epochs=3), record(3_000, 5)
    assert np.nanmax(model.detect(values).score) < 1
    values[1_000, 0] += 1
    values[2_000, 2] = 8
    assert np.isfinite(model.detect(values).score[model.warmup :]).all()
    assert [(e.row, e.channels[0].name) for e in openings(model, values)] == [(1_000, "value1"), (2_000, "value3")]


@pytest.mark.parametrize("values", [np.zeros(900), np.sin(np.arange(900) / 8)], ids=["flat", "sine"])
def test_a_history_without_noise_is_quiet_until_something_happens(values):
    model = lkis_stream.train(values[:400], epochs=5)
    assert [event.row for event in openings(model, values + 0.5 * (np.arange(900) == 700))] == [700]


def test_a_scheduled_job_is_expected_and_its_absence_is_not():
    values = 0.1 * np.random.default_rng(0).standard_normal(4_000) + 5 * (np.arange(4_000) % 300 < 6)
    model = lkis_stream.train(values[:2_500], epochs=3)
    assert not openings(model, values)
    values[3_600:3_606] -= 5
    assert openings(model, values)[0].row == 3_600


def test_deviations_below_the_stated_smallest_raise_no_alarm():
    values = wave()[1].copy()
    values[300] += 1.6
    values[600:700] += 1.5
    values[1_200] += 3.5
    tolerant = lkis_stream.train(synthetic.noisy_periodic(3_000, 0), epochs=3, min_deviation={"value": 2})
    assert [event.row for event in openings(wave()[0], values)] == [300, 600, 1_200]
    assert [event.row for event in openings(tolerant, values)] == [1_200]


def test_phi_alone_can_be_the_signal():
    model, values = wave(preset="paper")
    result = model.detect(values)
    ratio = (result.score / result.phi)[model.warmup :]
    assert np.ptp(ratio) < 1e-3 * ratio.mean() and not result.alarm.any()


def test_far_forecasts_stay_bounded():
    growing = 1.004 ** np.arange(600) * np.sin(np.arange(600) / 3)
    model = lkis_stream.train(growing, epochs=2)
    assert np.abs(model.eigenvalues).max() > 1
    assert np.abs(model.detect(growing, horizon=3_000).forecast[-1]).max() < 10 * growing.max()
