"""Says, in an open incident, which channels are responsible and what is wrong with each."""

import math

import numpy as np

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.adaptation import ERROR_SIZE, HIGHEST, LOWEST, SCATTER, STEP_SIZE
from lkis_stream.detection.engine.adaptive.baseline import LEVEL, STEP
from lkis_stream.detection.engine.adaptive.layout import (
    DEVIATION_SUM,
    DISTANCE_SUM,
    FAR_ROWS,
    FARTHEST,
    HOT_ROWS,
    LEVEL_FIELDS,
    NAMED,
    RECENT,
    STEP_SUM,
    THRESHOLD,
    Reference,
    Stream,
)
from lkis_stream.detection.engine.compiled import BLAME
from lkis_stream.detection.outcomes import KINDS
from lkis_stream.detection.signals.signal import CALENDAR_OFFSET, CHANNEL, KIND, OF_LEVEL, RESIDUAL, VALUE, Row
from lkis_stream.kernels.jit import inlined

# Rows of the scratch array `findings`.
PART, EXPECTED, _STRONGEST, _OF_LEVEL, _NAMED, _NAMED_KIND, FINDING_ROWS = range(7)

_SPIKE, _DIP, _SHIFT, _NOISIER, _UNTIMELY, _RELATION, _SHAPE, _UNUSUAL = (
    KINDS.index(kind)
    for kind in (
        "spike",
        "dip",
        "level shift",
        "noisier",
        "unusual for this time",
        "broken relation",
        "unusual shape",
        "unusual",
    )
)
_STUCK = KINDS.index("stuck")
_NEARLY_STUCK = 0.25
_FAR = 3.0  # times the usual error
_BRIEF_FAR, _BRIEF_HOT = 3, 30  # rows of a spike


@inlined
def clear(stream: Stream, kinds: np.ndarray) -> None:
    for c in range(len(kinds)):
        kinds[c] = _UNUSUAL
        for field in range(HOT_ROWS, LEVEL_FIELDS):
            stream.levels[field, c] = 0


@inlined
def examine(
    reference: Reference,
    stream: Stream,
    row: Row,
    ratios: Singles,
    only_news: bool,
    memory: Singles,
    implied: Floats,
    usual: Floats,
    kinds: np.ndarray,
    findings: Floats,
) -> float:
    """Fill in each channel's PART and EXPECTED, and bring its kind up to date. Returns how telling the row is.

    `implied` is what the Koopman model expected, or NaN before it is warm. With `only_news`, the parts leave out what
    the last few blocks have shown already.
    """
    joint, total, telling = _gather(reference, stream, ratios, only_news, findings), 1e-30, 0.0
    for c in range(len(kinds)):
        total += memory[BLAME, c]
    for c in range(len(kinds)):
        value, share = row.channels[VALUE, c], memory[BLAME, c] / total
        strongest = max(findings[_STRONGEST, c], findings[_NAMED, c])
        by_level = findings[_OF_LEVEL, c] >= min(0.7 * max(strongest, 1.0), 1.0) or math.isnan(implied[c])
        findings[EXPECTED, c] = usual[LEVEL, c] if by_level else implied[c]
        if math.isnan(value):
            findings[PART, c] = 0
            continue
        findings[PART, c] = findings[PART, c] ** 2 + share * (1e-3 if only_news else 2 * max(joint, 0.5) ** 2)
        involvement = max(strongest, joint * math.sqrt(share)) / reference.policy.calm
        stream.levels[HOT_ROWS, c] += involvement >= 1
        if involvement >= 1 or (involvement >= 0.5 and kinds[c] == _UNUSUAL):
            _name(reference, stream, row, c, usual, kinds, findings)
        telling += findings[PART, c] * abs(value - findings[EXPECTED, c]) / reference.channels[ERROR_SIZE, c]
    return telling


@inlined
def _gather(reference: Reference, stream: Stream, ratios: Singles, only_news: bool, findings: Floats) -> float:
    """Each channel's highest ratios, by the sort of track. Returns the highest of the whole row's."""
    joint = 0.0
    for c in range(findings.shape[1]):
        findings[PART, c] = findings[_STRONGEST, c] = findings[_OF_LEVEL, c] = findings[_NAMED, c] = 0
    for track in range(len(ratios)):
        c, ratio, kind = int(reference.tracks[CHANNEL, track]), ratios[track], reference.tracks[KIND, track]
        if c < 0:
            joint = max(joint, ratio)
            continue
        known = stream.tracks[RECENT, track] / stream.tracks[THRESHOLD, track] if only_news else 0.0
        findings[PART, c] = max(findings[PART, c], ratio - known)
        findings[_OF_LEVEL, c] = max(findings[_OF_LEVEL, c], ratio * reference.tracks[OF_LEVEL, track])
        if kind < 0:
            findings[_STRONGEST, c] = max(findings[_STRONGEST, c], ratio)
        elif ratio > findings[_NAMED, c]:
            findings[_NAMED, c], findings[_NAMED_KIND, c] = ratio, kind
    return joint


@inlined
def _name(
    reference: Reference, stream: Stream, row: Row, c: int, usual: Floats, kinds: np.ndarray, findings: Floats
) -> None:
    """A track that names a kind has the say where it is what found the fault. A stuck channel is stuck in any case."""
    named, others, stuck = findings[_NAMED, c], findings[_STRONGEST, c], findings[_NAMED_KIND, c] == _STUCK
    if named >= (_NEARLY_STUCK if stuck else max(others, reference.policy.calm)) and (stuck or kinds[c] == _UNUSUAL):
        kinds[c], stream.levels[NAMED, c] = findings[_NAMED_KIND, c], 1
    elif not stream.levels[NAMED, c] or (kinds[c] != _STUCK and others > max(named, 1.0)):
        deviation, stream.levels[NAMED, c] = row.channels[VALUE, c] - findings[EXPECTED, c], 0
        kinds[c] = _describe(reference, stream, row, c, deviation, usual, kinds[c])
    if stream.levels[NAMED, c] and not math.isnan(row.channels[CALENDAR_OFFSET, c]):
        findings[EXPECTED, c] = row.channels[VALUE, c] - row.channels[CALENDAR_OFFSET, c]


@inlined
def _describe(
    reference: Reference, stream: Stream, row: Row, c: int, deviation: float, usual: Floats, known: int
) -> int:
    """The kind, by the rows of the incident that lay far from what was expected."""
    levels, facts = stream.levels, reference.channels
    levels[FARTHEST, c] = max(levels[FARTHEST, c], abs(deviation))
    if abs(deviation) > max(_FAR * facts[ERROR_SIZE, c], 0.3 * levels[FARTHEST, c]):
        levels[STEP_SUM, c] += abs(usual[STEP, c]) if levels[FAR_ROWS, c] and not math.isnan(usual[STEP, c]) else 0
        levels[FAR_ROWS, c] += 1
        levels[DEVIATION_SUM, c] += deviation
        levels[DISTANCE_SUM, c] += abs(deviation)
    elif known != _UNUSUAL and (levels[HOT_ROWS, c] < _BRIEF_HOT or known > _DIP):
        return known
    far, value = levels[FAR_ROWS, c], row.channels[VALUE, c]
    one_way = abs(levels[DEVIATION_SUM, c]) > 0.7 * levels[DISTANCE_SUM, c]
    has_course = len(reference.daily) + len(reference.weekly) > 0
    leeway = _FAR * facts[ERROR_SIZE, c]
    familiar = facts[LOWEST, c] - leeway <= value <= facts[HIGHEST, c] + leeway
    off_course = (
        abs(row.channels[RESIDUAL, c]) > 2 * facts[SCATTER, c]
        and facts[HIGHEST, c] - facts[LOWEST, c] > 12 * facts[SCATTER, c]
    )
    if known == _UNTIMELY and far > 1 and not one_way:
        known = _UNUSUAL
    elif known == _UNTIMELY or (has_course and familiar and off_course and (one_way or not far)):
        return _UNTIMELY
    if 0 < far <= _BRIEF_FAR and levels[HOT_ROWS, c] < _BRIEF_HOT:
        return known if known <= _DIP else _SPIKE if deviation > 0 else _DIP
    if far > 1 and not one_way and levels[STEP_SUM, c] > 2 * (far - 1) * facts[STEP_SIZE, c]:
        return _NOISIER
    if one_way if far else abs(row.channels[RESIDUAL, c]) > facts[SCATTER, c]:
        return _SHIFT
    return _RELATION if len(facts[0]) > 1 else _SHAPE
