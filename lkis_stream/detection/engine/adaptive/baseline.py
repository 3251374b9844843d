"""What a stream usually does at this time: the model's calendar, and the stream's own corrections to it."""

import math

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.adaptation import BAND_HIGH, BAND_LOW, ERROR_SIZE, HIGHEST, LARGE_STEP, LOWEST, RESOLUTION
from lkis_stream.detection.engine.adaptive.layout import (
    BAND,
    BASE,
    HIGH,
    HOT_ROWS,
    HOUR_ROWS,
    HOUR_SUM,
    NEXT_NOISE,
    PREVIOUS,
    SPREAD,
    WAKE,
    WEEK_HIGH,
    WEEK_LOW,
    Reference,
    Stream,
)
from lkis_stream.detection.signals.signal import (
    CALENDAR_OFFSET,
    ECHO,
    FORECAST_ERROR,
    LENIENCY,
    LEVEL_OFFSET,
    RESIDUAL,
    VALUE,
    Row,
)
from lkis_stream.kernels.jit import inlined
from lkis_stream.preparation.local_time import DAY, HOUR, WEEK

# Rows of the scratch array `usual`, in the stream's scaled units.
COURSE = 0  # the calendar with the stream's correction for this hour
LEVEL = 1  # and with its slow average
STEP = 2  # from the row before, or NaN
USUAL_ROWS = 3

_DAILY_RATE = 0.25  # of a correction, at each visit to its hour
_CLIP = 3.0  # times the usual residual: the most that one row or hour can teach
_BYTE_STEPS = 12.0  # for each factor of e in a residual that is kept in a byte
_WAKE_IN_INCIDENT = 0.4
_FARTHEST_GROWTH = 3.0  # times the history's range
_COVERAGE, _BAND_RATE, _NARROWEST, _WIDEST = 0.9, 0.004, 0.1, 30.0


@inlined
def slot_of(local: float, cycle: float, slots: int) -> int:
    """The nearest of `slots` even points in a cycle."""
    turns = local / cycle
    slot = int((turns - math.floor(turns)) * slots + 0.5)
    return slot if slot < slots else 0


@inlined
def noise_at(reference: Reference, c: int, level: float, hour: int) -> float:
    lowest, highest, table = reference.channels[LOWEST, c], reference.channels[HIGHEST, c], reference.noise_by_level
    share = (level - lowest) / (highest - lowest + 1e-12)
    place = min(max(share, 0.0), 0.999999) * (len(table) - 1)
    point = int(place)
    size = table[point, c] + (place - point) * (table[point + 1, c] - table[point, c])
    # Noise that grew with the level goes on growing above the history's highest.
    size += min(max(share - 1, 0.0), _FARTHEST_GROWTH) * max(table[-1, c] - table[0, c], 0.0)
    return size * reference.noise_by_hour[hour, c] if hour >= 0 else size


@inlined
def hour_of_day(local: float) -> int:
    return -1 if math.isnan(local) else int(local / HOUR - 24 * math.floor(local / DAY)) % 24


@inlined
def look_up(reference: Reference, stream: Stream, local: float, usual: Floats, calendar: Floats) -> None:
    """Fill in COURSE and LEVEL, and the model's own calendar, for a row at this time."""
    channels, hour = usual.shape[1], hour_of_day(local)
    for c in range(channels):
        calendar[c] = usual[COURSE, c] = 0
    if hour >= 0:
        if len(reference.daily):
            _add(reference.daily[slot_of(local, DAY, len(reference.daily))], calendar)
        if len(reference.weekly):
            _add(reference.weekly[slot_of(local, WEEK, len(reference.weekly))], calendar)
        # A correction is the mean of its hour, so it holds at the middle.
        middle = (local + reference.period / 2) / HOUR - math.floor(local / HOUR) - 0.5
        beside, share = (hour + (1 if middle > 0 else 23)) % 24, abs(middle) if reference.period < HOUR else 0.0
        for c in range(channels):
            own, other = stream.daily[hour, c], stream.daily[beside, c]
            if not math.isnan(own):
                usual[COURSE, c] = own if math.isnan(other) else own + min(share, 1.0) * (other - own)
    for c in range(channels):
        usual[COURSE, c] += calendar[c]
        usual[LEVEL, c] = usual[COURSE, c] + stream.levels[BASE, c]


@inlined
def _add(row: Singles, total: Floats) -> None:
    for c in range(len(total)):
        total[c] += row[c]


@inlined
def discount_errors(
    reference: Reference, stream: Stream, calm: bool, values: Floats, errors: Floats, usual: Floats
) -> None:
    """Let forecast errors count for less where they are usually large, and while a fault is in the window."""
    wake, noise, whole, excused = 0.0, 0.0, 1e-30, 0.0
    for c in range(len(errors)):
        # In an incident the errors may be the fault itself, so only the wake of a very large one counts.
        own_wake = stream.levels[WAKE, c] if calm else max(_WAKE_IN_INCIDENT * stream.levels[WAKE, c] - 1, 0.0)
        own_noise, error = max(stream.levels[NEXT_NOISE, c], 1.0), errors[c]
        wake, noise = max(wake, own_wake), noise + own_noise
        if stream.clock[ECHO] and not math.isnan(error):
            unit = reference.channels[ERROR_SIZE, c]
            whole += (error / unit) ** 2
            if stream.levels[WAKE, c]:
                # Where the usual level is a good guide and the value keeps to it, the fault has spoiled the forecast.
                most = abs(values[c] - usual[LEVEL, c]) + max(stream.levels[SPREAD, c] - 2 * unit, 0.0)
                excused += max(error**2 - most**2, 0.0) / unit**2
                error = min(max(error, -most), most)
        errors[c] = error / ((1 + own_wake) * own_noise)
    stream.clock[LENIENCY] = (1 + wake) * noise / len(errors) / math.sqrt(max(1 - excused / whole, 1e-12))


@inlined
def compare(
    reference: Reference,
    stream: Stream,
    hour: int,
    warm: bool,
    lenient: bool,
    usual: Floats,
    calendar: Floats,
    row: Row,
) -> None:
    """Fill in the row's offsets from what is usual. `lenient` allows for what the stream did a week ago."""
    levels, fields, facts = stream.levels, row.channels, reference.channels
    blind = hour < 0 and len(reference.daily) + len(reference.weekly) > 0  # a calendar, but no time to read it by
    for c in range(fields.shape[1]):
        value = fields[VALUE, c]
        residual = value - usual[LEVEL, c]
        usual[STEP, c] = value - levels[PREVIOUS, c]
        if not warm:
            # A large step of the history counts as a large error, which is what the channel's first track judges.
            large_error = stream.tracks[HIGH, reference.leaders[c]]
            fields[FORECAST_ERROR, c] = usual[STEP, c] * large_error / facts[LARGE_STEP, c]
        if lenient:
            residual = _beyond_last_week(stream, c, residual)
        fields[RESIDUAL, c] = math.nan if blind else residual
        fields[CALENDAR_OFFSET, c] = math.nan if blind else value - calendar[c]
        fields[LEVEL_OFFSET, c] = value - levels[BASE, c]


@inlined
def follow(reference: Reference, stream: Stream, usual: Floats, row: Row) -> None:
    """Learn from the row, but not on a channel that takes part in an incident."""
    levels, rate = stream.levels, 1 / reference.policy.level_rows
    for c in range(row.channels.shape[1]):
        value = row.channels[VALUE, c]
        if math.isnan(value):
            continue
        levels[PREVIOUS, c] = value
        residual, most = value - usual[LEVEL, c], _most_taught(reference, stream, c)
        levels[HOUR_SUM, c] += residual
        levels[HOUR_ROWS, c] += 1
        if not levels[HOT_ROWS, c]:
            residual = _beyond_last_week(stream, c, residual)
            levels[BASE, c] += rate * min(max(residual, -most), most)
            levels[SPREAD, c] += rate * (min(abs(residual), 2 * most) - levels[SPREAD, c])


@inlined
def _most_taught(reference: Reference, stream: Stream, c: int) -> float:
    return _CLIP * max(stream.levels[SPREAD, c], reference.channels[ERROR_SIZE, c])


@inlined
def _beyond_last_week(stream: Stream, c: int, residual: float) -> float:
    return residual - min(max(residual, stream.levels[WEEK_LOW, c]), stream.levels[WEEK_HIGH, c])


@inlined
def _to_byte(reference: Reference, c: int, residual: float) -> int:
    steps = _BYTE_STEPS * math.asinh(residual / reference.channels[ERROR_SIZE, c])
    return int(math.copysign(min(abs(steps) + 0.5, 127.0), steps))


@inlined
def _from_byte(reference: Reference, c: int, byte: int) -> float:
    return reference.channels[ERROR_SIZE, c] * math.sinh(byte / _BYTE_STEPS)


@inlined
def turn_hour(reference: Reference, stream: Stream, ended: int, begun: int) -> None:
    """Learn from the hour of the week that has ended, if any, and recall the three around the one that has begun."""
    levels = stream.levels
    for c in range(levels.shape[1]):
        least = most = 0
        for hour in range(begun + 167, begun + 170):
            least, most = min(least, int(stream.weekly[hour % 168, c])), max(most, int(stream.weekly[hour % 168, c]))
        if ended >= 0 and levels[HOUR_ROWS, c]:
            mean, limit = levels[HOUR_SUM, c] / levels[HOUR_ROWS, c], _most_taught(reference, stream, c)
            known, taught = stream.daily[ended % 24, c], 0.0
            if not levels[HOT_ROWS, c]:
                taught = _DAILY_RATE * min(max(_beyond_last_week(stream, c, mean), -limit), limit)
                if math.isnan(known):
                    known, taught = 0, taught if len(reference.daily) else mean
            stream.daily[ended % 24, c] = known + taught
            stream.weekly[ended, c] = _to_byte(reference, c, mean - taught)
        levels[HOUR_SUM, c] = levels[HOUR_ROWS, c] = 0
        levels[WEEK_LOW, c], levels[WEEK_HIGH, c] = _from_byte(reference, c, least), _from_byte(reference, c, most)


@inlined
def rescale_week(reference: Reference, stream: Stream, c: int, factor: float, shift: float) -> None:
    """Keep what the channel did in the last week as it was, although its scale moves. It may be a weekend."""
    for hour in range(len(stream.weekly)):
        middle, correction = (hour + 0.5) * HOUR, stream.daily[hour % 24, c]
        course = 0.0 if math.isnan(correction) else correction
        if len(reference.daily):
            course += reference.daily[slot_of(middle, DAY, len(reference.daily)), c]
        if len(reference.weekly):
            course += reference.weekly[slot_of(middle, WEEK, len(reference.weekly)), c]
        value = course + _from_byte(reference, c, int(stream.weekly[hour, c]))
        stream.weekly[hour, c] = _to_byte(reference, c, factor * value + shift - course)
    stream.levels[WEEK_LOW, c] = stream.levels[WEEK_HIGH, c] = 0


@inlined
def size_band(
    reference: Reference, stream: Stream, c: int, error: float, next_forecast: float, hour: int, learns: bool
) -> tuple[float, float]:
    """The factors on the model's band for this row and for the next. `error` is NaN if there is none."""
    levels = stream.levels
    now = levels[NEXT_NOISE, c] * levels[BAND, c]
    if learns and not math.isnan(error):
        leeway = 0.01 * reference.channels[RESOLUTION, c]
        inside = (
            now * reference.channels[BAND_LOW, c] - leeway <= error <= now * reference.channels[BAND_HIGH, c] + leeway
        )
        levels[BAND, c] = min(max(levels[BAND, c] * (1 + _BAND_RATE * (_COVERAGE - inside)), _NARROWEST), _WIDEST)
    levels[NEXT_NOISE, c] = noise_at(reference, c, next_forecast, hour)
    return now, levels[NEXT_NOISE, c] * levels[BAND, c]
