"""Opens, supersedes, accepts and resolves a stream's incident."""

import math

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.engine import incidents
from lkis_stream.detection.engine.adaptive import diagnosis, rescaling, thresholds
from lkis_stream.detection.engine.adaptive.diagnosis import EXPECTED as EXPECTED_FINDING
from lkis_stream.detection.engine.adaptive.diagnosis import PART
from lkis_stream.detection.engine.adaptive.layout import (
    DAMPING,
    TELLING,
    Reference,
    Stream,
)
from lkis_stream.detection.engine.adaptive.work import Work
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
from lkis_stream.detection.engine.measure import (
    CENTRE,
    SCALE,
    Scratch,
)
from lkis_stream.detection.signals.signal import (
    VALUE,
    Row,
)
from lkis_stream.kernels.jit import inlined

_SUPERSEDE_AFTER = 3 * thresholds.BLOCK  # rows in which one fault may spread
_FEWEST_ACCEPT_ROWS = 3


@inlined
def track_incident(
    reference: Reference,
    stream: Stream,
    window: Singles,
    memory: Singles,
    state: Incidents,
    batch: Batch,
    sample: int,
    alert: float,
    row: Row,
    work: Work,
    scratch: Scratch,
    ledger: Ledger,
) -> None:
    slot, policy, findings = batch.slots[sample], reference.policy, work.findings
    record, kinds, damping = state.records[slot], state.kinds[slot], 1 + stream.clock[DAMPING]
    fires = alert >= THRESHOLD and not record[OPEN]
    spread = record[OPEN] != 0 and alert >= THRESHOLD and record[LENGTH] >= _SUPERSEDE_AFTER
    supersedes = spread and thresholds.is_news(reference, stream, work.ratios, damping)
    if supersedes:
        incidents.enter(ledger, state, slot, sample, SUPERSEDED)
        fires = True
    if fires:
        incidents.begin(state, slot, batch.times[sample], batch.positions[sample])
        diagnosis.clear(stream, kinds)
        rescaling.gather_afresh(stream)
    lasted = record[OPEN] != 0 and not fires and alert >= THRESHOLD and _has_lasted(reference, record)
    if record[OPEN]:
        record[PEAK] = max(record[PEAK], batch.score[sample])
        telling = diagnosis.examine(
            reference, stream, row, work.ratios, supersedes, memory, work.implied, work.usual, kinds, findings
        )
        if fires or lasted or (alert >= THRESHOLD and telling > stream.clock[TELLING]):
            stream.clock[TELLING] = telling
            for c in range(len(kinds)):
                expected = findings[EXPECTED_FINDING, c] * scratch.channels[SCALE, c] + scratch.channels[CENTRE, c]
                incidents.blame(record, c, findings[PART, c], batch.values[sample, c], expected)
    if incidents.has_recovered(record, alert, policy.calm, policy.wait, policy.longest_wait, policy.watch):
        incidents.enter(ledger, state, slot, sample, RECOVERED)
        stream.clock[DAMPING] = damping * (1 + policy.damping) - 1
        diagnosis.clear(stream, kinds)
        rescaling.gather_afresh(stream)
    elif fires:
        incidents.enter(ledger, state, slot, sample, FIRED)
    elif lasted:
        record[OPEN] = record[WAIT] = record[WATCH] = 0
        incidents.enter(ledger, state, slot, sample, ACCEPTED)
        rescaling.accept(reference, stream, window, memory, work.implied)
        diagnosis.clear(stream, kinds)
        for c in range(len(kinds)):
            row.channels[VALUE, c] = math.nan  # it is on the old scale


@inlined
def _has_lasted(reference: Reference, record: Floats) -> bool:
    rows, seconds = record[LENGTH], record[TIME] - record[STARTED]
    if not seconds > 0:
        seconds = rows * reference.period
    policy = reference.policy
    return rows >= max(policy.accept_rows, _FEWEST_ACCEPT_ROWS) and not seconds < policy.accept_seconds
