"""The compiled loop of a model that follows its streams. For each row: measure, judge, decide, and then learn."""

import math
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Counts, Floats, Ints, Record, Singles
from lkis_stream.detection.engine import fusion, incidents
from lkis_stream.detection.engine.adaptive import alarms, answers, baseline, forecasts, normal, references, signals
from lkis_stream.detection.engine.adaptive.evidence import judge_row
from lkis_stream.detection.engine.adaptive.records import Shared, Work
from lkis_stream.detection.engine.batch import Batch
from lkis_stream.detection.engine.compiled import Buffers
from lkis_stream.detection.engine.groups import Groups, model_of
from lkis_stream.detection.engine.incidents import LENGTH, OPEN, PHI, SCORE, THRESHOLD, TIME, Incidents, Ledger
from lkis_stream.detection.engine.measure import Measured, Scratch, no_forecast
from lkis_stream.detection.engine.rules import Rules, published_score, span_of
from lkis_stream.detection.outcomes import LEFT_OUT, Flag
from lkis_stream.detection.profile import ERROR
from lkis_stream.kernels.jit import announced, inlined, kernel
from lkis_stream.preparation.local_time import DAY, HOUR, WEEK

_LEFT_OUT, _RESTARTED, _OWN_LEVEL, _MUTED = map(int, (LEFT_OUT, Flag.RESTARTED, Flag.OWN_LEVEL, Flag.MUTED))
_SEVERITY_ROWS, _USUAL_SEVERITY = 20_000, 0.6  # a stream that has long been more severe than this is scaled down


class Streams(NamedTuple):
    """Each has a row for every slot."""

    stream: np.ndarray
    channels: np.ndarray
    averages: Floats  # of the model's Scoring
    beyond: Counts  # rows for which each channel has lately been beyond its tolerance, if any has one


class Extras(NamedTuple):
    """For each sample, beside its Batch. All but the first three are filled in."""

    is_live: bool  # False while a history is rehearsed, which is not judged
    order: Ints  # the samples stream by stream, so that a stream's state is fetched from memory once
    local: Floats  # the time on the wall
    band: Singles  # (n, 2, r) the factors on the model's band for this row, and for the forecast
    judged: Floats  # (n, 2, r) the band that a blamed channel was judged against
    scaling: Floats  # (n, 2, r) the centre and scale, if it has any rows
    evidence: Singles  # (n, INPUTS or 0) of the leading channel, for fitting the judge


@announced
@kernel
def run(
    groups: Groups,
    shared: Shared,
    buffers: Buffers,
    streams: Streams,
    state: Incidents,
    batch: Batch,
    extras: Extras,
    matrices: Singles,
    out: Measured,
    scratch: Scratch,
    work: Work,
    rules: Rules,
    ledger: Ledger,
    first: int,
) -> int:
    """Go on from place `first` in the order, and return where to go on next. Each group has a forecast matrix."""
    for place in range(first, len(batch.slots)):
        if not incidents.has_room(ledger):
            return place
        sample = extras.order[place]
        slot, flags, readings = batch.slots[sample], batch.flags[sample], work.readings
        record, stream, channels = state.records[slot], streams.stream[slot], streams.channels[slot]
        if flags & _LEFT_OUT:
            no_forecast(out, sample)
            batch.alarm[sample] = incidents.is_firing(state, slot)
            continue
        own, muted = Buffers(buffers.seen[slot], buffers.windows[slot], buffers.memory[slot]), flags & _MUTED != 0
        if stream.deadline and not record[OPEN]:  # it was ended from outside
            alarms.release(channels, False)
            stream.deadline = 0
        if flags & _RESTARTED or (stream.was_muted and not muted):
            _break_off(shared, stream, channels, groups.models.delay)
        stream.was_muted = muted
        # One stamp that jumps may be wrong, so the calendar waits for the next.
        local = math.nan if flags & _RESTARTED else extras.local[sample]
        hour = baseline.hour_of_day(local)
        _keep_time(shared, stream, channels, local, record)
        baseline.look_up(shared, channels, local, readings)
        is_starting = stream.age < normal.FIRST_ROWS and extras.is_live and not (muted or record[OPEN])
        firsts = 2 if stream.age == stream.rows else 1  # what an operator has accepted is no glitch
        for c in range(len(channels)):
            facts, channel, value = shared.facts[c], channels[c], batch.values[sample, c]
            readings[c].centre, readings[c].scale = channel.centre, channel.scale
            is_first = is_starting and channel.gathered < firsts and channel.settling <= 2 and abs(value) < 1e100
            if is_first and normal.check_first_values(facts, channel, readings[c], value):
                stream.blind_rows = groups.models.delay + 1
        if is_starting:
            forecasts.rescale_windows(groups, own, channels, readings)

        first_rule, last_rule = span_of(rules, slot)
        answered = rules.table[first_rule:last_rule]
        if len(rules.table):  # also for a stream without answers, as streams share the readings
            answers.recall(answered, channels, readings, batch.values[sample], hour)
        warm = _measure(groups, shared, own, stream, channels, readings, hour, batch, matrices, out, scratch, sample)
        answers.silence(answered, shared.facts, channels, readings)
        _publish(shared, channels, readings, warm, hour, not (muted or record[OPEN]), extras, out, sample)
        severity = _severity(shared, stream, flags, out.signals[sample], streams.averages[slot], work.averages)
        if extras.is_live:
            beyond, kept = streams.beyond[slot], extras.evidence[sample]
            leading = judge_row(shared, groups, stream, channels, beyond, hour, work, kept)
            if is_starting and _is_any_settling(channels):  # the other channels may yet turn out to differ too
                for reading in readings:
                    reading.opens = -math.inf
            batch.leading[sample], batch.score[sample] = leading, _score(alarms.alert_of(readings), severity)
            record[TIME], record[SCORE], record[PHI] = batch.times[sample], batch.score[sample], out.phi[sample]
            if muted:
                incidents.mute(ledger, state, slot, sample)
                continue
            judged = extras.judged[sample]
            alarms.track_incident(
                shared, stream, channels, readings, state, batch, sample, leading, judged, rules, ledger
            )
            stream.deadline *= record[OPEN]
            batch.score[sample] = published_score(state, slot, batch.score[sample])
        batch.alarm[sample] = incidents.is_firing(state, slot)
        for group in range(len(groups.edges) - 1):
            members = groups.order[groups.edges[group] : groups.edges[group + 1]]
            _follow_normal(shared, stream, channels, readings, members, is_starting)
        forecasts.rescale_windows(groups, own, channels, readings)
        if _is_any_settling(channels):
            batch.flags[sample] |= _OWN_LEVEL
        _learn(shared, stream, channels, readings)
    return len(batch.slots)


@inlined
def _break_off(shared: Shared, stream: Record, channels: np.ndarray, delay: int) -> None:
    """After a long gap or a mute, the stream keeps all that it has learned and forgets its last rows."""
    stream.unbroken_hours, stream.blind_rows = 0, delay
    for c in range(len(channels)):
        signals.forget_rows(shared.facts[c], channels[c])


@inlined
def _is_any_settling(channels: np.ndarray) -> bool:
    settling = False
    for channel in channels:
        settling |= channel.settling > 0
    return settling


@inlined
def _is_gate_open(channel: Record) -> bool:
    """Whether a channel may learn what is normal. Muted rows and missing values never come this far."""
    return not (channel.involved or channel.quarantine or 0 < channel.settling <= normal.GUESSING_ROWS)


@inlined
def _keep_time(shared: Shared, stream: Record, channels: np.ndarray, local: float, record: Floats) -> None:
    hour = np.floor(local / HOUR)
    if math.isnan(local) or hour == stream.hour:
        return
    ended, begun = -1 if math.isnan(stream.hour) else int(stream.hour % 168), int(hour % 168)
    # An hour counts once: not again when a backtest goes through the history, nor on each day of one long incident.
    is_new = ended >= 0 and not shared.policy.first_hour <= stream.hour < shared.policy.last_hour
    lasted = record[OPEN] * record[LENGTH] * shared.period
    stream.unbroken_hours, stream.hour = stream.unbroken_hours + 1 if hour == stream.hour + 1 else 0, hour
    for c in range(len(channels)):
        facts, channel = shared.facts[c], channels[c]
        signals.turn_hour(facts, channel, begun, stream.unbroken_hours)
        references.end_hour(channel, ended % 24, is_new and lasted * channel.involved < DAY)
        is_open = _is_gate_open(channel)
        baseline.turn_hour(facts, channel, ended, begun, is_new and lasted * channel.involved < WEEK, is_open)


@inlined
def _measure(
    groups: Groups,
    shared: Shared,
    buffers: Buffers,
    stream: Record,
    channels: np.ndarray,
    readings: np.ndarray,
    hour: int,
    batch: Batch,
    matrices: Singles,
    out: Measured,
    scratch: Scratch,
    sample: int,
) -> bool:
    """Set the row against its forecasts, and measure every signal. True if the windows are full."""
    warm, is_blind = True, stream.blind_rows > 0
    stream.blind_rows = max(stream.blind_rows - 1, 0)
    for g in range(len(matrices) - 1, -1, -1):  # the first group speaks for the stream
        warm = forecasts.by_koopman_model(
            model_of(groups.models, g),
            buffers,
            g,
            channels,
            readings,
            is_blind,
            batch,
            matrices[g],
            out,
            scratch,
            sample,
        )
    for c in groups.order[groups.models.columns.size :]:
        channel, reading, persistence = channels[c], readings[c], groups.persistence[c]
        expected = forecasts.by_own_past(shared.facts[c], channel, reading, persistence, c, batch, sample)
        if warm:
            out.expected[sample, c] = channel.centre + channel.scale * expected
            forecasts.fade_ahead(channel, reading, persistence, out.ahead[sample], c, len(channels))
    for c in range(len(channels)):
        facts, channel, reading = shared.facts[c], channels[c], readings[c]
        offset = reading.value - reading.expected
        reading.residual = baseline.beyond_last_weeks(channel, offset) if reading.first_confirmed else offset
        reading.forecast_noise = channel.next_noise
        reading.expected_noise = baseline.noise_at(facts, reading.expected, hour)
        signals.measure(facts, channel, reading, shared.floors[c])
    return warm


@inlined
def _publish(
    shared: Shared,
    channels: np.ndarray,
    readings: np.ndarray,
    warm: bool,
    hour: int,
    calm: bool,
    extras: Extras,
    out: Measured,
    sample: int,
) -> None:
    """Bound the forecasts, and size their bands."""
    width = len(channels)
    for c in range(width):
        facts, channel, value = shared.facts[c], channels[c], readings[c].value
        if len(extras.scaling):
            extras.scaling[sample, 0, c], extras.scaling[sample, 1, c] = channel.centre, channel.scale
        elif warm:
            baseline.bound_forecast(facts, channel, value, out.ahead[sample], c, width)
            baseline.bound_forecast(facts, channel, math.nan, out.expected[sample], c, width)
        error = value - (out.expected[sample, c] - channel.centre) / channel.scale if calm else math.nan
        now, following = baseline.size_band(facts, channel, error, readings[c].forecast, hour)
        gain = channel.scale / shared.scale[c]
        extras.band[sample, 0, c], extras.band[sample, 1, c] = now * gain, following * gain


@inlined
def _severity(shared: Shared, stream: Record, flags: int, measures: Floats, state: Floats, averages: Floats) -> float:
    """How unusual the latest rows are by the history's standard, unless the stream has long been so. 0 in warm-up."""
    fusion.smooth(shared.measures, shared.rates, shared.usual, state, flags, measures, averages)
    if math.isnan(measures[ERROR]):
        return 0.0
    severity, mean = fusion.severity(shared.centre, shared.joint, averages), stream.mean_severity
    if not flags & _MUTED:
        stream.mean_severity += (min(severity, mean + 1) - mean) / _SEVERITY_ROWS
    return float(severity / max(1.0, mean / _USUAL_SEVERITY))


@inlined
def _score(alert: float, severity: float) -> float:
    """At least 1 exactly when `alert` is. On either side of that, the severity has most of the say."""
    if alert >= THRESHOLD:
        return (1 + math.log(alert) / 20) * (1 + severity / 2)
    return max(0.99 * severity / (severity + 1), alert**4)


@inlined
def _follow_normal(
    shared: Shared,
    stream: Record,
    channels: np.ndarray,
    readings: np.ndarray,
    members: Ints,
    is_starting: bool,
) -> None:
    """Gather what a new normal would need in one group, and move to one where it is due."""
    policy = shared.policy
    accept_rows = max(policy.accept_rows, policy.accept_seconds / shared.period if policy.accept_seconds else 0.0)
    is_unproven = False
    for c in members:
        facts, channel, reading = shared.facts[c], channels[c], readings[c]
        if not math.isnan(reading.value):
            baseline.note_row(channel, reading)
            before = channel.centre, channel.scale
            if channel.settling or is_starting or channel.involved:
                rows = max(accept_rows / 2, normal.GUESSING_ROWS) if channel.involved else math.inf
                normal.gather(facts, channel, reading, stream.rows, rows)
            if is_starting and not (channel.settling or channel.involved) and normal.is_unlike_history(facts, channel):
                channel.settling = 2
            if channel.centre != channel.former_centre:
                normal.watch_for_repair(facts, channel, reading)
            if channel.settling and not channel.involved:
                normal.settle(facts, channel, policy.settling_rows, stream.age == stream.rows)
                is_unproven |= normal.GUESSING_ROWS <= channel.settling <= normal.PROVING_ROWS
            if before != (channel.centre, channel.scale):
                reading.value = math.nan  # it is on the old scale
    for c in members[: len(members) * is_unproven]:  # what the model makes of the other channels changes too
        if not channels[c].involved:
            references.keep_learning(channels[c])


@inlined
def _learn(shared: Shared, stream: Record, channels: np.ndarray, readings: np.ndarray) -> None:
    stream.rows += 1
    stream.age += 1
    ends_block = int(stream.rows) % references.BLOCK == 0
    for c in range(len(channels)):
        channel, reading = channels[c], readings[c]
        is_open = _is_gate_open(channel)
        references.note_peaks(channel, reading)
        if is_open and not math.isnan(reading.value):
            baseline.learn(shared.facts[c], channel, reading, shared.policy.level_rows)
        if ends_block:
            references.end_block(channel, is_open)
        channel.quarantine = max(channel.quarantine - 1, 0)
