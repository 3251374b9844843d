"""Gives a stream its own level and scale: when it starts unlike the history, and when a change has lasted."""

import math

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.adaptation import DIFFERS, ERROR_SIZE, HIGHEST, LOWEST, SCATTER, START_CHECKS, STEP_SIZE
from lkis_stream.detection.engine.adaptive.baseline import rescale_week
from lkis_stream.detection.engine.adaptive.layout import (
    BASE,
    COVARIANCE,
    FORMER_GAIN,
    FORMER_MISFIT,
    FORMER_OFFSET,
    GAIN,
    HIGH,
    HOT_ROWS,
    HOUR_ROWS,
    HOUR_SUM,
    LARGEST,
    LEARNING,
    MEAN,
    MISFIT,
    OFFSET,
    PREVIOUS,
    RECENT,
    RECORD,
    SCALING_FIELDS,
    SEEN,
    STEP,
    THRESHOLD,
    USUAL,
    USUAL_MEAN,
    USUAL_STEP,
    USUAL_VARIANCE,
    VARIANCE,
    Reference,
    Stream,
)
from lkis_stream.detection.engine.adaptive.thresholds import BLOCK, put_on_probation
from lkis_stream.detection.engine.compiled import EXPECTED, LAST
from lkis_stream.detection.signals.signal import BY_CALENDAR, CHANNEL, HOURS_UNBROKEN
from lkis_stream.kernels.jit import inlined

START_ROWS = START_CHECKS[-1]
_CLEAR_COURSE = 2.0  # the calendar's variance over the scatter's, from which its swings give the scale
_UNCHANGED_GAIN = 1.5  # judged by steps, a smaller factor than this is no change of scale
_STILL_INVOLVED = 0.5
_ROUNDING, _SWING = 1e-6, 0.5
_SAME_LEVEL = 0.25  # standard deviations
_RETURN_RATE, _BETTER_FIT, _MOST_MISFIT = 0.03, 0.3, 25.0


@inlined
def _forget(stream: Stream, c: int) -> None:
    for field in range(SEEN, SCALING_FIELDS):
        stream.scaling[field, c] = 0


@inlined
def gather_afresh(stream: Stream) -> None:
    """Keep the rows of an incident apart from those before and after it."""
    for c in range(stream.scaling.shape[1]):
        if not stream.scaling[LEARNING, c]:
            _forget(stream, c)


@inlined
def observe(
    reference: Reference, stream: Stream, c: int, value: float, course: float, step: float, noise: float, memory: float
) -> None:
    """Add a row to the channel's moments, which fade over `memory` rows. `step` is NaN at the first."""
    moments = stream.scaling
    if moments[LEARNING, c] > 2 * BLOCK:  # a spike is not the stream's level
        reach = reference.channels[HIGHEST, c] - reference.channels[LOWEST, c] + reference.channels[ERROR_SIZE, c]
        value, step = min(max(value, course - reach), course + reach), min(abs(step), reach)
    moments[SEEN, c] += 1
    rate, own = 1 / min(moments[SEEN, c], memory), moments[OFFSET, c] + moments[GAIN, c] * value
    apart, usual_apart = own - moments[MEAN, c], course - moments[USUAL_MEAN, c]
    moments[MEAN, c] += rate * apart
    moments[USUAL_MEAN, c] += rate * usual_apart
    moments[VARIANCE, c] = (1 - rate) * (moments[VARIANCE, c] + rate * apart**2)
    moments[USUAL_VARIANCE, c] = (1 - rate) * (moments[USUAL_VARIANCE, c] + rate * usual_apart**2)
    moments[COVARIANCE, c] = (1 - rate) * (moments[COVARIANCE, c] + rate * usual_apart * apart)
    if moments[SEEN, c] > 1 and not math.isnan(step):
        moments[STEP, c] += rate * (moments[GAIN, c] * abs(step) - moments[STEP, c])
        moments[USUAL_STEP, c] += rate * (noise * reference.channels[STEP_SIZE, c] - moments[USUAL_STEP, c])


@inlined
def _is_usual_offset(reference: Reference, stream: Stream, c: int, check: int, offset: float) -> bool:
    """The ranges lie around the model's calendar, and the offset is from that with the stream's corrections."""
    leeway, ranges = 0.0, reference.start_ranges[check]
    for hour in range(len(stream.daily)):
        if abs(stream.daily[hour, c]) > leeway:
            leeway = abs(stream.daily[hour, c])
    return ranges[0, c] - leeway <= offset <= ranges[1, c] + leeway and not reference.channels[DIFFERS, c]


@inlined
def _is_like(reference: Reference, stream: Stream, c: int, check: int) -> bool:
    moments, ranges = stream.scaling, reference.start_ranges[check]
    offset, step = (
        moments[MEAN, c] - moments[USUAL_MEAN, c],
        moments[STEP, c] * moments[SEEN, c] / (moments[SEEN, c] - 1),
    )
    return ranges[2, c] <= step <= ranges[3, c] and _is_usual_offset(reference, stream, c, check, offset)


@inlined
def is_unlike_history(reference: Reference, stream: Stream, c: int) -> bool:
    """Whether a new stream's rows so far lie where no equally long stretch of the history did."""
    for check, rows in enumerate(START_CHECKS):
        if stream.scaling[SEEN, c] == rows > 1:
            return not _is_like(reference, stream, c, check)
    return False


@inlined
def _fitted_gain(reference: Reference, stream: Stream, c: int) -> float:
    moments, gain = stream.scaling, stream.scaling[GAIN, c]
    if moments[USUAL_VARIANCE, c] > _CLEAR_COURSE * reference.channels[SCATTER, c] ** 2 and moments[COVARIANCE, c] > 0:
        return moments[COVARIANCE, c] / moments[USUAL_VARIANCE, c]
    if not moments[STEP, c] > _ROUNDING * gain:  # a channel that stands still says nothing of its scale
        return gain
    fitted = moments[STEP, c] / moments[USUAL_STEP, c]
    if reference.channels[HIGHEST, c] == reference.channels[LOWEST, c]:
        # A constant has come alive, and only the distance that it has come says how far it may swing.
        return max(fitted, _SWING * abs(moments[MEAN, c]) / reference.channels[ERROR_SIZE, c], gain)
    if moments[LEARNING, c]:
        return fitted
    # Larger steps within the same spread are noise, and not another scale.
    usual_variance = moments[USUAL_VARIANCE, c] + reference.channels[SCATTER, c] ** 2
    fitted = min(fitted, math.sqrt(moments[VARIANCE, c] / usual_variance))
    return fitted if fitted > _UNCHANGED_GAIN * gain else gain


@inlined
def _fit(reference: Reference, stream: Stream, c: int) -> tuple[float, float]:
    """The channel's offset and gain, by its moments."""
    gain, usual = _fitted_gain(reference, stream, c), stream.scaling[USUAL_MEAN, c] + reference.first_base[c]
    return stream.scaling[MEAN, c] - gain * usual, gain


@inlined
def _rescale(
    reference: Reference, stream: Stream, window: Singles, memory: Singles, c: int, offset: float, gain: float
) -> None:
    """Carry the channel's recent rows over to a new offset and gain."""
    moments, levels, channels = stream.scaling, stream.levels, stream.levels.shape[1]
    factor, shift = moments[GAIN, c] / gain, (moments[OFFSET, c] - offset) / gain
    moments[OFFSET, c], moments[GAIN, c] = offset, gain
    for index in range(c, len(window), channels):
        window[index] = _bounded(factor * window[index] + shift)
    for row in (EXPECTED, LAST):
        memory[row, c] = _bounded(factor * memory[row, c] + shift)
    levels[PREVIOUS, c] = factor * levels[PREVIOUS, c] + shift
    levels[BASE, c], levels[HOUR_SUM, c], levels[HOUR_ROWS, c] = reference.first_base[c], 0, 0
    stream.clock[HOURS_UNBROKEN] = 0


@inlined
def _bounded(value: float) -> float:
    return min(max(value, -1e6), 1e6)


@inlined
def learn_own_level(reference: Reference, stream: Stream, window: Singles, memory: Singles, c: int) -> None:
    """One more row of a channel that started unlike the history."""
    moments = stream.scaling
    rows = moments[LEARNING, c] = moments[LEARNING, c] + 1
    done = rows >= reference.policy.own_level_rows
    if rows > BLOCK and rows % BLOCK and not done:
        return
    # A start that has turned out like the history after all was a passing state, not another level.
    ordinary = moments[SEEN, c] >= 2 * START_ROWS and _is_like(reference, stream, c, len(START_CHECKS) - 1)
    done |= ordinary
    if ordinary:
        _rescale(reference, stream, window, memory, c, 0.0, 1.0)
    else:
        offset, gain = _fit(reference, stream, c)
        _rescale(reference, stream, window, memory, c, offset, gain)
    moments[LEARNING, c] *= not done
    for track in range(stream.tracks.shape[1]):
        channel = reference.tracks[CHANNEL, track]
        # What was learned while the level was still a guess would leave the stream deaf.
        if (channel == c or channel < 0) and (
            rows <= 4 * BLOCK or done or reference.tracks[BY_CALENDAR, track] or channel < 0
        ):
            for field in (USUAL, HIGH, RECORD, LARGEST):
                stream.tracks[field, track] = reference.first_thresholds[field, track]
            put_on_probation(reference, stream, track)


@inlined
def greet(
    reference: Reference, stream: Stream, window: Singles, memory: Singles, c: int, reading: float, course: float
) -> None:
    """Look at a channel's first two values before they are scored. A first one that is far off sets its level."""
    moments, like = stream.scaling, _is_usual_offset(reference, stream, c, 0, reading - course)
    if math.isnan(stream.levels[PREVIOUS, c]) and not moments[SEEN, c] and not like:
        moments[MEAN, c], moments[USUAL_MEAN, c] = reading, course
        learn_own_level(reference, stream, window, memory, c)
    elif moments[LEARNING, c] and moments[SEEN, c] == 1 and like:
        # The first was a glitch.
        _rescale(reference, stream, window, memory, c, 0.0, 1.0)
        _forget(stream, c)
        moments[LEARNING, c], stream.levels[PREVIOUS, c], memory[LAST, c] = 0, math.nan, reading
        for index in range(c, len(window), stream.levels.shape[1]):
            window[index] = reading


@inlined
def _move(
    reference: Reference, stream: Stream, window: Singles, memory: Singles, c: int, offset: float, gain: float
) -> None:
    """`_rescale` for a stream that has a past."""
    factor, shift = stream.scaling[GAIN, c] / gain, (stream.scaling[OFFSET, c] - offset) / gain
    rescale_week(reference, stream, c, factor, shift + factor * stream.levels[BASE, c] - reference.first_base[c])
    _rescale(reference, stream, window, memory, c, offset, gain)
    for row in range(len(stream.signals)):
        stream.signals[row, c] = 0


@inlined
def _take_new_normal(reference: Reference, stream: Stream, window: Singles, memory: Singles, c: int) -> None:
    moments, (offset, gain) = stream.scaling, _fit(reference, stream, c)
    if gain == moments[GAIN, c] and (offset - moments[OFFSET, c]) ** 2 < _SAME_LEVEL**2 * moments[VARIANCE, c]:
        return
    moments[FORMER_OFFSET, c], moments[FORMER_GAIN, c] = moments[OFFSET, c], moments[GAIN, c]
    moments[MISFIT, c], moments[FORMER_MISFIT, c] = 0, 10 * _usual_misfit(reference, c)
    _move(reference, stream, window, memory, c, offset, gain)


@inlined
def _usual_misfit(reference: Reference, c: int) -> float:
    return reference.channels[SCATTER, c] ** 2 + reference.channels[ERROR_SIZE, c] ** 2


@inlined
def watch_for_return(
    reference: Reference, stream: Stream, window: Singles, memory: Singles, c: int, value: float, course: float
) -> None:
    """Go back to the normal before the last one once that fits far better, as after a repair or a weekend."""
    moments, usual = stream.scaling, course + reference.first_base[c]
    former = (moments[OFFSET, c] + moments[GAIN, c] * value - moments[FORMER_OFFSET, c]) / moments[FORMER_GAIN, c]
    most = _MOST_MISFIT * _usual_misfit(reference, c)
    moments[MISFIT, c] += _RETURN_RATE * (min((value - usual) ** 2, most) - moments[MISFIT, c])
    moments[FORMER_MISFIT, c] += _RETURN_RATE * (min((former - usual) ** 2, most) - moments[FORMER_MISFIT, c])
    if moments[FORMER_MISFIT, c] < _BETTER_FIT * moments[MISFIT, c]:
        _move(reference, stream, window, memory, c, moments[FORMER_OFFSET, c], moments[FORMER_GAIN, c])
        moments[FORMER_GAIN, c] = 0


@inlined
def accept(reference: Reference, stream: Stream, window: Singles, memory: Singles, changed: Floats) -> None:
    """Take what the open incident has lately shown as the new normal."""
    tracks, channels = stream.tracks, stream.levels.shape[1]
    for c in range(channels):
        changed[c] = 0
    for track in range(tracks.shape[1]):
        channel = int(reference.tracks[CHANNEL, track])
        if channel >= 0 and tracks[RECENT, track] > _STILL_INVOLVED * tracks[THRESHOLD, track]:
            changed[channel] = stream.levels[HOT_ROWS, channel] * stream.scaling[SEEN, channel]
    for c in range(channels):
        if changed[c]:
            _take_new_normal(reference, stream, window, memory, c)
    for track in range(tracks.shape[1]):
        channel = int(reference.tracks[CHANNEL, track])
        if channel < 0 or changed[channel] or tracks[RECENT, track] > _STILL_INVOLVED * tracks[THRESHOLD, track]:
            put_on_probation(reference, stream, track)
