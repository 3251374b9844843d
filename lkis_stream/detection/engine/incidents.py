"""Turns scores into incidents that open once and resolve once."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.engine.measure import Measured
from lkis_stream.detection.engine.state import Block
from lkis_stream.detection.outcomes import Blame, Transition
from lkis_stream.kernels.jit import inlined, kernel

THRESHOLD = 1.0
CALM = 0.8  # an incident resolves once the score has stayed below this for WAIT rows
WAIT = 12
RELAPSE_WITHIN = 100  # rows after resolving in which a new incident shows that the wait was too short
LONGEST_RELAPSE_WAIT = 200  # any longer, and separate faults would merge into one endless incident
MOST_BLAMED, LEAST_SHARE = 5, 0.1

# A stream's record, followed by the blame, observed and expected values of each channel at the incident's peak.
# It is stored with the stream's state, so the order is fixed.
_OPEN, _STARTED, _LENGTH, _PEAK, _QUIET, _WAIT, _WATCH, _TIME, _SCORE, _PHI, RECORD_FIELDS = range(11)


class Incidents(NamedTuple):
    records: Floats  # (slots, RECORD_FIELDS + 3·r)
    opened: Ints  # (slots,) position of the sample that opened the incident


def blocks(channels: int) -> tuple[Block, ...]:
    return Block("incident", np.float64, (RECORD_FIELDS + 3 * channels,)), Block("opened", np.int64)


def new_incidents(channels: int, slots: int) -> Incidents:
    return Incidents(np.zeros((slots, RECORD_FIELDS + 3 * channels)), np.zeros(slots, np.int64))


def is_open(incidents: Incidents, slot: int) -> bool:
    return bool(incidents.records[slot, _OPEN])


def close(incidents: Incidents, names: Sequence[str], slot: int) -> Transition | None:
    """Resolve an open incident without a sample."""
    if not is_open(incidents, slot):
        return None
    incidents.records[slot, _OPEN] = 0
    return _transition(incidents, names, -1, slot)


def track(
    incidents: Incidents,
    names: Sequence[str],
    slots: Ints,
    times: Floats,
    values: Floats,
    positions: Ints,
    measured: Measured,
    score: Floats,
) -> tuple[Bools, list[Transition]]:
    """Whether an incident is open after each sample, and the changes. A warm sample with no score gets the last one."""
    alarm, transitions = np.empty(len(slots), np.bool_), []
    row = -1
    while (row := _until_change(incidents, row + 1, slots, times, values, positions, measured, score, alarm)) >= 0:
        transitions.append(_transition(incidents, names, row, int(slots[row])))
    return alarm, transitions


def _transition(incidents: Incidents, names: Sequence[str], row: int, slot: int) -> Transition:
    record = incidents.records[slot].tolist()
    parts, observed, expected = (record[RECORD_FIELDS + kind :: 3] for kind in range(3))
    total = sum(parts)
    ranked = sorted((c for c, part in enumerate(parts) if part > 0), key=lambda c: -parts[c])[:MOST_BLAMED]
    blamed = ranked[:1] + [c for c in ranked[1:] if parts[c] >= LEAST_SHARE * total]
    status: Literal["firing", "resolved"] = "firing" if record[_OPEN] else "resolved"
    return Transition(
        row=row,
        slot=slot,
        status=status,
        cause="anomaly",
        started_at=record[_STARTED],
        opened_position=int(incidents.opened[slot]),
        timestamp=record[_TIME],
        score=record[_SCORE],
        peak_score=record[_PEAK],
        phi=record[_PHI],
        channels=tuple(Blame(names[c], observed[c], expected[c], parts[c] / total) for c in blamed),
        summary=f"{names[blamed[0]]} is unusual." if blamed else "The stream is unusual.",
        resolution="recovered" if status == "resolved" and row >= 0 else None,
    )


@kernel
def _until_change(
    incidents: Incidents,
    first: int,
    slots: Ints,
    times: Floats,
    values: Floats,
    positions: Ints,
    measured: Measured,
    scores: Floats,
    alarm: Bools,
) -> int:
    """Go through the samples from `first` up to one that opens or resolves an incident. Returns it, or −1."""
    for sample in range(first, len(slots)):
        record, score = incidents.records[slots[sample]], scores[sample]
        was_open = record[_OPEN] != 0
        if not math.isnan(score):
            record[_TIME], record[_SCORE], record[_PHI] = times[sample], score, measured.phi[sample]
            if score >= THRESHOLD and not was_open:
                record[_OPEN], record[_STARTED], record[_LENGTH], record[_PEAK] = 1, times[sample], 0, 0
                incidents.opened[slots[sample]] = positions[sample]
            if record[_OPEN] and score > record[_PEAK]:
                record[_PEAK] = score
                for c in range(values.shape[1]):
                    record[RECORD_FIELDS + 3 * c] = measured.blame[sample, c]
                    record[RECORD_FIELDS + 3 * c + 1] = values[sample, c]
                    record[RECORD_FIELDS + 3 * c + 2] = measured.usual[sample, c]
            _wait(record, score)
        elif not math.isnan(measured.phi[sample]):
            scores[sample] = record[_SCORE]
        alarm[sample] = record[_OPEN] != 0
        if alarm[sample] != was_open:
            return sample
    return -1


@inlined
def _wait(record: Floats, score: float) -> None:
    """Count calm rows, and resolve after enough of them. A score that keeps coming back makes the wait longer."""
    if score >= THRESHOLD and (record[_LENGTH] or record[_WATCH]):
        record[_WAIT] = min(max(record[_WAIT], 2 * record[_QUIET]), LONGEST_RELAPSE_WAIT)
    if not record[_OPEN]:
        record[_QUIET] += 1
        record[_WATCH] = max(record[_WATCH] - 1, 0)
        record[_WAIT] *= record[_WATCH] > 0
        return
    record[_LENGTH] += 1
    record[_QUIET] = record[_QUIET] + 1 if score < CALM else 0
    if record[_QUIET] >= max(WAIT, record[_WAIT]):
        record[_OPEN], record[_WATCH] = 0, RELAPSE_WITHIN
