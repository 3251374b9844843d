import numpy as np
from numpy.testing import assert_allclose

from lkis_stream.koopman.dmd import dmd
from lkis_stream.koopman.windows import delay_windows, pool, window_ends


def pairs(operator):
    before = np.random.default_rng(0).standard_normal((50, len(operator)))
    return before, before @ operator.T


def rotation(size, angle):
    return size * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def test_finds_a_known_spectrum_in_ascending_order_with_biorthonormal_vectors():
    basis = np.random.default_rng(1).standard_normal((3, 3))
    blocks = np.block([[rotation(0.9, 0.3), np.zeros((2, 1))], [np.zeros((1, 2)), 0.2]])
    operator = basis @ blocks @ np.linalg.inv(basis)
    before, after = pairs(operator)
    spectrum = dmd(before, after)

    assert_allclose(spectrum.eigenvalues, [0.2, 0.9 * np.exp(0.3j), 0.9 * np.exp(-0.3j)])
    assert_allclose(spectrum.left.conj().T @ spectrum.modes, np.eye(3), atol=1e-10)
    assert_allclose(operator @ spectrum.modes, spectrum.modes * spectrum.eigenvalues, atol=1e-10)
    assert_allclose(spectrum.eigenfunctions(after), spectrum.eigenfunctions(before) * spectrum.eigenvalues, atol=1e-10)
    assert_allclose(spectrum.continuous_eigenvalues(0.5)[1], (np.log(0.9) + 0.3j) / 0.5)
    assert_allclose(spectrum.propagator(4), np.linalg.matrix_power(operator, 4).T, atol=1e-10)


def test_a_repeated_observable_adds_no_eigenvalue():
    before, after = (np.hstack([side, side[:, :1]]) for side in pairs(np.diag([0.5, 0.8])))
    assert_allclose(dmd(before, after).eigenvalues, [0.5, 0.8])


def test_a_growing_mode_keeps_its_phase_but_not_its_growth():
    spectrum = dmd(*pairs(rotation(1.2, 0.3)))
    assert_allclose(np.abs(spectrum.eigenvalues), 1.2)
    assert_allclose(spectrum.propagator(500), rotation(1, 150).T, atol=1e-8)


def test_no_window_crosses_an_episode_boundary():
    assert window_ends([5, 2, 4], before=2, after=1).tolist() == [2, 3, 9]


def test_pooling_averages_each_channel_over_each_bin():
    rows = np.array([[1.0, 10], [3, 30], [5, 50], [7, 70]])
    assert pool(delay_windows(rows, 3), np.array([[0, 2], [2, 3]])).tolist() == [[2, 20, 5, 50], [4, 40, 7, 70]]
