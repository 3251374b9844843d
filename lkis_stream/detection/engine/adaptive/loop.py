"""The compiled loop of a model that follows its streams: one sample from its values to its incident."""

import math
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints, Singles
from lkis_stream.detection.engine import fusion, incidents
from lkis_stream.detection.engine.adaptive import baseline, habits, rescaling, thresholds
from lkis_stream.detection.engine.adaptive.alarms import track_incident
from lkis_stream.detection.engine.adaptive.baseline import COURSE, STEP
from lkis_stream.detection.engine.adaptive.layout import (
    AVERAGE,
    BLOCK_ROWS,
    DAMPING,
    EXCUSE,
    FORMER_GAIN,
    GAIN,
    HOT_ROWS,
    HOUR,
    LEARNING,
    MEAN_SEVERITY,
    OFFSET,
    PREVIOUS,
    UNFIT,
    WAKE,
    WEEKLY_EXCUSE,
    Reference,
    Stream,
)
from lkis_stream.detection.engine.adaptive.signal_chain import measure_signals
from lkis_stream.detection.engine.adaptive.work import Work
from lkis_stream.detection.engine.batch import Batch
from lkis_stream.detection.engine.compiled import EXPECTED, Buffers, CompiledModel
from lkis_stream.detection.engine.distances import PULL
from lkis_stream.detection.engine.incidents import (
    LENGTH,
    OPEN,
    PHI,
    SCORE,
    THRESHOLD,
    TIME,
    Incidents,
    Ledger,
)
from lkis_stream.detection.engine.measure import (
    CENTRE,
    PLAIN_ERROR,
    ROW,
    SCALE,
    USUAL_VALUE,
    Measured,
    Scratch,
    no_forecast,
    take_sample,
)
from lkis_stream.detection.outcomes import LEFT_OUT, Flag
from lkis_stream.detection.profile import ERROR
from lkis_stream.detection.signals.signal import (
    ECHO,
    FORECAST_ERROR,
    HOURS_UNBROKEN,
    NEW_HOUR,
    READING,
    RELATION_OFFSET,
    ROWS,
    VALUE,
    Row,
)
from lkis_stream.kernels.jit import announced, inlined, kernel
from lkis_stream.preparation import local_time

# What a sample may do beyond being scored.
ALARMS, TEACHES, STARTS = 1, 2, 4  # open and resolve incidents; teach the thresholds; judge a new stream's level
LIVE = ALARMS | TEACHES | STARTS

_LEFT_OUT, _RESTARTED, _OWN_LEVEL = int(LEFT_OUT), int(Flag.RESTARTED), int(Flag.OWN_LEVEL)
_MUTED = int(Flag.MUTED)
_DAMPING_FADE = 0.995  # in each block
_NOTABLE = 0.6  # of a threshold
_LASTING = 1.5 * local_time.DAY
_ALERT_POWER = 0.6
_SEVERITY_ROWS, _USUAL_SEVERITY = 20_000, 0.6


class Extras(NamedTuple):
    """For each sample, beside its Batch."""

    order: Ints  # the samples stream by stream, so that a stream's state is fetched from memory once
    local: Floats  # the time on the wall
    rights: np.ndarray
    band: Singles  # (n, 2, r) is filled in: the factors on the model's band for this row, and for the forecast
    scaling: Floats  # (n, 2, r) is filled in with the centre and scale, if it has any rows


@announced
@kernel
def run(
    compiled: CompiledModel,
    reference: Reference,
    buffers: Buffers,
    streams: Stream,
    state: Incidents,
    batch: Batch,
    extras: Extras,
    forecast_matrix: Singles,
    out: Measured,
    scratch: Scratch,
    work: Work,
    ledger: Ledger,
    first: int,
) -> int:
    """Go on from place `first` in the order, and return where to go on next."""
    for place in range(first, len(batch.slots)):
        if not incidents.has_room(ledger):
            return place
        sample = extras.order[place]
        slot = batch.slots[sample]
        record = state.records[slot]
        if batch.flags[sample] & _LEFT_OUT:
            no_forecast(out, sample)
            batch.alarm[sample] = record[OPEN] != 0
            continue
        stream, local, muted = _stream_at(streams, slot), extras.local[sample], batch.flags[sample] & _MUTED != 0
        rights = 0 if muted else extras.rights[sample]
        window, memory = buffers.windows[slot], buffers.memory[slot]
        row, hour = Row(work.row, out.signals[sample], stream.clock), baseline.hour_of_day(local)
        lasting = record[OPEN] != 0 and record[LENGTH] * reference.period > _LASTING
        if batch.flags[sample] & _RESTARTED:
            _restart(stream)
        _keep_time(reference, stream, local, lasting, muted, work)
        baseline.look_up(reference, stream, local, work.usual, work.calendar)
        _scale(compiled, reference, stream, window, memory, batch.values[sample], rights, work, scratch)

        gap = batch.gaps[sample]
        warm = take_sample(
            compiled, buffers, slot, batch.values, gap, batch.flags, forecast_matrix, out, scratch, sample
        )
        if warm:
            found = scratch.channels
            baseline.discount_errors(reference, stream, record[OPEN] == 0, found[ROW], found[PLAIN_ERROR], work.usual)
        calm = record[OPEN] == 0 and not muted
        _read_row(compiled, reference, stream, memory, warm, hour, calm, extras, sample, work, scratch, out)
        baseline.compare(reference, stream, hour, warm, not lasting, work.usual, work.calendar, row)
        measure_signals(reference.places, reference.parameters, row, stream.signals, work.inputs)
        thresholds.judge(reference, stream, work.inputs, work.ratios)
        severity = _severity(reference, stream, batch.flags[sample], row.measures, work.averages)
        alert = thresholds.strongest(reference, stream, work.ratios, work.by_group) / (1 + stream.clock[DAMPING])
        _note_peaks(reference, stream, compiled.delay, not muted, work)
        batch.score[sample] = _score(alert, severity)

        if muted or rights & ALARMS:
            record[TIME], record[SCORE], record[PHI] = batch.times[sample], batch.score[sample], out.phi[sample]
        if muted:
            incidents.mute(ledger, state, slot, sample)
            _pass_over(stream, row)
            continue
        if rights & ALARMS:
            track_incident(reference, stream, window, memory, state, batch, sample, alert, row, work, scratch, ledger)
        batch.alarm[sample] = record[OPEN] != 0
        baseline.follow(reference, stream, work.usual, row)
        if _follow_level(reference, stream, window, memory, record[OPEN] != 0, rights, hour, row, work):
            batch.flags[sample] |= _OWN_LEVEL
        _count_row(reference, stream, record[OPEN] != 0, warm and rights & TEACHES != 0)
    return len(batch.slots)


@inlined
def _stream_at(streams: Stream, slot: int) -> Stream:
    return Stream(
        streams.clock[slot],
        streams.tracks[slot],
        streams.levels[slot],
        streams.scaling[slot],
        streams.signals[slot],
        streams.hour_peaks[slot],
        streams.daily[slot],
        streams.weekly[slot],
        streams.day_habits[slot],
        streams.week_habits[slot],
        streams.averages[slot],
    )


@inlined
def _restart(stream: Stream) -> None:
    """After a long gap, the stream keeps all that it has learned and forgets its last rows."""
    for track in range(stream.tracks.shape[1]):
        stream.tracks[AVERAGE, track] = 0
    for c in range(stream.levels.shape[1]):
        stream.levels[PREVIOUS, c] = math.nan
    stream.clock[HOURS_UNBROKEN] = 0


@inlined
def _pass_over(stream: Stream, row: Row) -> None:
    """Keep of a muted row only what the next one needs. A new stream is still new after it."""
    stream.clock[UNFIT], stream.clock[HOURS_UNBROKEN] = 1, 0
    for c in range(stream.levels.shape[1]):
        stream.levels[HOT_ROWS, c] = 0
        if stream.clock[ROWS] and not math.isnan(row.channels[VALUE, c]):
            stream.levels[PREVIOUS, c] = row.channels[VALUE, c]


@inlined
def _keep_time(reference: Reference, stream: Stream, local: float, lasting: bool, muted: bool, work: Work) -> None:
    clock, hour = stream.clock, np.floor(local / local_time.HOUR)
    clock[NEW_HOUR] = -1
    if math.isnan(local) or hour == clock[HOUR]:
        return
    ended, begun = -1 if math.isnan(clock[HOUR]) else int(clock[HOUR] % 168), int(hour % 168)
    clock[HOURS_UNBROKEN] = clock[HOURS_UNBROKEN] + 1 if hour == clock[HOUR] + 1 else 0
    clock[HOUR], clock[NEW_HOUR] = hour, begun
    baseline.turn_hour(reference, stream, ended, begun)
    counted = reference.policy.first_hour < hour <= reference.policy.last_hour
    habits.turn_hour(reference, stream, ended, begun, counted or muted, lasting, work.left, work.spare)


@inlined
def _scale(
    compiled: CompiledModel,
    reference: Reference,
    stream: Stream,
    window: Singles,
    memory: Singles,
    values: Floats,
    rights: int,
    work: Work,
    scratch: Scratch,
) -> None:
    """Set the centre and scale for this sample. A channel's first value may move them at once."""
    scaling = stream.scaling
    for c in range(len(values)):
        reading = work.row[READING, c] = (values[c] - compiled.centre[c]) / compiled.scale[c]
        if stream.clock[ROWS] < rescaling.START_ROWS and rights & STARTS and abs(reading) < 1e100:
            rescaling.greet(reference, stream, window, memory, c, reading, work.usual[COURSE, c])
        scratch.channels[CENTRE, c] = compiled.centre[c] + scaling[OFFSET, c] * compiled.scale[c]
        scratch.channels[SCALE, c] = scaling[GAIN, c] * compiled.scale[c]


@inlined
def _read_row(
    compiled: CompiledModel,
    reference: Reference,
    stream: Stream,
    memory: Singles,
    warm: bool,
    hour: int,
    calm: bool,
    extras: Extras,
    sample: int,
    work: Work,
    scratch: Scratch,
    out: Measured,
) -> None:
    """Take over what the Koopman model found, and size the bands."""
    found = scratch.channels
    for c in range(work.row.shape[1]):
        value = work.row[VALUE, c] = found[ROW, c]
        work.implied[c] = work.row[RELATION_OFFSET, c] = math.nan
        if math.isnan(value):
            work.row[READING, c] = math.nan
        if warm:
            work.implied[c], work.row[FORECAST_ERROR, c] = found[USUAL_VALUE, c], found[PLAIN_ERROR, c]
            if not math.isnan(value):
                work.row[RELATION_OFFSET, c] = scratch.offsets[PULL, c] / compiled.level_precision[c, c]
        error = value - (out.expected[sample, c] - found[CENTRE, c]) / found[SCALE, c]
        now, following = baseline.size_band(reference, stream, c, error, memory[EXPECTED, c], hour, calm)
        gain = stream.scaling[GAIN, c]
        extras.band[sample, 0, c], extras.band[sample, 1, c] = now * gain, following * gain
        if len(extras.scaling):
            extras.scaling[sample, 0, c], extras.scaling[sample, 1, c] = found[CENTRE, c], found[SCALE, c]


@inlined
def _note_peaks(reference: Reference, stream: Stream, delay: int, learns: bool, work: Work) -> None:
    peaks, groups, echo = stream.hour_peaks, len(stream.hour_peaks) - 1, max(stream.clock[ECHO] - 1, 0)
    for group in range(groups):
        ratio = work.by_group[group] / stream.tracks[EXCUSE, reference.leaders[group]]
        echo = delay if ratio >= _NOTABLE and group < groups - 1 else echo
        peaks[group] = max(peaks[group], ratio * learns)
        peaks[groups] = max(peaks[groups], learns * work.by_group[group] / stream.clock[WEEKLY_EXCUSE])
    stream.clock[ECHO], wakes = echo, stream.levels[WAKE]
    for c in range(len(wakes)):
        faded = wakes[c] * (1 - reference.policy.echo_fade / max(delay, 8))
        wakes[c] = max(faded * (faded > 1e-3), reference.policy.echo * (work.by_group[c] - 1))


@inlined
def _severity(reference: Reference, stream: Stream, flags: int, measures: Floats, averages: Floats) -> float:
    """How unusual the latest rows are by the history's standard, unless the stream has long been so. 0 in warm-up."""
    fusion.smooth(reference.measures, reference.rates, reference.usual, stream.averages, flags, measures, averages)
    if math.isnan(measures[ERROR]):
        return 0.0
    severity, mean = fusion.severity(reference.centre, reference.joint, averages), stream.clock[MEAN_SEVERITY]
    if not flags & _MUTED:
        stream.clock[MEAN_SEVERITY] += (min(severity, mean + 1) - mean) / _SEVERITY_ROWS
    return severity / max(1.0, mean / _USUAL_SEVERITY)


@inlined
def _score(alert: float, severity: float) -> float:
    """At least 1 exactly when `alert` is. On either side of that, the severity has most of the say."""
    if alert >= THRESHOLD:
        return alert**_ALERT_POWER * (1 + severity / 2)
    return max(0.99 * severity / (severity + 1), alert**16)


@inlined
def _follow_level(
    reference: Reference,
    stream: Stream,
    window: Singles,
    memory: Singles,
    in_incident: bool,
    rights: int,
    hour: int,
    row: Row,
    work: Work,
) -> bool:
    """Gather what a new level and scale would need. True while a channel is learning its own."""
    scaling, learning = stream.scaling, False
    starting = stream.clock[ROWS] < rescaling.START_ROWS and rights & STARTS != 0 and not in_incident
    for c in range(scaling.shape[1]):
        value = row.channels[VALUE, c]
        if (in_incident or starting or scaling[LEARNING, c]) and not math.isnan(value):
            rows = math.inf if scaling[LEARNING, c] or starting else reference.policy.own_level_rows / 2
            course, step = work.usual[COURSE, c], work.usual[STEP, c]
            noise = baseline.noise_at(reference, c, course, hour) if len(reference.daily) else 1.0
            rescaling.observe(reference, stream, c, value, course, step, noise, rows)
            if scaling[LEARNING, c] or (starting and rescaling.is_unlike_history(reference, stream, c)):
                rescaling.learn_own_level(reference, stream, window, memory, c)
        if scaling[FORMER_GAIN, c] and not math.isnan(value):
            rescaling.watch_for_return(reference, stream, window, memory, c, value, work.usual[COURSE, c])
        learning |= scaling[LEARNING, c] > 0
    return learning


@inlined
def _count_row(reference: Reference, stream: Stream, in_incident: bool, teaches: bool) -> None:
    clock = stream.clock
    clock[ROWS] += 1
    clock[BLOCK_ROWS] += 1
    clock[UNFIT] = clock[UNFIT] or not teaches
    if clock[BLOCK_ROWS] >= thresholds.BLOCK:
        thresholds.end_block(reference, stream, in_incident, not clock[UNFIT])
        clock[BLOCK_ROWS] = clock[UNFIT] = 0
        clock[DAMPING] *= _DAMPING_FADE
