import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lkis_stream.detection.engine.timeline import (
    CLOCK_FIELDS,
    MAX_BRIDGE,
    MAX_LATE_RUN,
    advance,
    estimate_period,
)
from lkis_stream.detection.outcomes import LEFT_OUT, Flag

START = 1_700_000_000.0


def noise(n):
    return np.random.default_rng(0).normal(size=(n, 2))


def run(offsets, period=1.0, values=None, clocks=None):
    times = START + np.asarray(offsets, float)
    clocks = np.zeros((1, CLOCK_FIELDS)) if clocks is None else clocks
    values = noise(len(times)) if values is None else values
    return advance(clocks, np.zeros(len(times), np.int64), times, values, period)


def rows(flags, flag):
    return np.flatnonzero(flags & int(flag)).tolist()


@pytest.mark.parametrize("period", [0.001, 1.0, 300.0])
def test_jitter_is_neither_gap_nor_another_rate(period):
    jitter = np.random.default_rng(1).uniform(-0.3, 0.3, 5000)
    offsets = (np.arange(5000) + jitter) * period
    assert not run(offsets, period)[1].any()
    assert estimate_period([START + offsets]) == pytest.approx(period, rel=0.01)


@pytest.mark.parametrize("lost", [1, 2, MAX_BRIDGE])
def test_short_gap_is_bridged(lost):
    gaps, flags = run(np.r_[0:50, 50 + lost : 100])
    assert gaps[50] == gaps.sum() == lost
    assert rows(flags, 255) == rows(flags, Flag.BRIDGED) == [50]


def test_long_gap_restarts():
    gaps, flags = run(np.r_[0:50, 51 + MAX_BRIDGE : 200])
    assert rows(flags, 255) == rows(flags, Flag.RESTARTED) == [50]
    assert not gaps.any()


def test_every_record_sent_twice():
    gaps, flags = run(np.arange(100).repeat(2), values=noise(100).repeat(2, axis=0))
    assert rows(flags, 255) == rows(flags, Flag.REPEATED) == list(range(1, 200, 2))
    assert not gaps.any()


def test_second_value_for_one_instant_and_a_straggler_are_left_out():
    _, flags = run(np.r_[0:20, 19, 20:30, 25, 30:40])
    assert (rows(flags, Flag.REPEATED), rows(flags, Flag.LATE), len(rows(flags, 255))) == ([20], [31], 2)


def test_resent_block_is_left_out_whole():
    order = np.r_[0:300, 100:300, 300:400]
    _, flags = run(order, values=noise(400)[order])
    assert rows(flags, 255) == rows(flags, LEFT_OUT) == list(range(300, 500))


def test_clock_set_back_an_hour_is_followed():
    _, flags = run(np.r_[0:4000, 400:1000])
    (restart,) = rows(flags, Flag.RESTARTED)
    assert 4000 + MAX_LATE_RUN - 1 <= restart < 4000 + 2 * MAX_LATE_RUN
    assert not flags[restart + 1 :].any()


def test_clock_set_back_a_little_catches_up_without_a_warm_up():
    _, flags = run(np.r_[0:100, 88:200])
    assert rows(flags, 255) == rows(flags, LEFT_OUT) == list(range(100, 112))


@pytest.mark.parametrize("row", [0, 50])
def test_one_stamp_far_in_the_future_loses_no_sample(row):
    offsets = np.arange(200.0)
    offsets[row] = 1e9
    _, flags = run(offsets)
    assert not rows(flags, LEFT_OUT)
    assert not flags[row + 2 :].any()


@pytest.mark.parametrize("period", [0.01, 0.1, 0.4, 0.5, 0.9, 1.05, 2.5])
@pytest.mark.parametrize("flat", [False, True])
def test_whole_second_stamps_lose_and_invent_nothing(period, flat):
    offsets = np.floor(0.73 + np.arange(3000) * period)
    estimate = estimate_period([START + offsets])
    assert estimate == pytest.approx(period, rel=0.02)
    assert not run(offsets, estimate, np.ones((3000, 1)) if flat else None)[1].any()


def test_values_tell_copied_rows_from_a_higher_rate():
    times = [START + np.arange(100.0).repeat(2)]
    assert estimate_period(times, [noise(100).repeat(2, axis=0)]) == 1
    assert estimate_period(times, [noise(200)]) == estimate_period(times, [np.ones(200)]) == pytest.approx(0.5, 0.01)


def test_lost_second_in_whole_second_stamps_is_bridged():
    gaps, _ = run(np.r_[0:10, 11:20].repeat(10), 0.1)
    assert gaps[100] == gaps.sum() == 10


def test_fast_replay_on_broker_stamps_is_all_scored_with_a_warning():
    offsets = np.arange(5000) // 7 / 1000
    offsets[3000:] += 30
    gaps, flags = run(offsets, values=np.random.default_rng(0).integers(0, 3, (5000, 1)).astype(float))
    assert not gaps.any()
    assert set(flags[:2900].tolist()) | set(flags[3100:].tolist()) == {0, Flag.OFF_RATE}
    assert not rows(flags, LEFT_OUT | Flag.RESTARTED)


def test_bursts_at_the_right_mean_rate_are_plain_rows():
    assert not run((np.arange(40) * 50 + 0.5).repeat(50))[1].any()


@pytest.mark.parametrize("step", [0.1, 0.5, 1.5, 2, 100])
def test_another_rate_is_flagged_until_it_ends(step):
    clocks = np.zeros((1, CLOCK_FIELDS))
    _, flags = run(np.arange(100) * step, clocks=clocks)
    assert rows(flags, Flag.OFF_RATE) == list(range(24, 100))
    assert not rows(flags, LEFT_OUT)
    assert run(100 * step + np.arange(100), clocks=clocks)[1][-1] == 0


@pytest.mark.parametrize("kept", [0.95, 0.65, 0.45])
def test_random_losses_keep_the_period(kept):
    offsets = np.flatnonzero(np.random.default_rng(2).random(3000) < kept)
    assert estimate_period([START + offsets]) == 1
    gaps, flags = run(offsets)
    assert (gaps[1:] == np.diff(offsets) - 1).all()
    assert not rows(flags, Flag.OFF_RATE)


def test_samples_without_time_or_period_are_the_next_row():
    assert not run([0, 1, np.nan, np.inf, 4, 5])[1].any()
    assert not run([5, 5, 1, 900], np.nan)[1].any()
    assert estimate_period([np.full(9, np.nan), np.zeros(4), np.empty(0)]) is None


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(st.tuples(st.integers(0, 2), st.one_of(st.integers(0, 40), st.floats()), st.floats()), min_size=1),
    st.sampled_from([1e-6, 0.3, 1.0]),
    st.integers(1, 7),
)
def test_batching_and_other_streams_change_nothing(samples, period, size):
    table = np.array(samples, float)
    slots, times, values = table[:, 0].astype(np.int64), table[:, 1].copy(), table[:, 2:].copy()
    together, apart = np.zeros((2, 3, CLOCK_FIELDS))
    gaps, flags = advance(together, slots, times, values, period)
    for slot in range(3):
        own = np.flatnonzero(slots == slot)
        for start in range(0, len(own), size):
            part = own[start : start + size]
            part_gaps, part_flags = advance(apart, slots[part], times[part], values[part], period)
            assert (part_gaps == gaps[part]).all() and (part_flags == flags[part]).all()
    assert np.isfinite(together).all() and (together == apart).all()
    assert 0 <= gaps.min() <= gaps.max() <= MAX_BRIDGE
