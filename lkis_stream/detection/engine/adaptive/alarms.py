"""Opens, supersedes, accepts and resolves a stream's incident, by the judge's logits."""

import math

import numpy as np

from lkis_stream.arrays import Floats, Record
from lkis_stream.detection.engine import incidents
from lkis_stream.detection.engine.adaptive import answers, diagnosis, normal, references, signals
from lkis_stream.detection.engine.adaptive.records import Shared
from lkis_stream.detection.engine.batch import Batch
from lkis_stream.detection.engine.incidents import (
    ACCEPTED,
    FIRED,
    LENGTH,
    OPEN,
    PEAK,
    RECOVERED,
    STARTED,
    SUPERSEDED,
    THRESHOLD,
    TIME,
    WAIT,
    WATCH,
    Incidents,
    Ledger,
)
from lkis_stream.detection.engine.rules import Rules, announces
from lkis_stream.detection.outcomes import Flag
from lkis_stream.kernels.jit import inlined
from lkis_stream.preparation.local_time import HOUR

CALM_ROWS, FEWEST_CALM_ROWS, LONGEST_CALM = 12.0, 3.0, 3 * HOUR  # after which an incident has recovered
LONGEST_WAIT = 40  # to which that grows for a fault that flickers; one that comes back later is another
SPREADING_ROWS = 3 * references.BLOCK  # in which a fault may reach more channels, or linger in the window once over
JOINING = -1.0  # the logit from which a channel takes part in an incident that another has opened
NEAR_MISS = -2.0  # and from which its gate shuts, or a fault that was missed once would be missed ever after
SUPERSEDING = math.log(3)  # by which a sudden signal must exceed all that the incident has shown
FEWEST_ACCEPT_ROWS = 3
_RESTARTED = int(Flag.RESTARTED)


@inlined
def alert_of(readings: np.ndarray) -> float:
    """1 where the highest logit is 0."""
    logit = -math.inf
    for reading in readings:
        logit = max(logit, reading.opens, reading.holds)
    return math.exp(min(logit, 50.0))


@inlined
def release(channels: np.ndarray, is_remembered: bool) -> None:
    """Let go of the channels of an incident that is over."""
    for channel in channels:
        diagnosis.clear(channel)
        if channel.involved:
            references.end_incident(channel, is_remembered)
            channel.involved, channel.quarantine = 0, SPREADING_ROWS * is_remembered


@inlined
def track_incident(
    shared: Shared,
    stream: Record,
    channels: np.ndarray,
    readings: np.ndarray,
    state: Incidents,
    batch: Batch,
    sample: int,
    leading: int,
    judged: Floats,
    rules: Rules,
    ledger: Ledger,
) -> None:
    slot, alert = batch.slots[sample], alert_of(readings)
    record, kinds = state.records[slot], state.kinds[slot]
    fires = alert >= THRESHOLD and not record[OPEN]
    supersedes = False
    for c in range(len(channels)):
        if readings[c].opens >= NEAR_MISS:
            channels[c].quarantine = SPREADING_ROWS
    if record[OPEN] and record[LENGTH] >= SPREADING_ROWS and alert >= THRESHOLD:
        for c in range(len(channels)):
            is_stronger = not supersedes or readings[c].strength > readings[leading].strength
            if is_stronger and _is_new_fault(channels[c], readings[c]):
                fires, supersedes, leading = True, True, c
    must_announce = supersedes and not incidents.is_withheld(state, slot)  # people are told to follow the next one
    if supersedes:
        incidents.enter(ledger, state, slot, sample, SUPERSEDED)
    if fires:
        incidents.begin(state, slot, batch.times[sample], batch.positions[sample])
        stream.deadline = 1
        for c in range(len(channels)):
            channels[c].earlier_change = math.nan
            diagnosis.begin(channels[c], c, record, kinds)
    if record[OPEN]:
        record[PEAK] = max(record[PEAK], batch.score[sample])
        for c in range(len(channels)):
            if readings[c].opens >= JOINING and not channels[c].involved:
                channels[c].involved, channels[c].gathered = 1, channels[c].gathered * (channels[c].settling > 0)
                channels[c].patience = normal.PATIENCE * normal.has_crept(channels[c], readings[c])
        diagnosis.examine(shared, channels, readings, leading, supersedes, batch.values[sample], record, kinds, judged)
    if alert >= THRESHOLD and not must_announce:
        fires = announces(rules, state, slot, fires, batch.positions[sample])
    wait = max(min(CALM_ROWS, LONGEST_CALM / shared.period), FEWEST_CALM_ROWS)
    if incidents.has_recovered(record, alert, THRESHOLD, wait, LONGEST_WAIT, LONGEST_WAIT):
        incidents.enter(ledger, state, slot, sample, RECOVERED)
        release(channels, True)
    elif fires:
        incidents.enter(ledger, state, slot, sample, FIRED)
    elif record[OPEN] and alert >= THRESHOLD and _is_due(shared, stream, record, batch.flags[sample]):
        for c in range(len(channels)):
            readings[c].is_growing = channels[c].involved and normal.is_growing(channels[c])
        if readings[leading].is_growing or answers.shows_confirmed(channels[leading], readings[leading]):
            return
        record[OPEN] = record[WAIT] = record[WATCH] = 0
        incidents.enter(ledger, state, slot, sample, ACCEPTED)
        for c, reading in enumerate(readings):  # another that is still growing opens an incident of its own
            if channels[c].involved and reading.is_raised and not (reading.holds > 0 and reading.is_growing):
                normal.accept(shared.facts[c], channels[c])
                reading.value = math.nan  # it is on the old scale
        release(channels, True)


@inlined
def _is_new_fault(channel: Record, reading: Record) -> bool:
    """A channel that had no part in the incident needs only to be surprising, and another to be far worse."""
    if reading.opens < 0:
        return False
    if not channel.involved:
        return bool((reading.strength > 1 and reading.novelty > 0) or reading.strength > 2)
    if reading.step * reading.residual < 0:  # a step back towards normal
        return False
    for s in (signals.ERROR, signals.STEP):
        if not reading.log_size[s] > max(channel.peak[s], channel.last_peak[s], channel.upper[s]) + SUPERSEDING:
            return False
    return True


@inlined
def _is_due(shared: Shared, stream: Record, record: Floats, flags: int) -> bool:
    """True once in every `accept_after`. Asked in every row whether it still grows, a slow leak would soon say no."""
    rows, seconds, policy = record[LENGTH] - 1, record[TIME] - record[STARTED], shared.policy
    if not seconds > 0:
        seconds = rows * shared.period
    lasted = rows / max(policy.accept_rows, FEWEST_ACCEPT_ROWS)
    lasted = min(lasted, seconds / policy.accept_seconds) if policy.accept_seconds else lasted
    if lasted < stream.deadline or flags & _RESTARTED:  # a stamp that jumps may be wrong
        return False
    stream.deadline = math.floor(lasted) + 1
    return True
