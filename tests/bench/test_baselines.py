import numpy as np
import pytest
from densratio import densratio
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr
from sklearn.svm import OneClassSVM

from bench import metrics
from bench.baselines import DETECTORS, dmd, one_class_svm, rulsif, windows
from bench.baselines.lstm import lstm_forecaster
from bench.baselines.smoothing import like_ours, multi_scale


@pytest.fixture(scope="module")
def shifted():
    values = np.random.default_rng(0).normal(size=(700, 2)) * [100, 0.01]
    values[640:] += 5 * values.std(axis=0)
    return values


@pytest.mark.parametrize("name", DETECTORS)
def test_a_detector_finds_a_shift_without_looking_ahead(name, shifted):
    score = DETECTORS[name].fit(shifted[:400])
    scores = score(shifted)
    assert metrics.roc_auc(np.arange(400, 670) >= 640, scores[400:670]) > 0.8
    np.testing.assert_allclose(score(shifted[:645]), scores[:645], atol=1e-9)


@pytest.mark.parametrize("name", DETECTORS)
def test_a_detector_copes_with_a_constant_history(name):
    values = np.r_[np.full(200, 0.1), np.full(20, 3.0)][:, None]
    scores = DETECTORS[name].fit(values[:150])(values)
    for smooth in (like_ours, multi_scale):
        assert np.isfinite(smooth(scores, scores[:150])[100:]).all()


@pytest.mark.parametrize("smooth", [like_ours, multi_scale])
def test_smoothing_brings_out_a_weak_lasting_rise_without_looking_ahead(smooth):
    labels = np.arange(3000) >= 2500
    scores = np.random.default_rng(0).normal(-3, 1, 3000) + labels
    smoothed = smooth(scores, scores[:2000])
    assert metrics.roc_auc(labels, smoothed) > 0.95 > 0.8 > metrics.roc_auc(labels, scores)
    np.testing.assert_array_equal(smooth(scores[:2600], scores[:2000]), smoothed[:2600])


def test_scores_run_on_across_chunks():
    values = np.arange(2.5 * windows.CHUNK_ROWS)[:, None]
    np.testing.assert_array_equal(windows.score_windows(values, 5, lambda rows: rows[:, -1])[4:], values[4:, 0])


def test_the_svm_ranks_rows_as_libsvm_does(shifted):
    scaled = windows.standardiser(shifted[:400])(shifted[:600])
    decision = OneClassSVM(gamma="auto", nu=0.05).fit(scaled[:400]).decision_function(scaled)
    assert spearmanr(one_class_svm.fit(shifted[:400], delay=1)(shifted[:600]), decision).statistic < -0.9999


@pytest.mark.parametrize(("width", "regulariser"), [(0.7, 0.01), (2.0, 1.0)])
def test_rulsif_agrees_with_densratio(width, regulariser):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(40, 3)), random.normal(0.7, 1.5, size=(40, 3))
    reference = densratio(
        x, y, method="RuLSIF", alpha=rulsif.ALPHA, sigma_range=[width], lambda_range=[regulariser], verbose=False
    )
    distances = np.array([cdist(x, x, "sqeuclidean"), cdist(y, x, "sqeuclidean")])
    kernels = np.exp(-distances / (2 * width**2))
    ratios = kernels[1] @ rulsif.ratio_weights(kernels, np.array(regulariser))
    np.testing.assert_allclose(ratios, reference.compute_density_ratio(y), rtol=1e-8)
    divergence = rulsif.divergence(distances[None], np.array([width]), np.array([regulariser]))
    assert divergence[0] == pytest.approx(reference.alpha_PE)


def test_rulsif_centred_peaks_at_the_change():
    values = np.random.default_rng(0).normal(size=(400, 1)) + 3.0 * (np.arange(400) >= 250)[:, None]
    scores = rulsif.fit(values[:200], delay=4, samples=25)(values)
    assert abs(np.nanargmax(rulsif.centred(scores, 4, 25)) - 250) <= 5


def test_kernel_dmd_finds_a_rotation():
    angles = 0.3 * np.arange(100)
    found = dmd.kernel_eigenvalues(np.c_[np.cos(angles), np.sin(angles)], lambda a, b: (1 + a @ b.T) ** 2, count=16)
    np.testing.assert_allclose(np.sort(np.angle(found)), 0.3 * np.arange(-2, 3), atol=1e-8)


def test_forecasts_line_up_with_the_rows_they_predict():
    wave = np.sin(0.5 * np.arange(400))
    np.testing.assert_allclose(dmd.hankel_forecaster(wave, 3, rank=2)(wave, 5)[2:-5, 4], wave[7:], atol=1e-8)
    learned = lstm_forecaster(wave, delay=4, hidden=8, seed=0, steps=200)(wave, 2)
    np.testing.assert_allclose(learned[3:-2, 1], wave[5:], atol=0.15)
