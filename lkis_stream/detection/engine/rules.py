"""An operator's answers as the compiled loops take them: a few rules for each stream that has any.

The like of a dismissed incident still opens, so that the stream learns what it would have learned. It is withheld from
everyone for as long as it stays alike.
"""

import math
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints, record_type
from lkis_stream.detection.engine import incidents
from lkis_stream.detection.engine.incidents import DISMISSED_AT, LENGTH, OPEN, STARTED, TIME, WITHHELD, Incidents
from lkis_stream.detection.outcomes import KINDS
from lkis_stream.kernels.jit import inlined

NO_ACTION, DISMISS, CONFIRM, SHIFT, MUTE = range(5)
ANY_HOUR = -1

RULE = record_type(
    action="i8",
    channel="i8",
    family="i8",
    size="f8",  # of the answered deviation, in the engine's input units
    low="f8",  # a deviation between these is alike
    high="f8",
    seconds="f8",  # for this long
    share="f8",  # and with at least this share of the blame
    hour="i8",  # of the day, in which a SHIFT holds. A later one overrules an earlier one.
    shift="f8",  # added to the logit that opens an incident
)

# Kinds that come of one cause in turn are one family: a spike that lasts is a level shift.
SUDDEN = 0
_OWN_FAMILY = ("slow drift", "stuck", "missed peak", "absent")
FAMILIES = np.array([1 + _OWN_FAMILY.index(kind) if kind in _OWN_FAMILY else SUDDEN for kind in KINDS])
FIRST_SIZELESS = FAMILIES[KINDS.index("stuck")].item()  # from this family on, the value says nothing of the fault

_TELLING_SHARE = 0.25  # of the blame, from which a channel makes an incident another one
_QUIET_SCORE = 0.99


class Rules(NamedTuple):
    table: np.ndarray  # of RULE
    spans: Ints  # (slots, 2) each stream's rows of the table. Slots beyond these have none.
    period: float  # what a row without a time lasts


NO_RULES = Rules(np.zeros(0, RULE), np.zeros((0, 2), np.int64), 1.0)


@inlined
def span_of(rules: Rules, slot: int) -> tuple[int, int]:
    return (rules.spans[slot, 0], rules.spans[slot, 1]) if slot < len(rules.spans) else (0, 0)


@inlined
def action_on(rules: np.ndarray, channel: int, family: int, deviation: float, seconds: float, share: float) -> int:
    """DISMISS or CONFIRM, by the answered incident that is most like this, or the later of two. Else NO_ACTION."""
    action, nearest = NO_ACTION, math.inf
    for rule in rules:
        if rule.action == SHIFT or rule.channel != channel:
            continue
        if rule.action == MUTE:
            return DISMISS
        if rule.family != family or seconds > rule.seconds or share < rule.share:
            continue
        if family >= FIRST_SIZELESS:
            action = rule.action
        elif rule.low <= deviation <= rule.high:
            apart = abs(abs(deviation) - abs(rule.size)) / (abs(deviation) + abs(rule.size) + 1e-300)
            if apart <= nearest:
                action, nearest = rule.action, apart
    return action


@inlined
def _is_dismissed(rules: np.ndarray, record: Floats, kinds: np.ndarray, seconds: float) -> bool:
    """Where many channels share the blame, an alarm names only the first, so any of the leading ones will do."""
    total = most = 0.0
    for c in range(len(kinds)):
        total, most = total + incidents.part_of(record, c), max(most, incidents.part_of(record, c))
    if not (len(rules) and total > 0):
        return False
    is_alike = False
    for c in range(len(kinds)):
        part = incidents.part_of(record, c)
        if part >= min(most / 2, _TELLING_SHARE * total):
            deviation = incidents.deviation_of(record, c)
            if action_on(rules, c, FAMILIES[kinds[c]], deviation, seconds, part / total) == DISMISS:
                is_alike = True
            elif part >= _TELLING_SHARE * total:
                return False
    return is_alike


@inlined
def announces(rules: Rules, state: Incidents, slot: int, is_new: bool, position: int) -> bool:
    """Whether this row, which is over the threshold, makes the open incident known. If not, a new one is withheld."""
    record = state.records[slot]
    if not (is_new or incidents.is_withheld(state, slot)):
        return False
    seconds = record[TIME] - record[STARTED]
    if not seconds >= 0:
        seconds = record[LENGTH] * rules.period
    if state.opened[slot] == DISMISSED_AT:  # it may last for any time
        seconds = 0.0
    first, last = span_of(rules, slot)
    if _is_dismissed(rules.table[first:last], record, state.kinds[slot], seconds):
        if is_new:
            state.opened[slot] = WITHHELD
        return False
    record[STARTED], state.opened[slot] = record[TIME], position
    return True


@inlined
def published_score(state: Incidents, slot: int, score: float) -> float:
    """A withheld incident stays just under the threshold."""
    is_withheld = state.records[slot, OPEN] and incidents.is_withheld(state, slot)
    return _QUIET_SCORE if is_withheld and score > _QUIET_SCORE else score
