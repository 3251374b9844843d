"""The record of a stream's incident, which opens once and resolves once, and the ledger of such changes."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.engine.batch import Batch
from lkis_stream.detection.engine.state import Block
from lkis_stream.detection.outcomes import KINDS
from lkis_stream.kernels.jit import inlined

THRESHOLD = 1.0

# A stream's record, followed by the blame, observed and expected values of each channel at the incident's peak.
# It is stored with the stream's state, so the order is fixed.
OPEN, STARTED, LENGTH, PEAK, QUIET, WAIT, WATCH, TIME, SCORE, PHI, RECORD_FIELDS = range(11)

# What a sample did to the incident.
FIRED, RECOVERED, ACCEPTED, SUPERSEDED, MUTED = range(5)
# In place of the position of an incident that nobody is told of: it is like a dismissed one, or was itself dismissed.
WITHHELD, DISMISSED_AT = -(2**62), -(2**62) - 1
# A row of the ledger, followed by the record and the kinds as they then stood.
SAMPLE, CHANGE, POSITION, ENTRY_FIELDS = range(4)
_LEDGER_ROWS = 64


class Incidents(NamedTuple):
    records: Floats  # (slots, RECORD_FIELDS + 3·r)
    opened: Ints  # (slots,) position of the sample that opened the incident
    kinds: np.ndarray  # (slots, r) indices into KINDS


class Ledger(NamedTuple):
    """The changes in a batch. A compiled loop returns when it is full, and is then called again."""

    used: Ints  # (1,) rows
    entries: Ints  # (rows, ENTRY_FIELDS + r)
    records: Floats


def blocks(channels: int) -> tuple[Block, ...]:
    return (
        Block("incident", np.float64, (RECORD_FIELDS + 3 * channels,)),
        Block("opened", np.int64),
        Block("kinds", np.uint8, (channels,), initial=KINDS.index("unusual")),
    )


def ledgers(batch: Batch, go_on: Callable[[Ledger, int], int]) -> Iterator[Ledger]:
    """Call a compiled loop, which goes on from a sample and returns where it stopped, until the batch is done."""
    channels, done = batch.values.shape[1], 0
    entries = np.empty((_LEDGER_ROWS, ENTRY_FIELDS + channels), np.int64)
    ledger = Ledger(np.zeros(1, np.int64), entries, np.empty((_LEDGER_ROWS, RECORD_FIELDS + 3 * channels)))
    while done < len(batch.slots):
        ledger.used[0] = 0
        done = go_on(ledger, done)
        yield ledger


@inlined
def has_room(ledger: Ledger) -> bool:
    """For another sample, which can end one incident and open the next."""
    return ledger.used[0] + 2 <= len(ledger.entries)


@inlined
def is_withheld(incidents: Incidents, slot: int) -> bool:
    """Of the open incident, or else of the last one."""
    return bool(incidents.opened[slot] == WITHHELD or incidents.opened[slot] == DISMISSED_AT)


@inlined
def is_firing(incidents: Incidents, slot: int) -> bool:
    return incidents.records[slot, OPEN] != 0 and not is_withheld(incidents, slot)


@inlined
def enter(ledger: Ledger, incidents: Incidents, slot: int, sample: int, change: int) -> None:
    if is_withheld(incidents, slot):
        return
    row = ledger.used[0]
    ledger.used[0] += 1
    ledger.entries[row, SAMPLE], ledger.entries[row, CHANGE] = sample, change
    ledger.entries[row, POSITION] = incidents.opened[slot]
    for c in range(incidents.kinds.shape[1]):
        ledger.entries[row, ENTRY_FIELDS + c] = incidents.kinds[slot, c]
    for field in range(incidents.records.shape[1]):
        ledger.records[row, field] = incidents.records[slot, field]


@inlined
def begin(incidents: Incidents, slot: int, time: float, position: int) -> None:
    record = incidents.records[slot]
    record[OPEN], record[STARTED], record[LENGTH], record[PEAK] = 1, time, 0, 0
    incidents.opened[slot] = position


@inlined
def mute(ledger: Ledger, incidents: Incidents, slot: int, sample: int) -> None:
    if incidents.records[slot, OPEN]:
        incidents.records[slot, OPEN] = 0
        enter(ledger, incidents, slot, sample, MUTED)


@inlined
def blame(record: Floats, channel: int, part: float, observed: float, expected: float) -> None:
    at = RECORD_FIELDS + 3 * channel
    record[at], record[at + 1], record[at + 2] = part, observed, expected


@inlined
def part_of(record: Floats, channel: int) -> float:
    return float(record[RECORD_FIELDS + 3 * channel])


@inlined
def deviation_of(record: Floats, channel: int) -> float:
    return float(record[RECORD_FIELDS + 3 * channel + 1] - record[RECORD_FIELDS + 3 * channel + 2])


@inlined
def has_recovered(record: Floats, level: float, calm: float, wait: float, longest_wait: float, watch: float) -> bool:
    """Count calm rows, and resolve after enough. Coming back within `watch` rows makes the next wait longer."""
    if level >= THRESHOLD and (record[LENGTH] or record[WATCH]):
        record[WAIT] = min(max(record[WAIT], 2 * record[QUIET]), longest_wait)
    if not record[OPEN]:
        record[QUIET] += 1
        record[WATCH] = max(record[WATCH] - 1, 0)
        record[WAIT] *= record[WATCH] > 0
        return False
    record[LENGTH] += 1
    record[QUIET] = record[QUIET] + 1 if level < calm else 0
    if record[QUIET] >= max(wait, record[WAIT]):
        record[OPEN], record[WATCH] = 0, watch
    return not record[OPEN]
