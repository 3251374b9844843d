"""Scores with a reference that never changes: models of format 1, and those that alarm on φ alone."""

import math
from collections.abc import Iterator

import numpy as np

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.engine import incidents
from lkis_stream.detection.engine.batch import Batch, evenly_spaced
from lkis_stream.detection.engine.compiled import BLAME, Buffers, CompiledModel, new_buffers
from lkis_stream.detection.engine.fusion import Scoring
from lkis_stream.detection.engine.incidents import (
    FIRED,
    OPEN,
    PEAK,
    PHI,
    RECOVERED,
    SCORE,
    THRESHOLD,
    TIME,
    Incidents,
    Ledger,
)
from lkis_stream.detection.engine.measure import (
    CENTRE,
    ROW,
    SCALE,
    USUAL_VALUE,
    Measured,
    Scratch,
    new_measured,
    new_scratch,
    no_forecast,
    take_sample,
)
from lkis_stream.detection.engine.rules import NO_RULES, Rules, announces, published_score
from lkis_stream.detection.outcomes import LEFT_OUT, Flag
from lkis_stream.kernels.jit import kernel
from lkis_stream.kernels.tiles import aligned_zeros

CALM = 0.8  # an incident resolves once the score has stayed below this for WAIT rows
WAIT = 12
RELAPSE_WITHIN = 100  # rows after resolving in which a new incident shows that the wait was too short
LONGEST_RELAPSE_WAIT = 200  # any longer, and separate faults would merge into one endless incident
_LEFT_OUT, _MUTED = int(LEFT_OUT), int(Flag.MUTED)


def measure(compiled: CompiledModel, buffers: Buffers, batch: Batch, forecast_matrix: Singles, out: Measured) -> Floats:
    """Fills `out`. Returns (n, 2, r): each channel's part in the evidence, and the value that would have cleared it."""
    blame = np.empty((len(batch.slots), 2, len(compiled.centre)))
    scratch = new_scratch(compiled, forecast_matrix)
    scratch.channels[CENTRE], scratch.channels[SCALE] = compiled.centre, compiled.scale
    _measure(compiled, buffers, batch, forecast_matrix, out, scratch, blame)
    return blame


def measure_series(compiled: CompiledModel, values: Floats) -> Floats:
    """(T, MEASURES) for the evenly spaced rows of one new stream."""
    batch, out = evenly_spaced(0, np.full(len(values), np.nan), values), new_measured(*values.shape, 0)  # type: ignore[call-arg]
    measure(compiled, new_buffers(compiled, 1), batch, aligned_zeros(0), out)
    return out.signals


def score(scoring: Scoring, averages: Floats, batch: Batch, out: Measured, blame: Floats) -> None:
    batch.score[:] = scoring.score(scoring.averages(averages, batch.slots, batch.flags, out.signals))
    batch.leading[:] = np.where(np.isnan(batch.score), -1, blame[:, 0].argmax(axis=1))


def run(state: Incidents, batch: Batch, phi: Floats, blame: Floats, rules: Rules = NO_RULES) -> Iterator[Ledger]:
    """Turn the batch's scores into incidents. Yields the ledger whenever it is full, and at the end."""
    return incidents.ledgers(batch, lambda ledger, first: _track(state, batch, phi, blame, rules, ledger, first))


@kernel
def _measure(
    compiled: CompiledModel,
    buffers: Buffers,
    batch: Batch,
    forecast_matrix: Singles,
    out: Measured,
    scratch: Scratch,
    blame: Floats,
) -> None:
    for sample in range(len(batch.slots)):
        slot, gap, row = batch.slots[sample], batch.gaps[sample], scratch.channels
        if batch.flags[sample] & _LEFT_OUT:
            no_forecast(out, sample)
        elif take_sample(
            compiled, buffers, slot, batch.values, gap, batch.flags, forecast_matrix, out, scratch, sample
        ):
            for c in range(blame.shape[2]):
                blame[sample, 0, c] = 0 if math.isnan(row[ROW, c]) else buffers.memory[slot, BLAME, c]
                blame[sample, 1, c] = row[USUAL_VALUE, c] * row[SCALE, c] + row[CENTRE, c]


@kernel
def _track(state: Incidents, batch: Batch, phi: Floats, blame: Floats, rules: Rules, ledger: Ledger, first: int) -> int:
    """Go on from sample `first`, and return where to go on next. A warm sample with no score gets the last one."""
    for sample in range(first, len(batch.slots)):
        if not incidents.has_room(ledger):
            return sample
        slot, score = batch.slots[sample], batch.score[sample]
        record = state.records[slot]
        if not math.isnan(score):
            record[TIME], record[SCORE], record[PHI] = batch.times[sample], score, phi[sample]
        elif not math.isnan(phi[sample]):
            batch.score[sample] = record[SCORE]
        if batch.flags[sample] & _MUTED:
            incidents.mute(ledger, state, slot, sample)
        elif not math.isnan(score):
            fires = score >= THRESHOLD and not record[OPEN]
            if fires:
                incidents.begin(state, slot, batch.times[sample], batch.positions[sample])
            if record[OPEN] and score > record[PEAK]:
                record[PEAK] = score
                for c in range(blame.shape[2]):
                    incidents.blame(record, c, blame[sample, 0, c], batch.values[sample, c], blame[sample, 1, c])
            if score >= THRESHOLD:
                fires = announces(rules, state, slot, fires, batch.positions[sample])
            if incidents.has_recovered(record, score, CALM, WAIT, LONGEST_RELAPSE_WAIT, RELAPSE_WITHIN) or fires:
                incidents.enter(ledger, state, slot, sample, FIRED if fires else RECOVERED)
        batch.alarm[sample] = incidents.is_firing(state, slot)
        batch.score[sample] = published_score(state, slot, batch.score[sample])
    return len(batch.slots)
