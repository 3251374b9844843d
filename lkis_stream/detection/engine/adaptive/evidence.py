"""Puts a channel's signals on scales that mean the same for any channel, and asks the judge.

Every input is a logarithm or a share, and more of it is more of a fault. The last FREE_INPUTS describe the channel.
"""

import math

import numpy as np

from lkis_stream.arrays import Counts, Ints, Record, Singles
from lkis_stream.detection.channel import SIGNAL_COUNT
from lkis_stream.detection.engine.adaptive import signals
from lkis_stream.detection.engine.adaptive.records import Shared, Work
from lkis_stream.detection.engine.adaptive.references import FIRST_BLOCKS, HABIT_STEPS
from lkis_stream.detection.engine.adaptive.signals import FIRST_OWN, IN_UNITS, LULL, SMALLEST_CHANGE
from lkis_stream.detection.engine.forward import run_layers
from lkis_stream.detection.engine.groups import Groups
from lkis_stream.kernels.jit import inlined
from lkis_stream.kernels.logarithm import quick_log

# The signals that are also set against the channel's range and against its expected value.
SIZED = (
    signals.ERROR,
    signals.RESIDUAL,
    signals.RESIDUAL_4,
    signals.RESIDUAL_16,
    signals.JUMP,
    signals.SHIFT,
    signals.DRIFT,
)
# Where each part of the evidence begins.
PLAIN, OVER_UPPER, OVER_RECORD, OVER_SEEN, OVER_RECENT, OVER_HABIT, SIZES = range(0, 7 * SIGNAL_COUNT, SIGNAL_COUNT)
OTHER_SIZES = SIZES + 2 * len(SIZED)
# The signal that each input up to CONTEXT comes from, or −1 for the value itself.
SOURCES = (
    *(6 * tuple(range(SIGNAL_COUNT))),
    *np.repeat(SIZED, 2).tolist(),
    *(-1, -1, -1, signals.RESIDUAL, signals.DRIFT, signals.RESIDUAL_16, signals.ERROR),
    *(signals.PERSISTENCE, signals.STUCK, signals.ABSENT),
)
CONTEXT = len(SOURCES)
INPUTS, FREE_INPUTS = CONTEXT + 9, 5

LEAST_RARITY, MOST_RARITY = np.float32(-2), np.float32(6)  # beyond these, more says nothing
USUAL_TAIL = np.float32(0.5)  # by which white noise's `upper` exceeds its `median`
LEAST_SIZE, MOST_SIZE = np.float32(1e-3), np.float32(100)
OVER_OWN_RECORD = 2.0  # or each excursion that was tolerated would multiply the next
RAISED, CLEARLY_RAISED = 0.25, 0.4  # over `upper`: by a good quarter, and by a half


@inlined
def judge_row(
    shared: Shared,
    groups: Groups,
    stream: Record,
    channels: np.ndarray,
    beyond: Counts,
    hour: int,
    work: Work,
    kept: Singles,
) -> int:
    """Fill in the logits, and return the leading channel. `kept`, unless empty, gets the strongest evidence."""
    readings, evidence, highest, nearest, leading = work.readings, work.evidence, -math.inf, -math.inf, 0
    for c in range(len(channels)):
        _weigh(shared.facts[c], channels[c], readings[c])
        if shared.tolerance[c]:
            _tolerate(shared, channels[c], readings[c], beyond, c)
        leading = c if readings[c].strength > readings[leading].strength else leading
    for group in range(len(groups.edges) - 1):
        members = groups.order[groups.edges[group] : groups.edges[group + 1]]
        for c in members:
            facts, channel, reading = shared.facts[c], channels[c], readings[c]
            reading.opens = reading.holds = -math.inf
            if not reading.is_raised:
                continue
            _rarities(channel, reading, hour, evidence)
            _sizes(facts, channel, reading, stream.rows, evidence)
            _context(readings, members, c, evidence)
            _character(facts, channel, evidence)
            run_layers(shared.judge, evidence, work.logits, 0, work.layers)
            reading.opens = work.logits[0] + shared.sensitivity[c] + reading.shift
            reading.holds = work.logits[1] + shared.sensitivity[c] if channel.involved else -math.inf
            if max(reading.opens, reading.holds) > highest:
                highest = max(reading.opens, reading.holds)
                for index in range(len(kept)):
                    kept[index] = evidence[index]
            # Channels that share a fault's evidence have much the same logit, and their own signals tell them apart.
            if max(reading.opens, reading.holds) + 2 * reading.strength > nearest:
                nearest, leading = max(reading.opens, reading.holds) + 2 * reading.strength, c
    return leading


@inlined
def _context(readings: np.ndarray, members: Ints, c: int, evidence: Singles) -> None:
    """What the other channels of the group show."""
    strongest, raised, novel, others = 0.0, 0, 0, max(len(members) - 1, 1)
    for other in members:
        if other != c:
            strongest = max(strongest, readings[other].strength)
            raised, novel = raised + (readings[other].strength > CLEARLY_RAISED), novel + (readings[other].novelty > 0)
    evidence[CONTEXT] = min(strongest, float(MOST_RARITY))
    evidence[CONTEXT + 1], evidence[CONTEXT + 2] = 3 * math.sqrt(raised / others), 3 * math.sqrt(novel / others)
    evidence[CONTEXT + 3] = -quick_log(np.float32(len(members)))  # more channels have more chances to be raised


@inlined
def _weigh(facts: Record, channel: Record, reading: Record) -> None:
    """The judge is asked only where some signal has passed its `upper`, which saves most of its work."""
    strength = novelty = joint = np.float32(-np.inf)
    for s in range(SIGNAL_COUNT):
        size = reading.log_size[s] if channel.blocks[s] >= FIRST_BLOCKS else signals.UNKNOWN
        if s < FIRST_OWN:
            joint = max(joint, size - channel.upper[s])
        else:
            strength, novelty = max(strength, size - channel.upper[s]), max(novelty, size - channel.seen[s])
    reading.strength, reading.novelty = strength, novelty
    # Signals that count only one way rise together, and would pass for more evidence than they are.
    reading.is_raised = max(strength, joint) > RAISED * (1 + abs(facts.direction))
    if reading.is_raised and (facts.slack or facts.slack_share):
        reading.is_raised = _exceeds_slack(facts, channel, reading)


@inlined
def _tolerate(shared: Shared, channel: Record, reading: Record, beyond: Counts, c: int) -> None:
    """A deviation that is brief, or small for the channel's record or its level, is learned and never judged."""
    tolerance, size = shared.tolerance[c], max(reading.size[signals.RESIDUAL], reading.size[signals.DRIFT])
    expected = reading.expected if reading.expected == reading.expected else channel.level
    level = abs(expected + channel.centre / channel.scale)
    is_large = size > tolerance * max(shared.history_record[c], shared.level_share * level)
    is_large &= size > min(tolerance, OVER_OWN_RECORD) * math.exp(channel.record[signals.RESIDUAL])
    beyond[c] = min(max(beyond[c] + (1 if is_large else -2), 0), shared.lasting_rows)
    if not (is_large and (channel.involved or beyond[c] == shared.lasting_rows)):
        reading.is_raised, reading.strength, reading.novelty = False, min(reading.strength, 0), 0


@inlined
def _exceeds_slack(facts: Record, channel: Record, reading: Record) -> bool:
    slack = max(facts.slack / channel.scale, facts.slack_share * abs(reading.expected + channel.centre / channel.scale))
    for s in range(FIRST_OWN, SIGNAL_COUNT):
        is_deviation = IN_UNITS[s] and s != signals.OVER_NOISE
        if is_deviation and reading.size[s] > math.exp(channel.upper[s]) + slack:
            return True
        if s > LULL and reading.log_size[s] > channel.upper[s] + CLEARLY_RAISED:
            return True
    return False


@inlined
def _rarity(size: np.float32, reference: np.float32, median: np.float32) -> np.float32:
    """How far a size passes a reference, in units of that reference's own distance from the median.

    Twice the record means much in a steady channel, and little in one whose peaks differ a hundredfold.
    """
    rarity = (size - reference) * (np.float32(1) + USUAL_TAIL) / (max(reference - median, np.float32(0)) + USUAL_TAIL)
    return min(max(rarity, LEAST_RARITY), MOST_RARITY)


@inlined
def _rarities(channel: Record, reading: Record, hour: int, evidence: Singles) -> None:
    """Each signal against each of its references. A habit raises them all, and may come an hour early or late."""
    habits = channel.habit
    now, after = habits[hour % 24], habits[(hour + 1) % 24]
    before = now if channel.involved else habits[(hour + 23) % 24]  # which may have learned from this very incident
    per_step = np.float32((hour >= 0) / HABIT_STEPS)
    for s in range(SIGNAL_COUNT):
        median, upper = channel.median[s], channel.upper[s]
        size = max(reading.log_size[s] if channel.blocks[s] >= FIRST_BLOCKS else median, median)
        habit = upper + per_step * np.float32(max(before[s], now[s], after[s]))
        evidence[PLAIN + s] = min(max(size - upper, LEAST_RARITY), MOST_RARITY)
        evidence[OVER_UPPER + s] = _rarity(size, max(upper, habit), median)
        evidence[OVER_RECORD + s] = _rarity(size, max(channel.record[s], habit), median)
        evidence[OVER_SEEN + s] = _rarity(size, max(channel.seen[s], habit), median)
        evidence[OVER_RECENT + s] = _rarity(size, max(channel.recent[s], habit if habit > upper else median), median)
        evidence[OVER_HABIT + s] = _rarity(size, habit, median)
    for s in range(int(reading.first_confirmed), SIGNAL_COUNT):  # as if no incident had ever been
        median, upper = channel.median[s], channel.upper[s]
        size = max(reading.log_size[s] if channel.blocks[s] >= FIRST_BLOCKS else median, median)
        evidence[OVER_UPPER + s] = evidence[OVER_RECENT + s] = evidence[OVER_HABIT + s] = _rarity(size, upper, median)
        evidence[OVER_RECORD + s] = evidence[OVER_SEEN + s] = _rarity(size, channel.record[s], median)


@inlined
def _span(facts: Record, channel: Record) -> float:
    return float(max(channel.high - channel.low, facts.resolution, 7 * SMALLEST_CHANGE))


@inlined
def _character(facts: Record, channel: Record, evidence: Singles) -> None:
    """What sort of channel it is: how well known, how lively, how unruly, and how predictable."""
    free = evidence[INPUTS - FREE_INPUTS :]
    free[0], free[1] = (channel.blocks[signals.STEP] + 1) / 256, facts.liveliness + 0.01
    free[2] = facts.error_size / _span(facts, channel)
    for index in range(3):
        free[index] = quick_log(min(max(free[index], LEAST_SIZE), MOST_SIZE))
    free[3] = free[4] = 0
    for s in (signals.ERROR, signals.RESIDUAL, signals.JUMP, signals.STEP):
        free[3] += min(channel.upper[s] - channel.median[s], MOST_RARITY) / 2
        free[4] += (channel.record[s] - channel.upper[s]) / 2


@inlined
def _sizes(facts: Record, channel: Record, reading: Record, rows: float, evidence: Singles) -> None:
    size, zero = reading.size, -channel.centre / channel.scale
    span = _span(facts, channel)
    expected = reading.expected if reading.expected == reading.expected else channel.level
    value = reading.value if reading.value == reading.value else expected
    level, observed = abs(expected - zero) + 0.05 * span, abs(value - zero) + 0.05 * span
    for place, s in enumerate(SIZED):
        evidence[SIZES + 2 * place], evidence[SIZES + 2 * place + 1] = size[s] / span, size[s] / level
    evidence[OTHER_SIZES] = max(value - channel.high, 0.0) / span + 0.01
    evidence[OTHER_SIZES + 1] = max(channel.low - value, 0.0) / span + 0.01
    evidence[OTHER_SIZES + 2] = level / observed  # an outage is never more than all of the level, but is far from it
    units = channel.scale * (value - zero)
    is_counted = facts.is_whole and abs(units - np.rint(units)) < 0.01  # where a change by one or two is little
    evidence[OTHER_SIZES + 3] = min(size[signals.RESIDUAL] * channel.scale / 8, 1.0) if is_counted else 1.0
    evidence[OTHER_SIZES + 4] = size[signals.DRIFT] / (facts.swing + facts.trend * rows)
    evidence[OTHER_SIZES + 5] = size[signals.RESIDUAL_16] / max(facts.scatter, facts.error_size)
    evidence[OTHER_SIZES + 6] = size[signals.ERROR] / facts.error_size / 3
    evidence[OTHER_SIZES + 7] = size[signals.PERSISTENCE] + 0.1
    evidence[OTHER_SIZES + 8] = size[signals.STUCK] / 8 + 1
    evidence[OTHER_SIZES + 9] = 10 * size[signals.ABSENT] + 1
    for index in range(SIZES, CONTEXT):
        evidence[index] = quick_log(min(max(evidence[index], LEAST_SIZE), MOST_SIZE))
