import numpy as np
import pytest

from lkis_stream.detection.engine.drift import BLOCK, MIN_RUNS, RUN_SAMPLES, watch
from lkis_stream.detection.outcomes import Flag


def usual_errors(count, seed=0):
    return np.abs(np.random.default_rng(seed).normal(size=count)) / np.sqrt(2 / np.pi)


def watched(errors, slots=None, score=0.5, flags=0):
    slots = np.zeros(len(errors), np.int64) if slots is None else slots
    state = np.zeros((slots.max() + 1, *BLOCK.shape), BLOCK.dtype)
    return watch(state, slots, np.full(len(errors), flags, np.uint8), errors, np.full(len(errors), score))


def verdicts(errors, **others):
    """(samples seen, drifting) for each change."""
    drifting = watched(errors, **others)
    return [(row + 1, bool(drifting[row])) for row in np.flatnonzero(np.diff(drifting, prepend=False))]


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
    assert healthy + 500 < began <= healthy + 2 * MIN_RUNS * RUN_SAMPLES
    assert ended > healthy + 5000


def test_slow_wear_is_reported():
    [(_, drifting)] = verdicts(usual_errors(100_000) * np.linspace(1, 2.5, 100_000))
    assert drifting


def test_an_endless_alarm_is_drift_and_errors_after_gaps_are_not():
    assert verdicts(np.full(2000, 1.0), score=1.5) == [(1024, True)]
    assert verdicts(np.full(2000, 9.0), flags=Flag.BRIDGED) == []


def test_streams_are_judged_apart_and_unscored_samples_are_ignored():
    errors = np.column_stack([usual_errors(3000), usual_errors(3000) * 3, np.full(3000, np.nan)]).ravel()
    assert watched(errors, np.tile([0, 900, 5], 3000))[-3:].tolist() == [False, True, False]
