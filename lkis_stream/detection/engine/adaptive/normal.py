"""Gives a channel a new normal: when it starts unlike the history, when a change has lasted, and after a repair.

A normal is a centre and a scale under which the channel looks like the history again, so the model goes on fitting it.
"""

import math

from lkis_stream.arrays import Record
from lkis_stream.detection.engine.adaptive import references, signals
from lkis_stream.detection.engine.adaptive.references import BLOCK
from lkis_stream.detection.engine.compiled import LARGEST
from lkis_stream.kernels.jit import inlined

VALUE, CALENDAR, ROW = range(3)  # of the means
OF_VALUE, VALUE_CALENDAR, VALUE_ROW, OF_CALENDAR, CALENDAR_ROW, OF_ROW = range(6)  # of the covariances
FIRST_ROWS = 32  # in which a stream may turn out to be unlike the history
GUESSING_ROWS = 2 * BLOCK  # in which the moments are too few to judge by
PROVING_ROWS = 200  # as training needs, to learn how well the model fits a settling stream
_UNLIKE = 1.5  # times a record, or the history's scale
_ROUNDING = 1e-5  # of a scale: a channel that moves less has stood still, and its scale is unknown
_OUTLIER = 6.0  # standard deviations, beyond which a value would spoil the moments
_REPAIR_RATE, _REPAIRED = 1 / 16, 0.7  # some twenty rows that fit it far better
_LEAST_GROWTH = 0.4  # standard deviations over the rows gathered, or more where they are few
PATIENCE = 3  # times `accept_after` for which slow growth may hide in the noise
_RAMP = 0.95  # correlation with time, which no half of a daily cycle reaches
_FIRST_GROWTH, _LATER_GROWTH = 0.25, 0.05  # of the whole change, so that a level which has come to rest is accepted


@inlined
def gather(facts: Record, channel: Record, reading: Record, row: float, memory: float) -> None:
    """Add a row to the moments, which fade over `memory` rows."""
    mean, covariance = channel.mean, channel.covariance
    value, step = channel.centre + channel.scale * reading.value, channel.scale * abs(reading.step)
    if channel.gathered >= GUESSING_ROWS:
        reach = _OUTLIER * max(math.sqrt(covariance[OF_VALUE]), channel.scale * facts.error_size)
        value, step = min(max(value, mean[VALUE] - reach), mean[VALUE] + reach), min(step, reach)
    channel.gathered += 1
    rate, calendar = 1 / min(channel.gathered, memory), 0.0 if math.isnan(reading.calendar) else reading.calendar
    apart = value - mean[VALUE], calendar - mean[CALENDAR], row - mean[ROW]
    pair = 0
    for one in range(3):
        mean[one] += rate * apart[one]
        for other in range(one, 3):
            covariance[pair] = (1 - rate) * (covariance[pair] + rate * apart[one] * apart[other])
            pair += 1
    if channel.gathered == 1:
        mean[VALUE], channel.mean_step = value, 0.0
    elif not math.isnan(step):
        channel.mean_step += (step - channel.mean_step) / min(channel.gathered - 1, memory)


@inlined
def _mean_residual(channel: Record) -> float:
    value = (channel.mean[VALUE] - channel.centre) / channel.scale
    return float(value - channel.amplitude * channel.mean[CALENDAR] - channel.level)


@inlined
def is_growing(channel: Record) -> bool:
    """Whether the change has gone on in its own direction. To be asked once in every `accept_after`."""
    if channel.gathered < BLOCK:
        return False
    moments, change, earlier = channel.covariance, _mean_residual(channel), channel.earlier_change
    way = math.copysign(1, change)
    # A regression of the value on the calendar and the row's number.
    per_calendar = 1 / (moments[OF_CALENDAR] + 1e-12)
    of_rows = moments[OF_ROW] - moments[CALENDAR_ROW] ** 2 * per_calendar + 1e-12
    of_values = moments[OF_VALUE] - moments[VALUE_CALENDAR] ** 2 * per_calendar
    slope = (moments[VALUE_ROW] - moments[VALUE_CALENDAR] * moments[CALENDAR_ROW] * per_calendar) / of_rows
    scatter = math.sqrt(max(of_values - slope**2 * of_rows, 0.0)) / channel.scale
    noise = max(_LEAST_GROWTH, 2 * math.sqrt(12 / channel.gathered)) * scatter
    if math.isnan(earlier):
        # The calendar of a disk that is cleaned every night explains a day without cleaning all too well.
        is_ramp = way * moments[VALUE_ROW] > _RAMP * math.sqrt(moments[OF_VALUE] * moments[OF_ROW])
        growth = way * slope * math.sqrt(12 * of_rows) / channel.scale
        grows = growth > max(noise, _FIRST_GROWTH * abs(change)) or is_ramp
        channel.earlier_change, channel.patience = change, max(channel.patience - 1, grows)
    elif way * (change - earlier) > max(noise / 2, _LATER_GROWTH * abs(change)):
        # That compares like times of day, so a new daily course is no growth.
        channel.earlier_change, channel.patience = change, min(channel.patience + 1, PATIENCE)
    else:
        channel.patience = max(channel.patience - 1, 0)
    return bool(channel.patience)


@inlined
def has_crept(channel: Record, reading: Record) -> bool:
    """Whether much of the channel's offset from its normal came slowly, and nothing sudden has been added."""
    offset = reading.value - channel.amplitude * reading.calendar - channel.anchor
    is_sudden = reading.log_size[signals.RESIDUAL] >= channel.upper[signals.RESIDUAL] + math.log(2)
    return bool(math.copysign(1, offset) * channel.slow_drift > max(abs(offset) / 3, channel.spread) and not is_sudden)


@inlined
def _move(channel: Record, centre: float, scale: float) -> None:
    """Go over to another centre and scale. `forecasts.rescale_windows` does the same for the latest rows."""
    factor, shift = channel.scale / scale, (channel.centre - centre) / scale
    channel.centre, channel.scale = centre, scale
    channel.previous = moved(channel.previous, factor, shift)
    channel.least, channel.most = moved(channel.least, factor, shift), moved(channel.most, factor, shift)
    channel.recent_residual = channel.slow_residual = channel.hour_sum = channel.hour_rows = 0
    for hour in range(len(channel.hour_highs)):
        channel.hour_highs[hour] = -math.inf


@inlined
def moved(value: float, factor: float, shift: float) -> float:
    return min(max(factor * value + shift, -LARGEST), LARGEST)


@inlined
def _fit(facts: Record, channel: Record, may_shrink: bool) -> None:
    """Take the centre and scale from the moments. The former scale stays unless this one is plainly another."""
    moments, scatter = channel.covariance, max(facts.scatter, facts.error_size)
    of_calendar = moments[OF_CALENDAR]
    # Steps show the scale at once, and the spread once a whole cycle has passed.
    scale = max(math.sqrt(moments[OF_VALUE] / (of_calendar + scatter**2)), channel.mean_step / facts.step_size)
    usual = channel.former_scale
    if scale < _UNLIKE * usual and (not may_shrink or scale > usual / _UNLIKE or scale < _ROUNDING * usual):
        scale = usual
    # Drawn towards 1 for as long as the calendar has moved less than the values scatter.
    amplitude = (moments[VALUE_CALENDAR] / scale + 0.1 * scatter**2) / (of_calendar + 0.1 * scatter**2)
    middle = channel.mean[CALENDAR] + facts.offset
    _move(channel, channel.mean[VALUE] - scale * middle, scale)
    channel.amplitude = max(amplitude, 0.0)
    channel.level = channel.anchor = middle - channel.amplitude * channel.mean[CALENDAR]


@inlined
def keep_as_former(channel: Record) -> None:
    channel.former_centre, channel.former_scale, channel.former_fit = channel.centre, channel.scale, 0
    channel.former_level, channel.former_amplitude = channel.level, channel.amplitude


@inlined
def accept(facts: Record, channel: Record) -> None:
    """Take what the open incident has lately shown as the new normal."""
    if channel.gathered:
        keep_as_former(channel)
        _fit(facts, channel, False)
    signals.forget_rows(facts, channel)
    references.start_again(channel)
    channel.involved = 0


@inlined
def _former_residual(channel: Record, reading: Record, value: float) -> float:
    """Of a value in input units."""
    expected = reading.expected + (channel.former_amplitude - channel.amplitude) * reading.calendar
    expected += channel.former_level - channel.level
    return float((value - channel.former_centre) / channel.former_scale - expected)


@inlined
def _swap(facts: Record, channel: Record) -> None:
    centre, scale = channel.former_centre, channel.former_scale
    level, amplitude = channel.former_level, channel.former_amplitude
    keep_as_former(channel)
    _move(channel, centre, scale)
    channel.level, channel.anchor, channel.amplitude, channel.settling = level, level, amplitude, 0
    signals.forget_rows(facts, channel)


@inlined
def watch_for_repair(facts: Record, channel: Record, reading: Record) -> None:
    """Go back to the former normal once that fits far better."""
    former = _former_residual(channel, reading, channel.centre + channel.scale * reading.value) * channel.former_scale
    now, usual = (reading.value - reading.expected) * channel.scale, facts.error_size * channel.former_scale
    gain = (now**2 - former**2) / (now**2 + former**2 + usual**2)
    if not math.isnan(gain):
        channel.former_fit += _REPAIR_RATE * (gain - channel.former_fit)
    if channel.former_fit > _REPAIRED:
        _swap(facts, channel)


@inlined
def check_first_values(facts: Record, channel: Record, reading: Record, value: float) -> bool:
    """Before a first or second value is scored. True if the first has turned out to be a glitch."""
    if math.isnan(reading.expected):
        reading.expected, reading.calendar = channel.level, 0.0
        limit = facts.highest - facts.lowest + 3 * facts.error_size
    else:
        limit = _UNLIKE * math.exp(channel.record[signals.RESIDUAL])
    residual = (value - channel.centre) / channel.scale - reading.expected
    is_far = abs(residual) > limit
    if channel.gathered:
        is_glitch = channel.settling and is_far and abs(_former_residual(channel, reading, value)) < limit
        if is_glitch:
            _swap(facts, channel)
            channel.gathered, channel.least, channel.most = 0, facts.lowest, facts.highest
        return bool(is_glitch)
    if is_far or facts.differs or channel.settling:
        _move(channel, value - channel.scale * reading.expected, channel.scale)
        channel.settling, channel.least, channel.most = 1, reading.expected, reading.expected
    return False


@inlined
def is_unlike_history(facts: Record, channel: Record) -> bool:
    """Whether a stream's first 4, 16 or 32 rows lie or move as no equally long stretch of the history did."""
    rows, step = channel.gathered, channel.mean_step / channel.scale
    if rows != 4 and rows != 16 and rows != FIRST_ROWS:
        return False
    offset, steps = (signals.RESIDUAL_4, signals.STEP) if rows == 4 else (signals.RESIDUAL_16, signals.ACTIVITY)
    return bool(
        abs(_mean_residual(channel)) > _UNLIKE * math.exp(channel.record[offset])
        or step > _UNLIKE * max(math.exp(channel.record[steps]), _UNLIKE * facts.step_size)  # a record may be one-sided
        or (rows > 4 and step < facts.quietest / _UNLIKE**2)
    )


@inlined
def settle(facts: Record, channel: Record, settling_rows: float, is_new: bool) -> None:
    """One more row of a channel that is finding its own level and scale. Only a new one may have a smaller scale."""
    rows = channel.settling
    if rows <= GUESSING_ROWS or rows % BLOCK == 0:
        before = channel.scale
        _fit(facts, channel, is_new)
        if rows > GUESSING_ROWS:
            references.rescale(channel, math.log(before / channel.scale))
    if rows == BLOCK // 2 + 2:  # the first rows may be the change itself
        channel.gathered = 0
    if rows <= GUESSING_ROWS:
        previous = channel.previous
        signals.forget_rows(facts, channel)
        channel.previous = previous
        if rows > 1:  # not yet for a glitch
            references.start_again(channel)
    channel.settling = rows + 1 if rows < settling_rows else 0
