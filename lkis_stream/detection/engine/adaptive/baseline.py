"""What a channel usually does at this time: the model's calendar, and the stream's own level and corrections."""

import math

from lkis_stream.arrays import Floats, Record, Singles
from lkis_stream.detection.adaptation import NOISE_POINTS
from lkis_stream.detection.engine.adaptive.records import Shared
from lkis_stream.kernels.jit import inlined
from lkis_stream.preparation.local_time import DAY, HOUR, WEEK

_RECENT_RATE, _SLOW_RATE = 2 / 41, 2 / 201
_DAILY_RATE = 0.25  # of a correction, at each visit to its hour: a new course is learned within a week
_MOST_TAUGHT = 3.0  # times the usual residual, by one row or hour, so that a fault that was missed teaches little
BYTE_STEPS = 12.0  # for each factor of e in a residual that is kept in a byte
_COVERAGE, _BAND_RATE, _NARROWEST, _WIDEST = 0.9, 0.004, 0.1, 30.0


@inlined
def hour_of_day(local: float) -> int:
    return -1 if math.isnan(local) else int(local / HOUR - 24 * math.floor(local / DAY)) % 24


@inlined
def _slot(local: float, cycle: float, table: Singles) -> int:
    """The nearest of the table's even points in a cycle."""
    turns = local / cycle
    slot = int((turns - math.floor(turns)) * len(table) + 0.5)
    return slot if slot < len(table) else 0


@inlined
def look_up(shared: Shared, channels: Record, local: float, readings: Record) -> None:
    """Fill in each reading's `calendar` and `expected`. They are unknown where there is a calendar, but no time."""
    hour, daily, weekly = hour_of_day(local), shared.daily, shared.weekly
    if hour < 0:
        for c in range(len(channels)):
            readings[c].calendar = math.nan if len(daily) + len(weekly) else 0.0
            readings[c].expected = readings[c].calendar + channels[c].level
        return
    day_slot, week_slot = _slot(local, DAY, daily), _slot(local, WEEK, weekly)
    # A correction is the mean of its hour, so it holds at the middle.
    middle = (local + shared.period / 2) / HOUR - math.floor(local / HOUR) - 0.5
    beside, share = (hour + (1 if middle > 0 else 23)) % 24, min(abs(middle), 1.0) if shared.period < HOUR else 0.0
    for c in range(len(channels)):
        channel, reading = channels[c], readings[c]
        reading.calendar = (daily[day_slot, c] if len(daily) else 0.0) + (weekly[week_slot, c] if len(weekly) else 0.0)
        correction = channel.daily[hour] + share * (channel.daily[beside] - channel.daily[hour])
        reading.expected = channel.amplitude * reading.calendar + correction + channel.level


@inlined
def beyond_last_weeks(channel: Record, residual: float) -> float:
    return float(residual - min(max(residual, channel.week_low), channel.week_high))


@inlined
def noise_at(facts: Record, level: float, hour: int) -> float:
    """A factor on the usual size of the forecast error."""
    table, share = facts.noise_by_level, (level - facts.lowest) / (facts.highest - facts.lowest + 1e-12)
    place = min(max(0.0, share), 0.999999) * (NOISE_POINTS - 1)
    point = int(place)
    size = table[point] + (place - point) * (table[point + 1] - table[point])
    # Noise that grew with the level goes on growing above the history's highest, for up to three times its range.
    size += min(max(0.0, share - 1), 3.0) * max(table[NOISE_POINTS - 1] - table[0], 0.0)
    return float(size * facts.noise_by_hour[hour] if hour >= 0 else size)


@inlined
def _bounded(facts: Record, channel: Record, residual: float) -> float:
    most = _MOST_TAUGHT * max(channel.spread, facts.error_size)
    return float(min(max(residual, -most), most))


@inlined
def learn(facts: Record, channel: Record, reading: Record, level_rows: float) -> None:
    value, residual, rate = reading.value, reading.residual, 1 / level_rows
    if not math.isnan(residual):
        channel.level += rate * _bounded(facts, channel, residual)
        channel.spread += rate * (2 * _bounded(facts, channel, abs(residual) / 2) - channel.spread)
        channel.recent_residual += _RECENT_RATE * _bounded(facts, channel, residual - channel.recent_residual)
        channel.slow_residual += _SLOW_RATE * _bounded(facts, channel, residual - channel.slow_residual)
    if not math.isnan(reading.implied_offset):
        channel.relation += rate * _bounded(facts, channel, reading.implied_offset - channel.relation)
    step = rate * max(channel.high - channel.low, facts.error_size)
    channel.low += step * (0.05 - (value < channel.low)) * (value != channel.low)
    channel.high += step * (0.95 - (value < channel.high)) * (value != channel.high)


@inlined
def note_row(channel: Record, reading: Record) -> None:
    """What is kept of a row even in an incident, which may be the first of a new kind of weekend."""
    channel.least, channel.most = min(channel.least, reading.value), max(channel.most, reading.value)
    if not (math.isnan(reading.expected) or channel.settling or reading.first_confirmed == 0):
        channel.hour_sum += reading.value - reading.expected
        channel.hour_rows += 1


@inlined
def turn_hour(facts: Record, channel: Record, ended: int, begun: int, counts: bool, is_open: bool) -> None:
    """Learn from the hour of the week that has ended, and recall the three around the one that has begun."""
    weekly = channel.weekly
    if channel.hour_rows and ended >= 0:
        mean = channel.hour_sum / channel.hour_rows
        taught = _DAILY_RATE * _bounded(facts, channel, beyond_last_weeks(channel, mean)) * is_open
        channel.daily[ended % 24] += taught
        if counts:
            steps = BYTE_STEPS * math.asinh((mean - taught) / facts.error_size)
            weekly[ended, 1], weekly[ended, 0] = weekly[ended, 0], round(min(max(steps, -127.0), 127.0))
    channel.hour_sum = channel.hour_rows = low = high = 0
    for hour in range(begun + 167, begun + 170):
        one, other = int(weekly[hour % 168, 0]), int(weekly[hour % 168, 1])
        low, high = min(low, max(one, other)), max(high, min(one, other))  # a holiday comes only once
    channel.week_low = facts.error_size * math.sinh(low / BYTE_STEPS)
    channel.week_high = facts.error_size * math.sinh(high / BYTE_STEPS)


@inlined
def size_band(facts: Record, channel: Record, error: float, forecast: float, hour: int) -> tuple[float, float]:
    """The factors on the model's band for this row and for the next. It learns from `error` unless that is NaN."""
    now, leeway = channel.next_noise * channel.band, 0.01 * facts.resolution
    if not math.isnan(error):
        inside = now * facts.band_low - leeway <= error <= now * facts.band_high + leeway
        channel.band = min(max(channel.band * (1 + _BAND_RATE * (_COVERAGE - inside)), _NARROWEST), _WIDEST)
    channel.next_noise = noise_at(facts, forecast, hour)
    return now, channel.next_noise * channel.band


@inlined
def bound_forecast(facts: Record, channel: Record, value: float, ahead: Floats, first: int, stride: int) -> None:
    """Keep forecasts near what the channel has ever shown. Other channels far from the history can throw them off."""
    least, most = min(channel.least, value), max(channel.most, value)
    margin = (most - least) / 4 + 3 * facts.error_size
    least, most = channel.centre + channel.scale * (least - margin), channel.centre + channel.scale * (most + margin)
    for index in range(first, len(ahead), stride):
        ahead[index] = min(max(ahead[index], least), most)
