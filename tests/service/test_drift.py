import numpy as np
import pytest

from lkis_stream.detection.outcomes import Flag
from lkis_stream.service.drift import BLOCK_SAMPLES, MIN_BLOCKS, DriftWatcher, evidence
from tests import made_up


def usual_errors(count, seed=0):
    return np.abs(np.random.default_rng(seed).normal(size=count)) / np.sqrt(2 / np.pi)


def verdicts(errors, batch=BLOCK_SAMPLES):
    """(samples seen, drifting) for each change."""
    watcher, changes = DriftWatcher(), []
    for start in range(0, len(errors), batch):
        part = errors[start : start + batch]
        changes += [(start + len(part), drifting) for _, drifting in watcher.observe(np.full(len(part), 3), part)]
    return changes


def test_quiet_on_usual_and_heavy_tailed_errors():
    heavy = np.abs(np.random.default_rng(1).standard_t(2, 300_000))
    assert verdicts(usual_errors(300_000)) == verdicts(heavy / heavy.mean()) == []


@pytest.mark.parametrize("length", [1, 50, 500])
@pytest.mark.parametrize("start", [0, 700, 20_000])
def test_quiet_on_a_violent_anomaly_that_passes(start, length):
    errors = usual_errors(30_000)
    errors[start : start + length] = 1e9
    assert verdicts(errors) == []


@pytest.mark.parametrize("healthy", [0, 2000, 200_000])
@pytest.mark.parametrize("factor", [2.2, 50])
def test_a_lasting_misfit_is_reported_once_and_withdrawn_once(healthy, factor):
    errors = usual_errors(healthy + 10_000)
    errors[healthy : healthy + 5000] *= factor
    (began, drifting), (ended, still_drifting) = verdicts(errors)
    assert (drifting, still_drifting) == (True, False)
    assert healthy + 500 < began <= healthy + 2 * MIN_BLOCKS * BLOCK_SAMPLES
    assert ended > healthy + 5000


def test_slow_wear_is_reported():
    [(_, drifting)] = verdicts(usual_errors(100_000) * np.linspace(1, 2.5, 100_000))
    assert drifting


def test_an_endless_alarm_is_drift_and_errors_after_gaps_are_not():
    assert verdicts(evidence(made_up.scored(np.full(2000, 1.5), error=1.0))) == [(1024, True)]
    assert verdicts(evidence(made_up.scored(np.full(2000, 0.5), error=9.0, flags=Flag.BRIDGED))) == []


def test_streams_are_judged_apart_and_unscored_samples_are_ignored():
    errors = np.column_stack([usual_errors(3000), usual_errors(3000) * 3, np.full(3000, np.nan)]).ravel()
    watcher = DriftWatcher()
    slots = np.tile([0, 900, 5], 3000)
    assert watcher.observe(slots, errors) == [(900, True)]
    assert watcher.observe(slots, errors) == []
    watcher.forget(900)
    assert watcher.observe(slots, errors) == [(900, True)]
