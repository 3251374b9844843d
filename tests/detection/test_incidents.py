import numpy as np

from lkis_stream.detection.engine import incidents
from lkis_stream.detection.engine.measure import Measured


def track(*stretches):
    score = np.concatenate([np.full(rows, level, float) for level, rows in stretches])
    rows, values = np.arange(len(score)), np.column_stack([score, -score])
    blame = np.tile(np.float32([1, 3]), (len(score), 1))
    measured = Measured(values, score.copy(), values, blame, values / 2, blame)
    state = incidents.new_incidents(2, 1)
    return incidents.track(state, ["a", "b"], 0 * rows, rows + 0.5, values, rows + 100, measured, score)


def test_an_incident_opens_once_and_resolves_once_however_the_score_wavers():
    alarm, (opened, resolved) = track((0.99, 5), *[(1.2, 1), (0.9, 30), (0.1, 5)] * 3, (4, 1), (0.1, 50))
    assert (opened.row, opened.status, opened.started_at, opened.opened_position) == (5, "firing", 5.5, 105)
    assert (resolved.row, resolved.status, resolved.opened_position, resolved.peak_score) == (125, "resolved", 105, 4)
    assert np.flatnonzero(alarm).tolist() == list(range(5, 125))
    assert [tuple(vars(part).values())[:4] for part in resolved.channels] == [("b", -4, -2, 0.75), ("a", 4, 2, 0.25)]


def test_a_fault_that_keeps_coming_back_is_no_storm():
    _, changes = track(*[(2, 3), (0.1, 60)] * 30)
    assert [change.status for change in changes] == ["firing", "resolved", "firing"]


def test_separate_faults_stay_separate_even_after_a_relapse():
    _, changes = track(*[(2, 3), (0.1, 60)] * 3, *[(2, 3), (0.1, 400)] * 5)
    assert [change.status for change in changes] == ["firing", "resolved"] * 6
