"""Measures how each channel of a row differs from its forecast, its calendar and its level. Nothing is learned here."""

import math
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Ints, Record, Singles
from lkis_stream.detection.adaptation import GAP_POINTS, RESTS
from lkis_stream.detection.channel import SIGNAL_COUNT
from lkis_stream.kernels.jit import inlined
from lkis_stream.kernels.logarithm import quick_log


class Signal(NamedTuple):
    name: str
    family: str  # which the ablation leaves out together
    span: float  # rows over which it is averaged
    floor: float = 0.0  # sizes below this are all alike. 0 for a signal in the channel's units, which has their floor.


SIGNALS = (
    Signal("joint error", "Koopman state", 16, 0.5),
    Signal("novelty", "Koopman state", 3, 0.05),
    Signal("fast modes", "Koopman state", 3, 0.5),
    Signal("error", "forecast error", 1),
    Signal("error over 4 rows", "forecast error", 4),
    Signal("error over 16 rows", "forecast error", 16),
    Signal("relation", "relation", 4),
    Signal("residual", "calendar", 1),
    Signal("residual over 4 rows", "calendar", 4),
    Signal("residual over 16 rows", "calendar", 16),
    Signal("residual over noise", "calendar", 6),
    Signal("jump", "calendar", 2),
    Signal("shift", "calendar", 48),
    Signal("persistence", "calendar", 12, 0.2),
    Signal("above", "level", 1),
    Signal("below", "level", 1),
    Signal("unfamiliar value", "level", 4),
    Signal("step", "activity", 1),
    Signal("activity", "activity", 32),
    Signal("drift", "wear", 1),
    Signal("lull", "activity", 1, 1.0),
    Signal("stuck", "stuck", 1, 4.0),
    Signal("missed peak", "missed peak", 1, 0.5),
    Signal("absent", "absent", 12, 0.1),
)
JOINT_ERROR, NOVELTY, FAST_MODES, ERROR, ERROR_4, ERROR_16, RELATION, RESIDUAL, RESIDUAL_4, RESIDUAL_16 = range(10)
OVER_NOISE, JUMP, SHIFT, PERSISTENCE, ABOVE, BELOW, UNFAMILIAR, STEP, ACTIVITY, DRIFT, LULL, STUCK = range(10, 22)
MISSED_PEAK, ABSENT = range(22, SIGNAL_COUNT)
FIRST_OWN = ERROR  # those before it are of the whole group, and the same for each of its channels

RATES = np.array([2 / (signal.span + 1) for signal in SIGNALS], np.float32)
IN_UNITS = np.array([not signal.floor for signal in SIGNALS])
UNKNOWN = np.float32(-np.inf)  # the peak of a signal that had no input

SMALLEST_CHANGE = 0.003  # of a channel's scale, which for a constant is its value
_FADE = np.float32(0.95)  # of an average in a row without input, so that a channel that is polled slowly stays raised
_LARGEST_JOINT = 50.0  # so that a spike does not linger in its average
_QUICK, _SLOW = 2 / 17, 2 / 201


def floors(facts: np.ndarray, members: Ints | None = None) -> Singles:
    """(r, signals). A third of the resolution keeps single counts and rounding from being rare.

    `members` are the channels of each group. Without them, all are of one.
    """
    table = np.array([signal.floor for signal in SIGNALS]) * np.ones((len(facts), 1))
    table[:, IN_UNITS] = np.maximum(facts["resolution"] / 3, SMALLEST_CHANGE)[:, None]
    table[:, UNFAMILIAR] += (facts["highest"] - facts["lowest"]) / GAP_POINTS
    for own in np.arange(len(facts))[None] if members is None else members:
        joint = np.ix_(own, [NOVELTY, FAST_MODES])
        table[joint] = table[joint].clip(min=facts["resolution"][own].max() / 3)
    return table.astype(np.float32)


@inlined
def measure(facts: Record, channel: Record, reading: Record, floor: Singles) -> None:
    """Fill in the reading's inputs and sizes. It has the inputs that are of the whole group already."""
    explained = reading.value - reading.expected - reading.residual  # by the last two weeks
    # A fault in one channel, or one that has passed, can throw a forecast off. That is no fault of this value.
    scatter = max(facts.scatter, 1.25 * channel.spread)
    most = abs(reading.residual) + 3 * math.sqrt(max(scatter**2 - facts.error_size**2, 0.0))
    reading.error = _bounded(reading.error, most + facts.error_size)
    given, value, residual, error = reading.input, reading.value, reading.residual, reading.error
    step = reading.step = value - channel.previous
    if math.isnan(error):  # until the window is full, a rare step stands for an equally rare error
        error = step * math.exp(channel.upper[ERROR] - channel.upper[STEP]) if channel.blocks[ERROR] else math.nan
    if not math.isnan(value):
        channel.unchanged = channel.unchanged + 1 if np.float32(value) == channel.previous else 0
        channel.previous, channel.hour_highs[0] = value, max(channel.hour_highs[0], value - min(0.0, explained))
    if not math.isnan(step):
        channel.activity += _QUICK * (min(abs(step), 20 * facts.step_size) - channel.activity)

    given[JOINT_ERROR] = _bounded(given[JOINT_ERROR], _LARGEST_JOINT)
    given[ERROR] = error
    given[ERROR_4] = given[ERROR_16] = abs(reading.error) / max(reading.forecast_noise, 1.0)
    given[RELATION] = _bounded(reading.implied_offset - channel.relation, most + scatter)
    given[RESIDUAL] = given[RESIDUAL_4] = given[RESIDUAL_16] = residual
    given[OVER_NOISE] = residual / reading.expected_noise  # what is small by day can be all there is at night
    given[JUMP], given[SHIFT] = residual - channel.recent_residual, residual - channel.slow_residual
    given[PERSISTENCE] = residual / (abs(residual) / 3 + channel.spread + floor[RESIDUAL])  # lone peaks count little
    given[ABOVE], given[BELOW] = _positive(value - channel.level), _positive(channel.level - value)
    given[UNFAMILIAR] = _distance_to_common_values(facts, value)
    given[STEP], given[ACTIVITY] = step, _bounded(abs(step), facts.highest - facts.lowest + 20 * facts.step_size)
    given[DRIFT] = _drift(channel, value - channel.amplitude * reading.calendar - channel.anchor - explained)
    given[LULL] = facts.step_size / (channel.activity + 0.05 * facts.step_size) + 0 * step
    given[STUCK] = _rows_stuck(facts, channel) + 0 * value
    given[MISSED_PEAK] = channel.shortfall / facts.peak_size
    given[ABSENT] = facts.is_count * math.isnan(value)
    if facts.direction:
        _keep_one_way(facts.direction, reading)
    _average(channel, given)
    # A long average lets go as soon as a short one no longer bears it out.
    average = channel.average
    average[ERROR_16] = min(average[ERROR_16], 1.5 * average[ERROR_4] + facts.error_size)
    average[RESIDUAL_16] = _bounded(average[RESIDUAL_16], 1.5 * abs(average[RESIDUAL_4]) + 2 * channel.spread)
    average[SHIFT] = _bounded(average[SHIFT], 1.5 * abs(average[RESIDUAL_16]) + channel.spread)
    _take_sizes(channel, floor, reading)


@inlined
def _average(channel: Record, given: Singles) -> None:
    averages = channel.average
    for s in range(len(given)):
        moved = (np.float32(1) - RATES[s]) * averages[s] + RATES[s] * given[s]
        averages[s] = moved if abs(moved) < np.float32(np.inf) else _FADE * averages[s]


@inlined
def _take_sizes(channel: Record, floor: Singles, reading: Record) -> None:
    averages, size, log_size = channel.average, reading.size, reading.log_size
    for s in range(len(floor)):
        size[s] = abs(averages[s])
        log_size[s] = quick_log(max(abs(averages[s]), floor[s]))


@inlined
def _bounded(value: float, most: float) -> float:
    """NaN stays, and a bound that is NaN does nothing."""
    return math.copysign(most, value) if abs(value) > most else value


@inlined
def _positive(value: float) -> float:
    return 0.0 if value < 0 else value


@inlined
def _distance_to_common_values(facts: Record, value: float) -> float:
    if math.isnan(value):
        return value
    inside = min(max(value, facts.lowest), facts.highest)
    point = int((inside - facts.lowest) / (facts.highest - facts.lowest + 1e-12) * (GAP_POINTS - 1) + 0.5)
    return float(facts.gaps[point])


@inlined
def _drift(channel: Record, offset: float) -> float:
    """The slow average, for as long as the quick one bears it out."""
    if math.isnan(offset):
        return offset
    channel.quick_drift += _QUICK * (offset - channel.quick_drift)
    most = abs(channel.slow_drift) + 10 * channel.spread + SMALLEST_CHANGE  # a spike is no drift
    channel.slow_drift += _SLOW * (_bounded(offset, most) - channel.slow_drift)
    return float(channel.slow_drift if abs(channel.slow_drift) < abs(channel.quick_drift) else channel.quick_drift)


@inlined
def _rows_stuck(facts: Record, channel: Record) -> float:
    for rest in range(RESTS if channel.unchanged else 0):
        if not abs(channel.previous - facts.rests[rest]) > 1e-6:
            return 0.0
    return float(channel.unchanged)


@inlined
def _keep_one_way(direction: float, reading: Record) -> None:
    """No signal may exceed how far the value went the way that matters."""
    given, most = reading.input, max(0.0, direction * reading.residual, direction * reading.error)
    for s in range(FIRST_OWN, LULL):
        if IN_UNITS[s]:
            given[s] = _bounded(given[s], most)
    given[PERSISTENCE] *= direction * given[PERSISTENCE] > 0
    given[LULL] = given[STUCK] = 0
    given[MISSED_PEAK] *= direction < 0


@inlined
def turn_hour(facts: Record, channel: Record, begun: int, unbroken_hours: float) -> None:
    """Set the usual peak of three hours against the highest value of the five around them, so that a job may wander."""
    highs, highest = channel.hour_highs, -math.inf
    for back in range(len(highs) - 1, -1, -1):
        highest = max(highest, highs[back] if highs[back] > -math.inf else math.inf)  # an empty hour may have had it
        highs[back] = highs[back - 1] if back else -math.inf
    usual = facts.usual_peak[(begun + 168 - 3) % 168]
    channel.shortfall = max(0.0, usual - highest) if unbroken_hours >= len(highs) else 0


@inlined
def forget_rows(facts: Record, channel: Record) -> None:
    """After a gap, a mute or a change of normal, the rows before say nothing of those to come."""
    for s in range(SIGNAL_COUNT):
        channel.average[s] = 0
    channel.previous, channel.activity = math.nan, facts.step_size
    channel.unchanged = channel.quick_drift = channel.slow_drift = channel.shortfall = 0
