"""The one set of rules for time, shared by training, `detect` and `serve`.

Each stream has a clock: a row of float64 that `advance` updates one sample at a time, so the outcome does not depend
on how the input is batched. Where a sample might be either a repeat or news, it is scored.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.detection.outcomes import Flag
from lkis_stream.kernels.jit import kernel

MAX_BRIDGE = 20  # most rows filled in for one gap; a longer gap starts a new warm-up
MAX_LATE_RUN = 16  # this many unfamiliar late samples in a row mean that the clock was set back
RATE_WINDOW = 24  # samples between two verdicts on a stream's rate
RATE_TOLERANCE = 1.25

# A clock's fields. They are stored with a stream's state, so their order is fixed.
_RUN = 0  # samples accepted since the last restart; 0 for a fresh clock
_NEWEST = 1  # time of the last accepted sample
_DIGEST = 2  # hash of its values
_AHEAD = 3  # rows accepted beyond what the elapsed time explains: credit against the next gap
_TRUST = 4  # evidence that each sample has a stamp of its own; negative while samples crowd together
_FRACTIONAL = 5  # 1 once a stamp was not a whole second
_LATE_RUN = 6
_WINDOW_STEPS = 7
_WINDOW_SECONDS = 8
_WINDOW_ON_BEAT = 9
_OFF_RATE_STEP = 10  # mean seconds per sample while the stream is off rate, else 0
_MARKS = 11  # four bits of hash for each recent period, to tell a resent block from a clock that was set back
_MARKS_PER_FIELD = 13  # 52 bits: whole numbers of that size are exact in a float64
_MARK_FIELDS = 20
CLOCK_FIELDS = _MARKS + _MARK_FIELDS
BLOCK = Block("clock", np.float64, (CLOCK_FIELDS,))

_MAX_TRUST = 8.0
_CONFLICT_COST = 3.0
_MAX_AHEAD = 100_000.0
_REPEATED, _LATE, _BRIDGED = int(Flag.REPEATED), int(Flag.LATE), int(Flag.BRIDGED)
_RESTARTED, _OFF_RATE = int(Flag.RESTARTED), int(Flag.OFF_RATE)


def advance(
    clocks: Floats, slots: Ints, times: Floats, values: Floats, period: float
) -> tuple[Ints, NDArray[np.uint8]]:
    """Place each sample on its stream's clock.

    clocks is (slots, CLOCK_FIELDS), all zeros when fresh, and is updated in place. Returns the number of rows to fill
    in before each sample, and its flags. A sample without a time, or any sample when the period is NaN, is simply
    the next row.
    """
    gaps = np.zeros(len(slots), np.int64)
    flags = np.zeros(len(slots), np.uint8)
    if period > 0 and math.isfinite(period):
        _advance(clocks, slots, times, values, float(period), gaps, flags)
    return gaps, flags


def newest(clock: Floats) -> float:
    """The time of the stream's latest sample, or NaN."""
    return float(clock[_NEWEST]) if clock[_RUN] else math.nan


@kernel
def _advance(
    clocks: Floats, slots: Ints, times: Floats, values: Floats, period: float, gaps: Ints, flags: NDArray[np.uint8]
) -> None:
    for row in range(len(slots)):
        clock, time = clocks[slots[row]], times[row]
        if not abs(time) < 1e15:
            clock[_AHEAD] = min(clock[_AHEAD] + 1, _MAX_AHEAD)
            continue
        digest = 0
        for channel in range(values.shape[1]):
            digest = _mix(digest, values[row, channel])
        if time != math.floor(time):
            clock[_FRACTIONAL] = 1
        gap, flag = (0, 0) if clock[_RUN] == 0 else _place(clock, time, digest, period)
        if not flag & (_REPEATED | _LATE):
            if clock[_RUN] == 0 or flag & _RESTARTED:
                clock[_RUN] = clock[_AHEAD] = 0
                clock[_NEWEST] = time
            clock[_RUN] += 1
            clock[_NEWEST] = max(clock[_NEWEST], time)
            clock[_DIGEST] = digest
            clock[_LATE_RUN] = 0
            field, shift = _mark_position(time, period)
            clock[field] = (int(clock[field]) & ~(15 << shift)) | ((_mix(digest, time) & 15) << shift)
        gaps[row] = gap
        flags[row] = flag | (_OFF_RATE if clock[_OFF_RATE_STEP] else 0)


@kernel
def _place(clock: Floats, time: float, digest: int, period: float) -> tuple[int, int]:
    """The gap before a sample and its flag, for a clock that has started."""
    seconds = time - clock[_NEWEST]
    steps = seconds / period
    # Whole-second stamps cannot show a period such as 0.1 s or 1.05 s, so each step may be a second off.
    rounded = not clock[_FRACTIONAL] and (period < 0.99 or abs(period - round(period)) > 0.01)
    if steps < 0 and not (clock[_TRUST] < 0 and steps > -0.5):
        return 0, _RESTARTED if _was_set_back(clock, time, digest, period) else _LATE
    if steps == 0 and _is_repeat(clock, digest, period, rounded):
        return 0, _REPEATED
    _watch_rate(clock, max(seconds, 0.0), period)

    if steps < 0.25:
        clock[_TRUST] = -_CONFLICT_COST
        clock[_AHEAD] = min(clock[_AHEAD] + 1 - max(steps, 0.0), _MAX_AHEAD)
        return 0, 0
    clock[_TRUST] = min(clock[_TRUST] + 1, _MAX_TRUST)
    owed = steps - 1 - clock[_AHEAD]
    gap = 0
    if steps >= 1.5 and not (rounded and seconds < period + 1):
        if owed + 0.35 >= MAX_BRIDGE + 1:
            return 0, _RESTARTED
        gap = max(int(owed + 0.35), 0)
    # Credit fades, so that a slightly wrong period never adds up to a gap.
    clock[_AHEAD] = max(0.75 * (gap - owed), -0.3)
    return gap, _BRIDGED if gap else 0


@kernel
def _is_repeat(clock: Floats, digest: int, period: float, rounded: bool) -> bool:
    """Whether a sample with the same stamp as the last one is to be left out."""
    same_values = digest == clock[_DIGEST]
    if rounded and period < 1:
        return same_values and clock[_AHEAD] + 0.5 >= 1 / period
    if same_values:
        return clock[_TRUST] >= 0
    # An occasional second value for one instant is dropped. Frequent ones mean that the stamps are coarse.
    if clock[_TRUST] < _CONFLICT_COST:
        return False
    clock[_TRUST] -= _CONFLICT_COST
    return True


@kernel
def _was_set_back(clock: Floats, time: float, digest: int, period: float) -> bool:
    """Whether a sample from the past shows the stream's true clock, so that it is the newest stamp that is wrong."""
    if clock[_RUN] <= 2 and clock[_NEWEST] - time > MAX_BRIDGE * period:
        return True  # the clock has only just jumped there: one stamp far in the future
    field, shift = _mark_position(time, period)
    familiar = (int(clock[field]) >> shift) & 15 == _mix(digest, time) & 15
    clock[_LATE_RUN] = max(clock[_LATE_RUN] + (-1 if familiar else 1), 0)
    return clock[_LATE_RUN] >= MAX_LATE_RUN


@kernel
def _watch_rate(clock: Floats, seconds: float, period: float) -> None:
    clock[_WINDOW_STEPS] += 1
    clock[_WINDOW_SECONDS] += seconds
    clock[_WINDOW_ON_BEAT] += seconds < RATE_TOLERANCE * period
    count = clock[_WINDOW_STEPS]
    # Samples that share a stamp stay in one window, unless the clock has plainly stopped.
    if count < (RATE_WINDOW if seconds > 0 else max(1024.0, 2 / period)):
        return
    mean = clock[_WINDOW_SECONDS] / count
    # A stream with many gaps is slow on average too, but it keeps the beat in between.
    off = mean < period / RATE_TOLERANCE or clock[_WINDOW_ON_BEAT] <= 1
    clock[_OFF_RATE_STEP] = max(mean, 1e-9) if off else 0
    clock[_WINDOW_STEPS] = clock[_WINDOW_SECONDS] = clock[_WINDOW_ON_BEAT] = 0


@kernel
def _mark_position(time: float, period: float) -> tuple[int, int]:
    beat = int(min(abs(time) / period + 0.25, 1e18)) % (_MARK_FIELDS * _MARKS_PER_FIELD)
    return _MARKS + beat // _MARKS_PER_FIELD, 4 * (beat % _MARKS_PER_FIELD)


@kernel
def _mix(digest: int, value: float) -> int:
    """Fold a number into a 52-bit hash. All missing values hash alike, and so do both zeros."""
    bits = np.float64(value + 0.0 if math.isfinite(value) else math.inf).view(np.uint64)
    mixed = (np.uint64(digest) ^ bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64(mixed >> np.uint64(12))  # type: ignore[return-value]


def estimate_period(episodes: Sequence[Floats], values: Sequence[Floats] | None = None) -> float | None:
    """Seconds between samples, judged from their times. Gaps, jitter and coarse stamps do not mislead it.

    The episodes' `values` tell rows that were saved twice from two samples to each stamp.
    """
    times = [np.asarray(episode, float) for episode in episodes]
    steps = np.concatenate([np.empty(0), *(np.diff(episode) for episode in times)])
    if values is not None and (steps == 0).any():
        steps = _without_copies(steps, values)
    steps = steps[np.isfinite(steps) & (steps >= 0)]
    forward = steps[steps > 0]
    if not len(forward):
        return None
    quartile, typical = np.quantile(forward, [0.25, 0.5], method="lower")
    if quartile < 0.55 * typical and np.mean(np.abs(forward / quartile - 1) < 0.05) > 0.2:
        typical = quartile  # most steps are gaps
    shared = 1 - len(forward) / len(steps)
    if shared > 0.6 or (typical == 1 and shared > 0.15):
        usual = steps[steps < 2.5 * typical]  # several samples to a stamp
    elif np.all(steps == np.floor(steps)) and _is_rounding_pattern(steps, typical):
        usual = steps[np.abs(steps - typical) <= 1]
    else:
        exact = np.abs(forward / typical - 1) < 0.01
        usual = forward[exact if exact.mean() > 0.5 else np.abs(forward / typical - 1) < 0.5]
    return float(f"{usual.mean():.6g}")


def _without_copies(steps: Floats, values: Sequence[Floats]) -> Floats:
    """A steady signal repeats its values too, but then it does so across stamps as well."""
    rows = [np.nan_to_num(episode if episode.ndim > 1 else episode[:, None]) for episode in values]
    unchanged = np.concatenate([(episode[1:] == episode[:-1]).all(axis=1) for episode in rows])
    shared, apart = unchanged[steps == 0], unchanged[steps > 0]
    if len(shared) and len(apart) and shared.mean() > apart.mean() + 0.3:
        return steps[(steps != 0) | ~unchanged]
    return steps


def _is_rounding_pattern(steps: Floats, typical: float) -> bool:
    """Whether steps one second off the typical one recur evenly, as rounding makes them do and lost samples do not."""
    spacing = np.diff(np.flatnonzero(np.abs(steps - typical) == 1))
    return len(spacing) >= 8 and bool(spacing.std() < 0.5 * spacing.mean())
