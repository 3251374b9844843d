from dataclasses import replace

import numpy as np
import pytest
from numba import njit

import lkis_stream
from lkis_stream import ModelFileError
from lkis_stream.detection.adaptation import JUDGE_FILE, FittedJudge, shipped_judge
from lkis_stream.detection.engine.adaptive.evidence import FREE_INPUTS, INPUTS
from lkis_stream.detection.engine.adaptive.signals import SIGNALS
from lkis_stream.detection.model import file as model_file
from lkis_stream.kernels.logarithm import quick_log
from lkis_stream.koopman.network import Network, linear
from tests.trained import plant


def test_the_shipped_judge_was_fitted_on_todays_signals_and_credits_its_data():
    fitted, _ = model_file.decode(FittedJudge, JUDGE_FILE.read_bytes(), JUDGE_FILE)
    assert fitted.signals == tuple(signal.name for signal in SIGNALS) and "CC BY" in fitted.credit


def test_more_evidence_is_never_less_of_a_fault():
    random = np.random.default_rng(0)
    evidence = random.uniform(-2, 4, (2_000, INPUTS)) * random.random((2_000, 1))
    more = evidence + (random.random(evidence.shape) < 0.05) * (np.arange(INPUTS) < INPUTS - FREE_INPUTS)
    rise = shipped_judge()(more) - shipped_judge()(evidence)
    assert rise.min() > -1e-9 and rise.mean() > 0.1


def with_judge(model, inputs, logit):
    judge = Network((linear(np.zeros((inputs, 2)), np.full(2, float(logit))),))
    return replace(model, adaptation=replace(model.adaptation, judge=judge))


def test_a_model_is_judged_by_the_weights_in_its_own_file(tmp_path):
    model, values = plant()
    with_judge(model, INPUTS, 10).save(tmp_path / "jumpy.lkis")
    jumpy = lkis_stream.load(tmp_path / "jumpy.lkis")
    assert jumpy.id != model.id and jumpy.detect(values).alarm.any() and not model.detect(values).alarm.any()


def test_a_judge_for_other_signals_is_refused():
    with pytest.raises(ModelFileError, match="other signals"):
        with_judge(plant()[0], INPUTS + 6, 0).engine()


def test_a_stream_keeps_under_two_and_a_half_kilobytes_for_each_channel():
    engine = plant()[0].engine()
    assert len(engine.snapshot(engine.add())) / 8 <= 2_560


def test_the_quick_logarithm_is_near_the_true_one():
    numbers, compiled = np.geomspace(1e-6, 1e9, 5_000).astype(np.float32), njit(lambda number: quick_log(number))
    assert np.abs(np.array(list(map(compiled, numbers))) - np.log(numbers.astype(float))).max() < 1e-5
