"""What every signal must do. A signal that is registered is tested here without further work."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import lkis_stream
from bench.situations import generate
from lkis_stream.detection import signals
from lkis_stream.detection.outcomes import KINDS
from lkis_stream.detection.signals.signal import FLOOR, NEW_HOUR, ROW_FIELDS, WEIGHT, Row

every_signal = pytest.mark.parametrize("signal", signals.SIGNALS, ids=lambda signal: signal.name)


@cache
def fitted():
    """A job, a constant and noise over days: a history that every signal applies to."""
    job = generate("nightly_job", 1)
    (load,), (times,) = job.histories, job.history_times
    values = np.column_stack([load, np.ones(len(load)), np.random.default_rng(0).normal(size=len(load))])
    model = lkis_stream.train(values, times=times, epochs=1, restarts=1)
    return {signal.name: signal for signal in model.adaptation.signals}


def measure(signal, channels, memory):
    """Uncompiled, so that an index out of bounds is an error."""
    out = np.full(fitted()[signal.name].tracks.shape[1], np.inf, np.float32)
    clock = np.ones(8)
    clock[NEW_HOUR] = 167
    signal.measure.py_func(Row(channels, np.ones(6), clock), fitted()[signal.name].parameters, memory, out)
    return out


def test_every_module_is_registered_under_a_name_of_its_own():
    modules = {path.stem for path in Path(signals.__file__).parent.glob("*.py")} - {"__init__", "signal"}
    assert len(modules) == len({signal.name for signal in signals.SIGNALS}) == len(signals.SIGNALS)


@every_signal
def test_each_track_has_a_floor_a_weight_and_a_known_kind(signal):
    tracks = fitted()[signal.name].tracks
    assert np.isfinite(tracks).all() and (tracks[[FLOOR, WEIGHT]] > 0).all()
    assert {track.kind for track in signal.tracks} <= {None, *KINDS}


@every_signal
@pytest.mark.parametrize("size", [0, 1, 1e6])
def test_it_writes_every_output_and_a_missing_row_does_not_spoil_its_memory(signal, size):
    memory, random = np.zeros((signal.memory_rows, 3), np.float32), np.random.default_rng(0)
    for _ in range(3):
        assert not np.isinf(measure(signal, np.full((ROW_FIELDS, 3), np.nan), memory)).any()
        channels = size * random.normal(size=(ROW_FIELDS, 3))
        before = channels.copy()
        assert not np.isinf(measure(signal, channels, memory)).any()
        assert not np.isnan(memory).any() and (channels == before).all()
