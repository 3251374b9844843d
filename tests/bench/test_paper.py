import numpy as np
import pytest

import lkis_stream
from bench.paper import fixed_point, systems


@pytest.mark.parametrize(("noise", "restarts", "tolerance"), [(0.0, 1, 0.02), (0.1, 6, 0.05)])
def test_the_paper_preset_finds_the_fixed_point_spectrum(noise, restarts, tolerance):
    episodes = systems.fixed_point(noise, seed=0)
    model = lkis_stream.train(episodes, preset="paper", seed=0, holdout=0.05, restarts=restarts, **fixed_point.SETTINGS)
    np.testing.assert_allclose(model.eigenvalues, [0.5, 0.81, 0.9, 1.0], atol=tolerance)

    # The eigenfunction of λ = 0.9 is x₁, up to a factor.
    found = np.concatenate([model.eigenfunctions(episode)[1:, 2].real for episode in episodes])
    assert abs(np.corrcoef(found, np.concatenate([episode[1:, 0] for episode in episodes]))[0, 1]) > 0.99


def test_an_estimate_counts_for_one_true_eigenvalue_only():
    assert fixed_point.worst_error(np.array([0.85, 0.0]), np.array([0.9, 0.81])) == pytest.approx(0.81)


def test_the_measured_frequency_is_that_of_a_known_wave():
    assert systems.angular_frequency(2 + np.sin(0.17 * 0.1 * np.arange(2000)), 0.1) == pytest.approx(0.17, rel=1e-4)


def test_a_duffing_episode_without_the_energy_to_cross_stays_in_its_well():
    episodes, basin = systems.duffing(200, seed=0)
    x, speed = episodes[:, -1].T
    trapped = speed**2 / 2 - x**2 / 2 + x**4 / 4 < 0
    assert trapped.sum() > 50
    np.testing.assert_array_equal(systems.WELLS[basin[trapped], 0], np.sign(x[trapped]))
