import numpy as np

from lkis_stream.detection.engine import frozen, incidents
from lkis_stream.detection.engine.batch import evenly_spaced
from lkis_stream.detection.engine.incidents import CHANGE, FIRED, PEAK, RECORD_FIELDS, RECOVERED, SAMPLE, STARTED
from lkis_stream.detection.engine.state import StateStore


def track(*stretches):
    """The alarm of each row, and each change with its row and the incident's record."""
    score = np.concatenate([np.full(rows, level, float) for level, rows in stretches])
    state = StateStore(incidents.blocks(1))
    batch = evenly_spaced(state.add(), np.arange(len(score)) + 0.5, score[:, None])
    batch.score[:] = score
    held, changes = incidents.Incidents(state["incident"], state["opened"], state["kinds"]), []
    for ledger in frozen.run(held, batch, score, np.ones((len(score), 2, 1))):
        for entry, record in list(zip(ledger.entries, ledger.records, strict=True))[: ledger.used[0]]:
            changes.append((entry[CHANGE], entry[SAMPLE], record.copy()))
    return batch.alarm, changes


def test_an_incident_opens_once_and_resolves_once_however_the_score_wavers():
    alarm, changes = track((0.99, 5), *[(1.2, 1), (0.9, 30), (0.1, 5)] * 3, (4, 1), (0.1, 50))
    assert [change[:2] for change in changes] == [(FIRED, 5), (RECOVERED, 125)]
    assert np.flatnonzero(alarm).tolist() == list(range(5, 125))
    assert changes[1][2][[STARTED, PEAK, RECORD_FIELDS + 1]].tolist() == [5.5, 4, 4]


def test_a_fault_that_keeps_coming_back_is_no_storm():
    _, changes = track(*[(2, 3), (0.1, 60)] * 30)
    assert [change[0] for change in changes] == [FIRED, RECOVERED, FIRED]


def test_separate_faults_stay_separate_even_after_a_relapse():
    _, changes = track(*[(2, 3), (0.1, 60)] * 3, *[(2, 3), (0.1, 400)] * 5)
    assert [change[0] for change in changes] == [FIRED, RECOVERED] * 6


def test_a_batch_may_hold_more_changes_than_the_ledger():
    _, changes = track(*[(2, 3), (0.1, 397)] * 100)
    assert [change[1] for change in changes[::2]] == list(range(0, 40_000, 400))
