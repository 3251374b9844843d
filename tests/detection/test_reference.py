import numpy as np
import pytest
from numpy.testing import assert_allclose

import lkis_stream
from bench import synthetic
from lkis_stream.detection.signals import SIGNALS
from lkis_stream.training.calibration import adaptation
from tests.detection import reference


@pytest.mark.parametrize(
    ("values", "fault"),
    [
        (synthetic.coupled_channels(5_000, 1, channels=3), "drift"),
        (synthetic.coupled_channels(5_000, 2), "stuck"),
        (synthetic.noisy_periodic(5_000, 0)[:, None], "spike"),
    ],
)
def test_the_engine_gives_the_score_of_the_numpy_reference(values, fault, monkeypatch):
    monkeypatch.setattr(adaptation, "SIGNALS", [signal for signal in SIGNALS if signal.name in reference.SIGNALS])
    model = lkis_stream.train(values[:3_000], epochs=2, restarts=1, false_alarms="1/100000")
    values = synthetic.with_fault(values[3_000:], fault, 0, 1_800, 0)
    expected, result = reference.scores(model, values), model.detect(values)
    assert 1_800 <= len(expected) - 1 == result.transitions[0].row < 1_900
    assert_allclose(result.score[: len(expected)], expected, rtol=5e-3, atol=1e-3)
    assert np.ptp(expected[:1_800]) > 0.3
