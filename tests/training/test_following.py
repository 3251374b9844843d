"""How a model follows its streams and explains itself. `test_situations` has the everyday cases."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import lkis_stream
from bench import synthetic
from bench.situations import generate
from lkis_stream.detection.outcomes import Flag
from tests.trained import openings, plant, wave

QUICK = {"epochs": 2, "restarts": 1}


@cache
def trained(kind, **options):
    situation = generate(kind, 1)
    return situation, situation.train(**QUICK, **options)


def story(result):
    return [(change.row, change.resolution or change.status) for change in result.transitions]


@pytest.mark.parametrize(("accept_after", "rows"), [(None, 1_000), (300, 300)])
def test_a_lasting_shift_is_one_incident_that_becomes_the_new_normal(accept_after, rows):
    model, _ = wave(accept_after=accept_after) if accept_after else wave()
    values = synthetic.noisy_periodic(3_000, 1) + 1.5 * (np.arange(3_000) >= 400)
    values[2_500] -= 1.5
    result = model.detect(values)
    assert story(result)[:3] == [(400, "firing"), (400 + rows, "new_normal"), (2_500, "firing")]
    assert result.transitions[1].summary.startswith("Accepted as the new normal: value had moved to")
    assert abs(np.mean((values - result.expected[:, 0])[2_000:2_500])) < 0.05


def test_a_repair_after_a_new_normal_is_a_brief_incident():
    model, rows = wave()[0], np.arange(4_000)
    values = synthetic.noisy_periodic(4_000, 1) + 3 * ((rows >= 400) & (rows < 2_000))
    values[3_000] += 1.5
    changes = story(model.detect(values))
    assert changes[2:5] == [(2_000, "firing"), (approx(2_100, abs=100), "recovered"), (3_000, "firing")]


def test_a_duration_is_counted_by_the_samples_own_times():
    model, _ = wave(accept_after="1h", period=10.0)
    values = synthetic.noisy_periodic(1_500, 1) + 1.5 * (np.arange(1_500) >= 400)
    assert story(model.detect(values, times=10.0 * np.arange(1_500))) == [(400, "firing"), (760, "new_normal")]


def test_with_never_a_lasting_shift_stays_open():
    model, _ = wave(accept_after="never")
    result = model.detect(synthetic.noisy_periodic(20_000, 1) + 1.5 * (np.arange(20_000) >= 400))
    assert story(result) == [(400, "firing")] and result.alarm[400:].all()


def test_a_constant_that_comes_alive_is_accepted_once_and_not_every_day():
    rows = np.arange(8_000)
    load = 3_000 + 1_000 * np.sin(rows / 230) + 200 * np.random.default_rng(0).normal(size=len(rows))
    result = lkis_stream.train(np.zeros(1_000), **QUICK).detect(load * (rows >= 400))
    assert story(result) == [(400, "firing"), (1_400, "new_normal")]


def test_a_stuck_channel_among_many_is_found_although_its_count_grows_slowly():
    values = np.random.default_rng(0).normal(size=(1_000, 40))
    model = lkis_stream.train(values[:500], **QUICK)
    values[600:, 7] = 0.1
    assert [event.summary for event in openings(model, values[500:])] == ["value8 is stuck at 0.1."]


def test_a_new_fault_supersedes_the_open_incident_and_names_its_own_channel():
    model, values = plant()
    values = values.copy()
    values[300:, 1] += 1.5 * values[:, 1].std()
    values[700:710, 6] += 6 * values[:, 6].std()
    result = model.detect(values[:1_000])
    assert story(result) == [(300, "firing"), (700, "superseded"), (700, "firing")]
    first, ended, second = result.transitions
    assert (ended.opened_position, second.opened_position) == (300, 700)
    assert [change.channels[0].name for change in (first, ended, second)] == ["value2", "value2", "value7"]


@pytest.mark.parametrize(
    ("fault", "kind", "words"),
    [
        ("spike", "spike", "value4 jumped to"),
        ("level shift", "level shift", "value4 had moved to"),
        ("stuck", "stuck", "value4 was stuck at"),
        ("noise", "noisier", "value4 was noisier than usual"),
    ],
)
def test_the_kind_and_the_summary_say_what_was_wrong(fault, kind, words):
    model, values = plant()
    ended = model.detect(synthetic.with_fault(values, fault, 3, 600, 0)).transitions[1]
    assert ended.channels[0].kind == kind and ended.summary.startswith(f"Back to normal: {words}")


@pytest.mark.parametrize(
    ("situation", "kind"),
    [("weekday_like_sunday", "unusual for this time"), ("slow_wear", "slow drift"), ("wandering_job", "missed peak")],
)
def test_faults_against_the_calendar_have_kinds_of_their_own(situation, kind):
    situation, model = trained(situation)
    first = next(change for change in situation.detect(model).transitions if situation.expect[change.row] == 1)
    assert first.channels[0].kind == kind


def test_a_worse_fault_has_a_higher_score():
    model, values = wave()
    spikes = (values + size * (np.arange(len(values)) == 600) for size in (1, 2, 4, 8, 100))
    peaks = [model.detect(spiked).transitions[1].peak_score for spiked in spikes]
    assert peaks[0] > 1 and all(higher > 1.5 * lower for lower, higher in pairwise(peaks))


@pytest.mark.parametrize(("way", "rows"), [("up", [300, 1_200]), ("down", [600, 900])])
def test_a_direction_leaves_out_the_other_way(way, rows):
    model, values = lkis_stream.train(normal(3_000, 0), direction={"value": way}, **QUICK), normal(1_500, 1)
    values[[300, 600]] += 12, -12
    values[900:960] -= 12
    values[1_200:1_260] += 12
    assert [event.row for event in openings(model, values)] == rows


def normal(rows, seed):
    return 50 + np.random.default_rng(seed).normal(size=rows)


def test_counters_are_named_and_forecast_in_their_own_units():
    situation, model = trained("counters")
    assert model.counters == ("uptime", "bytes_sent")
    assert "Read as counters, by their rate: 'uptime', 'bytes_sent'." in model.verdict()
    values, times = situation.values[:700], situation.times[:700]
    result, step = model.detect(values, times=times), np.diff(values, axis=0).mean(axis=0)
    assert_allclose(result.forecast[200:-10, 9, 1], values[210:, 1], atol=0.01)
    assert np.abs(result.forecast[200:-10, 9, 2] - values[210:, 2]).mean() < 0.5 * step[2]
    assert_allclose(result.expected[200:, 2], values[200:, 2], atol=0.6 * step[2])
    inside = (result.lower[200:-10, 9, 2] <= values[210:, 2]) & (values[210:, 2] <= result.upper[200:-10, 9, 2])
    assert 0.75 < inside.mean() < 0.99


def test_bands_cover_nine_in_ten_at_the_peak_and_at_night():
    situation, model = trained("night_outage")
    result = model.detect(situation.values, horizon=1, times=situation.times)
    value, lower, upper = situation.values[1:, 0], result.lower[:-1, 0, 0], result.upper[:-1, 0, 0]
    calm, hours = (situation.expect[1:] == 0) & ~np.isnan(lower), (situation.times[1:] // 3_600 % 24).astype(int)
    by_load = np.argsort(np.bincount(hours, value) / np.bincount(hours))
    for quarter in (by_load[:6], by_load[-6:]):
        assert 0.85 <= ((lower <= value) & (value <= upper))[calm & np.isin(hours, quarter)].mean() <= 0.95


def test_the_band_of_a_count_does_not_go_below_zero():
    situation, model = trained("low_counts")
    assert np.nanmin(model.detect(situation.values, times=situation.times).lower) == 0


def test_a_member_of_a_fleet_learns_its_own_level_and_is_forecast_at_it():
    model, values = wave()
    for level, scale in ((1_000, 30), (-5, 0.01)):
        own = level + scale * values
        own[1_200] += 2 * scale
        result = model.detect(own)
        assert [row for row, change in story(result) if change == "firing"] == [1_200]
        assert result.flags[100] & Flag.OWN_LEVEL and not result.flags[500] & Flag.OWN_LEVEL
        assert np.std((own - result.expected[:, 0])[600:1_200]) < 0.15 * scale


def test_a_filled_in_value_stays_within_what_the_history_showed():
    growing = 1.002 ** np.arange(1_500) * np.sin(np.arange(1_500) / 5)
    model, values = lkis_stream.train(growing, **QUICK), np.r_[growing[:400], np.full(5_000, np.nan)]
    assert np.nanmax(np.abs(model.detect(values).forecast[:, 0])) < 1.5 * growing.max()


@pytest.mark.parametrize("kind", ["counters", "second_fault", "unseen_weekend", "wandering_job", "fleet"])
def test_a_stream_goes_on_from_any_snapshot_as_if_nothing_had_happened(kind):
    situation, model = trained(kind)
    whole, rows, blob = situation.detect(model), np.arange(len(situation.times)), None
    cuts = {1, 2, 20, *np.random.default_rng(0).choice(rows, 30), *(change.row for change in whole.transitions)}
    scores, changes = [], []
    for part in np.split(rows, sorted(cuts)):
        slot = (engine := model.engine(0)).add()
        assert blob is None or engine.restore(slot, blob)
        scored = engine.step(np.full(len(part), slot), situation.times[part], situation.values[part], part)
        scores, changes, blob = [*scores, *scored.score], changes + scored.transitions, engine.snapshot(slot)
    assert_array_equal(scores, whole.score)
    assert [change.summary for change in changes] == [change.summary for change in whole.transitions] != []
