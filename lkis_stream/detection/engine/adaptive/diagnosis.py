"""Says, in an open incident, which channels are responsible and what is wrong with each. It decides nothing."""

import math

import numpy as np

from lkis_stream.arrays import Floats, Record
from lkis_stream.detection.channel import SIGNAL_COUNT
from lkis_stream.detection.engine import incidents
from lkis_stream.detection.engine.adaptive import signals
from lkis_stream.detection.engine.adaptive.normal import has_crept
from lkis_stream.detection.engine.adaptive.records import Shared
from lkis_stream.detection.engine.adaptive.references import BLOCK
from lkis_stream.detection.engine.incidents import LENGTH
from lkis_stream.detection.outcomes import KINDS
from lkis_stream.kernels.jit import inlined

SPIKE, DIP, SHIFT, DRIFT, STUCK, NOISIER, UNTIMELY, MISSED_PEAK, RELATION, SHAPE, UNUSUAL, ABSENT = range(len(KINDS))

_TRIFLE = 0.01  # of a channel's level, added to its usual deviations, so that what is rare but tiny is not the story
_INVOLVED = 2.5  # times its usual deviations, from which a channel is blamed although the judge has not picked it
_SPIKE_ROWS = 3
_FAR = 0.4  # of the farthest deviation. Smaller ones may be its echo in the forecasts.
_ONE_WAY = 0.7  # of the deviations' sum
_ROUGH = 0.2  # of the rows take a large step, in a channel that is noisier


@inlined
def clear(channel: Record) -> None:
    channel.far_rows = channel.rough_rows = channel.deviation_sum = channel.distance_sum = channel.farthest = 0


@inlined
def begin(channel: Record, c: int, record: Floats, kinds: np.ndarray) -> None:
    clear(channel)
    kinds[c] = UNUSUAL
    incidents.blame(record, c, 0.0, math.nan, math.nan)


@inlined
def _ratio(channel: Record, reading: Record, s: int, trifle: float) -> float:
    """A signal over its usual peaks."""
    return float(reading.size[s] / (math.exp(channel.upper[s]) + trifle * signals.IN_UNITS[s]))


@inlined
def examine(
    shared: Shared,
    channels: np.ndarray,
    readings: np.ndarray,
    leading: int,
    only_leading: bool,
    values: Floats,
    record: Floats,
    kinds: np.ndarray,
    judged: Floats,
) -> None:
    """Bring each channel's kind up to date, and keep the row in which it lay furthest off.

    The row that supersedes an incident blames `only_leading`. `judged` (2, r) gets the band that a blamed channel was
    judged against.
    """
    blamed = False
    for c in range(0 if only_leading else len(channels)):
        if readings[c].strength > 0 and (readings[c].is_raised or channels[c].involved):
            _examine(shared, channels[c], readings[c], c, values[c], record, kinds, judged, readings[c].share, False)
        blamed |= incidents.part_of(record, c) > 0
    if not (blamed or record[LENGTH]):  # only the opening row as a whole is unusual
        _examine(
            shared, channels[leading], readings[leading], leading, values[leading], record, kinds, judged, 1.0, True
        )


@inlined
def _examine(
    shared: Shared,
    channel: Record,
    reading: Record,
    c: int,
    value: float,
    record: Floats,
    kinds: np.ndarray,
    judged: Floats,
    share: float,
    in_any_case: bool,
) -> None:
    # A fault in one channel spoils the forecasts of the others, and what they imply. So those signals count by the
    # channel's `share` in the whole row's error, and not at all in one that stands still.
    has_moved = channel.unchanged <= record[LENGTH] + BLOCK
    trifle, strongest, ratio, distance = _TRIFLE * abs(channel.level + channel.centre / channel.scale), -1, 0.0, 0.0
    for s in range(signals.FIRST_OWN if has_moved else signals.RESIDUAL, SIGNAL_COUNT):
        weight = share if s <= signals.RELATION else 1.0
        own = weight * _ratio(channel, reading, s, 0.0)
        if own > ratio:
            strongest, ratio = s, own
        distance = max(distance, weight * _ratio(channel, reading, s, trifle))
    if ratio < (1 if channel.involved else _INVOLVED) and not in_any_case:
        return
    against, deviation = _explanation(channel, reading, has_moved)
    kinds[c] = _kind(shared, c, channel, reading, strongest, against, deviation, kinds[c])
    if kinds[c] == DRIFT:
        against, deviation = signals.RESIDUAL, reading.value - channel.amplitude * reading.calendar - channel.anchor
    expected, width = value - channel.scale * deviation, channel.scale * math.exp(channel.median[against])
    judged[0, c], judged[1, c] = expected - width, expected + width
    # Averages peak after the fault has, so a row counts only as far as its own deviation bears them out.
    if kinds[c] != STUCK and kinds[c] != MISSED_PEAK and kinds[c] != ABSENT:
        now = 0.0
        for s in (signals.RESIDUAL, signals.ERROR, signals.RELATION):
            now = max(now, abs(reading.input[s]) / (math.exp(channel.upper[s]) + trifle))
        distance = min(distance, math.sqrt(distance * now))
    if distance**2 > incidents.part_of(record, c) or in_any_case:
        incidents.blame(record, c, max(1e-12, distance**2), value, expected)


@inlined
def _explanation(channel: Record, reading: Record, has_moved: bool) -> tuple[int, float]:
    """Which of the calendar, the forecast and the other channels the value departs from most plainly, and how far."""
    best, deviation, plainest = signals.RESIDUAL, reading.value - reading.expected, 0.0
    for s in (signals.RESIDUAL, signals.ERROR, signals.RELATION):
        plainness = abs(reading.input[s]) / math.exp(channel.upper[s])
        if s == signals.RESIDUAL:  # where it is plain by itself, what is usual says more to a person than a forecast
            plainest = plainness * (1e9 if plainness > 2 else 1) if plainness > 0 else 0.0
        elif has_moved and plainness > plainest:
            best, plainest = s, plainness
            deviation = reading.input[s] if s == signals.RELATION or reading.error == reading.error else reading.step
    return best, deviation


@inlined
def _kind(
    shared: Shared, c: int, channel: Record, reading: Record, strongest: int, against: int, deviation: float, known: int
) -> int:
    """Some signals name a kind, which then stays. Otherwise it follows from the rows that lay far off so far."""
    if strongest == signals.ABSENT or (known == ABSENT and math.isnan(deviation)):
        return ABSENT
    if _ratio(channel, reading, signals.STUCK, 0.0) > 1 and not shared.tolerance[c]:
        return STUCK
    if known == UNUSUAL and strongest == signals.MISSED_PEAK:
        return MISSED_PEAK
    if known in (STUCK, MISSED_PEAK, ABSENT) or math.isnan(deviation):
        return known
    is_gradual = _ratio(channel, reading, signals.DRIFT, 0.0) > 2 > _ratio(channel, reading, signals.RESIDUAL, 0.0)
    if known == DRIFT or (known == UNUSUAL and (is_gradual or has_crept(channel, reading))):
        return DRIFT
    facts, size = shared.facts[c], abs(deviation)
    if size > abs(channel.farthest):
        channel.farthest = deviation
    if size > max(math.exp(channel.upper[against]), _FAR * abs(channel.farthest)):
        channel.far_rows += 1
        channel.deviation_sum += deviation
        channel.distance_sum += size
        channel.rough_rows += _ratio(channel, reading, signals.STEP, 0.0) > 1
    elif known != UNUSUAL:
        return known
    far, one_way = channel.far_rows, abs(channel.deviation_sum) > _ONE_WAY * channel.distance_sum
    is_familiar = facts.lowest - 3 * facts.error_size <= reading.value <= facts.highest + 3 * facts.error_size
    has_course = len(shared.daily) + len(shared.weekly) > 0 and facts.highest - facts.lowest > 12 * facts.scatter
    if (known == UNTIMELY and one_way) or (has_course and is_familiar and against == signals.RESIDUAL):
        return UNTIMELY
    if 0 < far <= _SPIKE_ROWS:
        return SPIKE if channel.farthest > 0 else DIP
    if not one_way and channel.rough_rows > max(_ROUGH * far, _SPIKE_ROWS):
        return NOISIER
    if one_way or (not far and against == signals.RESIDUAL and strongest < signals.STEP):
        return SHIFT
    return RELATION if len(shared.facts) > 1 and against != signals.RESIDUAL else SHAPE
