"""Values in, rows out: the rules that files, topics and training share."""

from dataclasses import replace

import numpy as np
import pytest

from lkis_stream.preparation.join import new_parts
from lkis_stream.preparation.missing_codes import find_codes
from lkis_stream.preparation.open_row import LATE, OTHER_SERIES, REPEATED, USED
from lkis_stream.preparation.rules import BAD, LAST, MEAN, RAREST, Preparation, rules_for
from lkis_stream.preparation.tables import is_regular, join_all, join_series

_ = np.nan
T = 1_700_000_000.0


def joined(samples, period=10, series=1, **preparation):
    """`samples` are (seconds, *values). Gives the rows alike, the sample that each ends with, and the fates."""
    table = np.array(samples, float)
    count, width = len(table), table.shape[1] - 1
    own = replace(Preparation.plain(width), **preparation) if preparation else None
    parts = new_parts(np.zeros(count), T + table[:, 0], table[:, 1:], np.arange(count), np.broadcast_to(series, count))
    blocks = list(join_all(rules_for(width, period, own), [parts]))
    rows = np.vstack([np.column_stack([block.times - T, block.values]) for block in blocks])
    return rows.round(3), [origin for block in blocks for origin in block.origins.tolist()], parts.fates.tolist()


def test_values_of_one_scan_make_a_row_at_the_time_of_the_first():
    rows, origins, _fates = joined([(0, 1, _), (0.004, _, 2), (10.1, _, 4), (14, 3, _)])
    assert (rows.tolist(), origins) == ([[0, 1, 2], [10.1, 3, 4]], [1, 3])


def test_a_row_that_stays_short_ends_when_the_stream_moves_on():
    rows, origins, _fates = joined([(0, 1, _), (10, _, 4), (10, 3, _), (20, 5, _), (21, 6, _)])
    np.testing.assert_equal(rows, [[0, 1, _], [10, 3, 4], [20, 5, _], [21, 6, _]])
    assert origins == [0, 2, 3, 4]


def test_a_bad_reading_completes_its_row_as_a_missing_value():
    rows, origins, _fates = joined([(0, 1, _), (0, _, BAD), (1, _, 2)])
    np.testing.assert_equal(rows[0], [0, 1, _])
    assert origins[0] == 1


def test_stragglers_and_resent_values_do_not_split_a_row():
    rows, _origins, fates = joined([(0, 1, _), (10, 3, _), (0, _, 2), (10, 3, _), (10, _, 4), (10, _, 4)])
    np.testing.assert_equal(rows, [[0, 1, _], [10, 3, 4]])
    assert fates == [USED, USED, LATE, REPEATED, USED, REPEATED]


def test_a_stream_whose_clock_is_set_back_is_followed():
    scans = [sample for time in (5000, *range(0, 60, 10)) for sample in ((time, 1, _), (time, _, 2))]
    assert joined(scans)[0].tolist() == [[time, 1, 2] for time in (5000, 20, 30, 40, 50)]


def test_rows_that_come_whole_pass_as_they_are_even_with_holes_repeats_and_no_time():
    samples = [(0, 1, 2), (10, _, 2), (10, _, 2), (20, 1, _), (5, 1, 2), (_, 3, _), (30, _, _), (40, _, 2)]
    rows, origins, _fates = joined(samples, series=0)
    np.testing.assert_equal(rows, samples)
    assert origins == list(range(len(samples)))


def test_one_field_a_record_is_joined_without_names():
    scans = [sample for time in (0, 10) for sample in ((time, 1, _), (time + 0.002, _, 2))]
    assert joined(scans, series=0)[0].tolist() == [[0, 1, 2], [10, 1, 2]]


def test_whole_second_stamps_of_a_faster_stream_still_give_every_row():
    assert joined([(0, 1, _), (0, _, 2)] * 4, period=0.25)[0].tolist() == [[0, 1, 2]] * 4


def test_two_series_never_share_a_channel_but_one_may_succeed_another():
    rows, _origins, fates = joined([(0, 1), (0, 50), (10, 50), (10, 1), (20, 1)], series=[7, 8, 8, 7, 7])
    assert rows[:, 1].tolist() == [1, 1, 1] and fates.count(OTHER_SERIES) == 2
    assert joined([(0, 1), (10, 2), (20, 3)], series=[7, 8, 9])[0][:, 1].tolist() == [1, 2, 3]


def test_a_value_sent_on_change_stands_until_the_next_or_until_it_goes_bad():
    samples = [(0, 1, 7), (10, 1, _), (20, 1, _), (20, _, BAD), (30, 1, _), (40, 1, 8), (50, 1, _)]
    np.testing.assert_equal(joined(samples, hold=np.array([0, np.inf]))[0][:, 2], [7, 7, _, _, 8, 8])


def test_a_bucket_gives_its_mean_its_spike_its_last_count_and_its_rarest_word():
    samples = [
        (1, 4, 10, 0),
        (5, 6, 20, 0),
        (11, 5, 30, 0),
        (12, -40, 40, 2),
        (19, 5, 50, 0),
        (21, 90, 60, 1),
        (22, 5, 70, 1),
    ]
    rows = joined(samples, bucketed=True, reach=np.full(3, 3.0), summary=np.array([MEAN, LAST, RAREST]))[0]
    assert rows.tolist() == [[0, 5, 20, 0], [10, -40, 50, 2], [20, 90, 70, 1]]


def test_empty_buckets_are_filled_for_as_long_as_a_value_is_held_and_no_further():
    samples = [(0, 1), (30, 2), (100, 3), (10_000, 4)]
    rows = joined(samples, bucketed=True, fill=20, hold=np.array([25.0]))[0]
    assert rows.tolist() == [[0, 1], [10, 1], [20, 1], [30, 2], [40, 2], [50, 2], [100, 3], [10_000, 4]]


def test_a_faster_stream_goes_into_buckets_and_comes_out_again_but_bursts_do_not():
    fast, slow = [(time, 1) for time in range(200)], [(time + 1, 1) for time in range(200, 400, 10)]
    times = joined(fast + slow, series=0, fill=0)[0][:, 0]
    assert (
        times[:25].tolist() == [*range(5), *range(0, 200, 10)] and times[-1] == 391 and np.all(np.diff(times[5:]) > 0)
    )
    bursts = [(100 * burst + place / 100, place) for burst in range(5) for place in range(10)]
    assert len(joined(bursts, series=0, fill=0)[0]) == 50


@pytest.mark.parametrize("preparation", [None, {"bucketed": True, "fill": 5, "hold": np.full(3, 30.0)}])
def test_rows_do_not_depend_on_the_batches_or_on_other_streams(preparation):
    rng, count = np.random.default_rng(0), 3000
    slots, times = (
        rng.integers(3, size=count),
        T + np.cumsum(rng.exponential(2, count)) - 30 * (rng.random(count) < 0.02),
    )
    values = np.where(rng.random((count, 3)) < 0.4, rng.normal(size=(count, 3)), np.nan)
    rules = rules_for(3, 10, preparation and replace(Preparation.plain(3), **preparation))
    cuts = np.split(np.arange(count), np.sort(rng.integers(count, size=200)))
    blocks = list(join_all(rules, (new_parts(slots[at], times[at], values[at], at) for at in cuts)))
    streams, row_times, rows = (np.concatenate(column) for column in zip(*(block[:3] for block in blocks), strict=True))
    for stream in range(3):
        alone = join_series(rules, times[slots == stream], values[slots == stream])
        assert len(alone.times) > 300
        np.testing.assert_equal((row_times[streams == stream], rows[streams == stream]), (alone.times, alone.values))


def test_jitter_gaps_and_rounding_keep_a_beat_and_random_arrivals_do_not():
    rng, beats = np.random.default_rng(0), np.arange(2000.0)
    for times in (beats + rng.uniform(-0.25, 0.25, 2000), beats[rng.random(2000) < 0.7], np.floor(2.5 * beats)):
        assert is_regular(np.diff(times))
    assert not is_regular(rng.exponential(5, 2000)) and not is_regular(rng.geometric(0.2, 2000) * 1.0)


def test_a_code_is_found_only_where_it_is_plainly_no_measurement():
    values = np.random.default_rng(0).normal([20, 0, 9000, 20], [1, 8000, 500, 1], (500, 4))
    values[::50, 0] = values[7, 1] = -9999
    values[::40, 2] = 9999  # within its range
    values[300:310, 3] = 65535  # once, so it may be a fault
    np.testing.assert_equal(find_codes(values), [[-9999, _, -9999, -9999]])


def test_99_is_a_code_where_it_fills_a_slow_sensors_rows_and_not_where_a_percentage_reaches_it():
    values = np.random.default_rng(0).uniform([0.5, 0, 2], [3, 360, 9], (600, 3))
    values[np.arange(600) % 6 > 0, :2] = 99, 999
    np.testing.assert_equal(find_codes(values), [[999, 999, 999], [99, _, 99]])
    shares = np.random.default_rng(0).uniform([2, 97], [9, 97.2], (600, 2))
    shares[::40, 0], shares[np.arange(600) % 6 > 0, 1] = 99, 99.9
    assert not len(find_codes(shares))
